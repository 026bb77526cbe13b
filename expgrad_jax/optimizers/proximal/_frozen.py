"""Keeps the prox from moving the leaves that the inner optimiser has frozen."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from expgrad_jax._trees import Leaves, select
from expgrad_jax.kernels._geometry import Euclidean
from expgrad_jax.numerics._elementary import with_sign
from expgrad_jax.numerics._loops import cond, while_loop
from expgrad_jax.numerics._norms import max_norm
from expgrad_jax.optimizers._euclidean import block_prox
from expgrad_jax.regularisers._block import Block
from expgrad_jax.regularisers._joint import Joint
from expgrad_jax.regularisers._penalty import Solution
from expgrad_jax.regularisers._regulariser import Regulariser

MAX_PROJECTIONS = 200


class Frozen(NamedTuple):
    """The leaves whose update from the inner optimiser is exactly 0 in this step.

    Attributes:
        flags: Whether each leaf is frozen.
        x: The point before the step.
        sizes: The mean absolute value of each leaf of ``x``.
    """

    flags: Leaves
    x: Leaves
    sizes: Leaves

    def put_back(self, leaves: Leaves) -> Leaves:
        """Gives the frozen leaves their values from before the step."""
        return list(map(jnp.where, self.flags, self.x, leaves))

    def left_out(self, numbers: Leaves) -> Leaves:
        """Replaces the number of each frozen leaf by 0."""
        return [jnp.where(f, 0, x) for f, x in zip(self.flags, numbers, strict=True)]

    def prox(self, block: Block, z: Leaves, steps: Leaves, guess: Any) -> Solution:
        """The prox of these leaves' block. A frozen leaf moves only if it must."""
        if block.term._by_leaf or sum(flag.size for flag in self.flags) <= 1:
            return block_prox(block, z, self.left_out(steps), guess)
        if not isinstance(block.term, Joint):
            solution = block_prox(block, z, steps, guess)
            return solution._replace(primal=self._alternated(block, solution.primal))
        # So large a weight in the metric makes the other leaves give way first.
        is_moving = ~jnp.stack([flag.all() for flag in self.flags]).all()
        heavy = jnp.asarray(float(jnp.finfo(z[0].dtype).eps) ** -2, z[0].dtype)
        metric = [jnp.where(flag & is_moving, heavy, 1) for flag in self.flags]
        step = jnp.where(is_moving, steps[0], 0)
        return block.prox(Euclidean(), z, step, metric, guess)

    def held(self, new: Leaves) -> Leaves:
        """Undoes the moves of frozen leaves that are only the prox's rounding."""
        return [
            jnp.where(flag & (abs(y - x) <= rounding(x) * (abs(y) + size)), x, y)
            for flag, x, size, y in zip(*self, new, strict=True)
        ]

    def probed(
        self, r: Regulariser, old: Leaves, new: Leaves, scales: Leaves
    ) -> Leaves:
        """Returns the subgradient. That of a frozen leaf stays, but does not stay 0.

        A leaf with no gradient looks frozen too. If it is not, the inner optimiser will
        answer this tiny input in the next step, and the prox will then shrink the leaf.
        """

        def kept(x: jax.Array, s: jax.Array, scale: jax.Array, floor: Any) -> jax.Array:
            size = jnp.zeros_like(x) + rounding(x) * jnp.where(scale > 0, scale, floor)
            return jnp.where(s == 0, with_sign(size, x), s)

        probes = map(kept, self.x, old, scales, self._least_probes(r))
        return list(map(jnp.where, self.flags, probes, new))

    def _least_probes(self, r: Regulariser) -> list[Any]:
        """A Euclidean term shows no weight. If its value is not 0, sizes stand in."""
        if not r.is_custom:
            return [0] * len(self.x)

        def has_cost(block: Block) -> jax.Array:
            if isinstance(block.term, Joint):
                return jnp.zeros((), bool)
            tree = block.layout.tree.unflatten(block.pick(self.x))
            return jnp.asarray(block.term.value(tree)) != 0

        is_frozen = jnp.stack([flag.any() for flag in self.flags]).any()
        none = [jnp.zeros((), bool)] * len(r.blocks)
        needs = cond(is_frozen, lambda: list(map(has_cost, r.blocks)), lambda: none)
        return r.merged(
            [jnp.where(is_needed, size, 0) for size in block.pick(self.sizes)]
            for block, is_needed in zip(r.blocks, needs, strict=True)
        )

    def _alternated(self, block: Block, x: Leaves) -> Leaves:
        """A user's prox takes no metric, so put the leaves back and project in turn."""

        def is_going(carry: tuple[jax.Array, Leaves]) -> jax.Array:
            count, x = carry
            moved = max_norm(list(map(jnp.subtract, x, self.put_back(x))))
            is_apart = moved > rounding(moved) / 16 * max_norm(x)
            return is_apart & (count < MAX_PROJECTIONS)

        def advance(carry: tuple[jax.Array, Leaves]) -> tuple[jax.Array, Leaves]:
            nearest = block.project(Euclidean(), self.put_back(carry[1]))
            return carry[0] + 1, jax.lax.stop_gradient(nearest)

        start = jnp.zeros((), jnp.int32), jax.lax.stop_gradient(x)
        count, end = while_loop(is_going, advance, start)
        return select(count > 0, end, x)


def held_in_ties(r: Regulariser, flags: Leaves, old: Leaves, new: Leaves) -> Leaves:
    """Undoes the move of a frozen leaf whose groups span others, unless in a ball."""
    terms, new = r.terms, list(new)
    for k in (k for tie in r.layout.ties for k in tie if terms[k]._by_leaf):
        new[k] = jnp.where(flags[k], old[k], new[k])
    return new


def rounding(array: jax.Array) -> float:
    """Returns a bound on the relative error of a search, or of one sum."""
    return 64 * float(jnp.finfo(array.dtype).eps)
