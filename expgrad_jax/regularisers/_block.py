"""Some of the leaves, with their elastic net and one further term."""

import dataclasses
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp

from expgrad_jax._trees import Leaves
from expgrad_jax._value import Value
from expgrad_jax.kernels._geometry import Geometry
from expgrad_jax.kernels._net import Net
from expgrad_jax.regularisers._penalty import Penalty, Solution
from expgrad_jax.regularisers.structures._groups import Groups
from expgrad_jax.regularisers.structures._layout import Layout
from expgrad_jax.regularisers.structures._singular import Singular


@dataclasses.dataclass(frozen=True)
class Block(Value):
    """The function ``nets + term``, on the leaves at the positions ``indices``.

    With ``may_square``, its prox may decompose matrices through their Gram matrices.
    """

    _static: ClassVar[tuple[str, ...]] = ("indices", "may_square")
    indices: tuple[int, ...]
    layout: Layout
    nets: list[Net]
    term: Penalty
    may_square: bool = False

    @property
    def constrains(self) -> bool:
        """Whether some points may be infeasible."""
        return self.term._may_constrain or any(net.boxed for net in self.nets)

    def pick(self, by_leaf: list[Any]) -> list[Any]:
        """Returns the block's own part of a list with an item for every leaf."""
        return [by_leaf[k] for k in self.indices]

    def part(self, positions: list[int], tree: Any) -> Self:
        """Returns the block for some of its leaves, which form ``tree``."""
        columns = self.indices, self.layout.structures, self.nets
        indices, structures, nets = ([c[k] for k in positions] for c in columns)
        layout = self.layout._with(structures=structures, tree=tree)
        return self._with(indices=tuple(indices), layout=layout, nets=nets)

    def contains(self, x: Leaves) -> jax.Array:
        """Returns whether ``x`` is feasible, up to the rounding of its norms."""
        tests = [self.term._contains(self, x)]
        for structure, net, leaf in zip(
            self.layout.structures, self.nets, x, strict=True
        ):
            if net.boxed and isinstance(structure, Singular):
                tests.append(all_at_most([structure.leading(leaf)], [net.upper]))
            elif net.boxed:
                tests.append(jnp.all(leaf == jnp.clip(leaf, net.lower, net.upper)))
        return jnp.stack(tests).all()

    def prox(
        self, geometry: Geometry, z: Leaves, step: Any, metric: Any, guess: Any
    ) -> Solution:
        """Minimises ``step·r(x) + Σ metric·(φ(x) - ⟨z, x⟩)``, as `Regulariser` does."""
        if not z:
            return Solution(z, z, z, guess)
        z, nets = in_cones(self.layout, self.nets, z)
        nets = [net.times(step) for net in nets]
        if metric is not None:
            rows = zip(nets, metric, strict=True)
            nets = [net.times(1 / w)._replace(metric=w) for net, w in rows]
        block = self._with(nets=nets)
        if self.may_square:
            layout = self.layout.by_gram(
                lambda k: self.term._first_kink(nets[k], guess)
            )
            block = block._with(layout=layout)
        return self.term._solve(block, geometry, z, step, guess)

    def project(self, geometry: Geometry, z: Leaves) -> Leaves:
        """Returns the feasible point that is nearest to the dual point ``z``."""
        nets = [net._replace(l1=None, l2=None) for net in self.nets]
        return self._with(nets=nets).prox(geometry, z, 0.0, None, None).primal


def in_cones(layout: Layout, nets: list[Net], z: Leaves) -> tuple[Leaves, list[Net]]:
    """Applies the bounds of grouped leaves, and returns the nets without them.

    Such a bound is 0, so it only turns each group, before the group's norm is shrunk.
    """
    z, nets = list(z), list(nets)
    for k, (structure, net) in enumerate(zip(layout.structures, nets, strict=True)):
        if net.boxed and isinstance(structure, Groups):
            z[k] = jnp.clip(z[k], net.lower, net.upper)
            nets[k] = net._replace(lower=None, upper=None)
    return z, nets


def all_at_most(norms: Leaves, limits: Leaves) -> jax.Array:
    """Returns whether all norms are within their limits, up to rounding error."""
    rows = zip(norms, limits, strict=True)
    tests = [(x <= y * (1 + 32 * jnp.finfo(x.dtype).eps)).all() for x, y in rows]
    return jnp.stack([jnp.ones((), bool), *tests]).all()
