"""All of a problem's penalties and constraints, as a list of blocks."""

import dataclasses
from collections.abc import Iterable
from typing import Any, Self

import jax
import jax.numpy as jnp

from expgrad_jax._trees import Leaves, PyTree, like, total, working_dtype
from expgrad_jax._value import Value
from expgrad_jax.kernels._geometry import Geometry
from expgrad_jax.kernels._net import Net
from expgrad_jax.numerics._landing import update_towards
from expgrad_jax.regularisers._block import Block
from expgrad_jax.regularisers._joint import Ball, Joint
from expgrad_jax.regularisers._penalty import Concave, Penalty, Solution
from expgrad_jax.regularisers.structures._layout import Layout
from expgrad_jax.regularisers.structures._stacks import Stacks


@dataclasses.dataclass(frozen=True)
class Regulariser(Value):
    """The function ``r``, for one parameter tree: its blocks, plus a concave part.

    A step calls `linearised`, and then `prox`. `ada_exp` is the exception: it reads
    `nets`, and has its own formula for the prox.
    """

    layout: Layout
    blocks: list[Block]
    concave: dict[int, Concave] | None = None

    def merged(self, by_block: Iterable[list[Any]]) -> list[Any]:
        """Turns a list for each block into one list, in the order of the leaves."""
        rows = zip(self.blocks, by_block, strict=True)
        items = {k: x for b, own in rows for k, x in zip(b.indices, own, strict=True)}
        return [items[k] for k in range(len(items))]

    @property
    def nets(self) -> list[Net]:
        """The elastic net of each leaf."""
        return self.merged(block.nets for block in self.blocks)

    @property
    def terms(self) -> list[Penalty]:
        """The term of each leaf's block."""
        return self.merged([block.term] * len(block.nets) for block in self.blocks)

    @property
    def searches(self) -> bool:
        """Whether `prox` searches for the multiplier of a ball or a simplex."""
        return any(isinstance(block.term, Ball) for block in self.blocks)

    @property
    def is_custom(self) -> bool:
        """Whether a term has only a Euclidean prox, which takes one step size."""
        return not all(isinstance(block.term, Joint) for block in self.blocks)

    @property
    def is_plain(self) -> bool:
        """Whether no term adds to the nets, so that `prox` is a formula on sizes."""
        return not (self.searches or self.is_custom)

    @property
    def has_constraints(self) -> bool:
        """Whether some points may be infeasible."""
        return any(block.constrains for block in self.blocks)

    @property
    def has_value(self) -> bool:
        """Whether `value` is complete. A user's prox may come without a value."""
        return all(block.term._has_value for block in self.blocks)

    def value(self, x: Leaves, values: Leaves | None = None) -> jax.Array:
        """Returns ``r(x)`` at a feasible point, whose values may be known already."""
        sizes = self.layout.sizes(x) if values is None else list(map(jnp.abs, values))
        parts = [b.term.value(b.layout.tree.unflatten(b.pick(x))) for b in self.blocks]
        parts += [part.value(sizes[k]) for k, part in (self.concave or {}).items()]
        parts += map(Net.value, self.nets, sizes)
        return total([jnp.asarray(part, working_dtype(x)) for part in parts])

    def contains(self, x: Leaves) -> jax.Array:
        """Returns whether ``x`` is feasible, up to rounding."""
        return jnp.stack([block.contains(block.pick(x)) for block in self.blocks]).all()

    def centred(self, tree: PyTree) -> PyTree:
        """Removes from a gradient the part that no feasible move can follow."""
        if not (leaves := jax.tree.leaves(tree)):
            return tree
        return like(
            tree, self.merged(b.term._centred(b.pick(leaves)) for b in self.blocks)
        )

    def slopes(self, x: Leaves, sizes_of: Any = Layout.sizes) -> Leaves | None:
        """Returns the slope of the concave part at each size, if there is one."""
        if self.concave is None:
            return None
        sizes = sizes_of(self.layout, x)
        slopes = list(map(jnp.zeros_like, sizes))
        for k, part in self.concave.items():
            slopes[k] = jax.jvp(part.value, (sizes[k],), (jnp.ones_like(sizes[k]),))[1]
        return self.layout.across_ties(slopes)

    def linearised(self, slopes: Leaves | None) -> Self:
        """Adds a tangent of the concave part, which `prox` leaves out, to ``l1``."""
        if slopes is None:
            return self
        nets = self.nets
        for k in self.concave or ():
            nets[k] = nets[k].plus(l1=slopes[k])
        return self.with_nets(nets)

    def with_nets(self, nets: list[Net]) -> Self:
        """Replaces the elastic net of each leaf."""
        return self._with(blocks=[b._with(nets=b.pick(nets)) for b in self.blocks])

    def with_gram(self) -> Self:
        """Lets it decompose matrices through their Gram matrices, which is cheaper."""
        return self._with(
            layout=self.layout.by_gram(),
            blocks=[block._with(may_square=True) for block in self.blocks],
        )

    def stacks(self, leaves: Leaves, *others: list[Any]) -> Stacks:
        """Chooses leaves to join. The ``others`` of joined leaves agree in type too."""
        # Leaves with other keys stay apart. A Euclidean prox needs its own tree.
        keys = self.merged(
            [
                {b.indices[0] if isinstance(b.term, Joint) else k: None}
                for k in b.indices
            ]
            for b in self.blocks
        )
        options = zip(keys, self.nets, *others, strict=True)
        return Stacks.of(self.layout, leaves, list(options))

    def joined(self, stacks: Stacks) -> Self:
        """Returns the convex part of ``r``, for leaves that ``stacks`` has joined."""
        layout, nets = stacks.layout(self.layout), stacks.join(self.nets)
        positions = {members[0]: k for k, members in enumerate(stacks.members)}
        whole, blocks = Block(tuple(positions.values()), layout, nets, Joint()), []
        for block in self.blocks:
            own = [positions[k] for k in block.indices if k in positions]
            blocks.append(whole.part(own, block.layout.tree)._with(term=block.term))
        return self._with(layout=layout, blocks=blocks, concave=None)

    def prox(
        self,
        geometry: Geometry,
        z: Leaves,
        step: Any = 1.0,
        metric: Leaves | None = None,
        guess: Any = None,
    ) -> Solution:
        """Minimises ``step·r(x) + Σ metric·(φ(x) - ⟨z, x⟩)``.

        ``step`` is one number, which may be 0. ``metric`` holds a positive weight for
        each size. A term that has only a Euclidean prox takes no metric.
        """
        solutions = []
        for block in self.blocks:  # They share the state's one warm start.
            own = metric and block.pick(metric)
            *points, guess = block.prox(geometry, block.pick(z), step, own, guess)
            solutions.append(points)
        primal, dual, values = map(self.merged, zip(*solutions, strict=True))
        return Solution(primal, dual, values, guess)

    def project(self, geometry: Geometry, z: Leaves) -> Leaves:
        """Returns the feasible point that is nearest to the dual point ``z``."""
        return self.merged(b.project(geometry, b.pick(z)) for b in self.blocks)

    def updates(
        self,
        params: PyTree,
        target: PyTree,
        origins: list[Any] | None = None,
        inward: list[Any] | None = None,
    ) -> PyTree:
        """Returns the updates that take ``params`` to a feasible ``origins + target``.

        In a ball, entries are rounded towards the origin, or only where ``inward``.
        """
        nets, pairs = self.nets, zip(self.terms, self.layout.structures, strict=True)
        rows = zip(
            *map(jax.tree.leaves, (params, target)),
            nets,
            [
                isinstance(term, Ball) and structure.monotone
                for term, structure in pairs
            ],
            inward or [True] * len(nets),
            origins or [None] * len(nets),
            strict=True,
        )
        updates = [
            update_towards(x, y, n.lower, n.upper, where if in_ball else None, origin)
            for x, y, n, in_ball, where, origin in rows
        ]
        return like(params, updates)
