"""The terms whose prox is solved together with the elastic net, in any geometry."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from expgrad_jax import _checks
from expgrad_jax._trees import Leaves, PyTree
from expgrad_jax.kernels._geometry import Geometry
from expgrad_jax.kernels._net import Net, Solved, elastic_net
from expgrad_jax.regularisers import _slices
from expgrad_jax.regularisers._block import Block, all_at_most
from expgrad_jax.regularisers._penalty import Box, Penalty, Solution
from expgrad_jax.regularisers.structures._stacks import Stacks

NET = ("l1", "l2", "lower", "upper")


class Joint(Penalty):
    """The term that adds nothing to the net. A subclass overrides `_on_values`."""

    _by_leaf: ClassVar[bool] = True
    _takes: ClassVar[tuple[str, ...]] = (*NET, "groups", "spectral")
    axis: _slices.Axes = None  # If given, the prox takes each slice by itself.

    def value(self, x: PyTree, /) -> float:
        return 0.0

    def _on_values(
        self, geometry: Geometry, z: Leaves, nets: list[Net], guess: Any
    ) -> Solved:
        """The prox, on the entries, group norms or singular values of a dual point."""
        return elastic_net(geometry, z, [n._replace(metric=None) for n in nets], guess)

    def _adapt(self, geometry: Geometry) -> Geometry:
        return geometry

    def _check(self, block: Block, leaves: Leaves, boxes: list[Box]) -> None:
        """The net fits any leaves."""

    def _contains(self, block: Block, x: Leaves) -> jax.Array:
        return jnp.ones((), bool)

    def _solve(
        self, block: Block, geometry: Geometry, z: Leaves, step: Any, guess: Any
    ) -> Solution:
        if block.layout.entrywise and not isinstance(self, Ball):
            return self._on_leaves(block, geometry, z, guess)
        stacks = Stacks.of(block.layout, z, block.nets)
        block = block._with(
            layout=stacks.layout(block.layout), nets=stacks.join(block.nets)
        )
        *points, guess = self._on_leaves(block, geometry, stacks.join(z), guess)
        primal, dual, values = map(stacks.split, points)
        return Solution(primal, dual, values, guess)

    @jax.jit
    def _on_leaves(
        self, block: Block, geometry: Geometry, z: Leaves, guess: Any
    ) -> Solution:
        values, rebuild = block.layout.split(z)
        if (axis := self.axis) is None:
            primal, dual, guess = self._on_values(geometry, values, block.nets, guess)
        else:
            primal, dual = _slices.each(
                self._on_values, geometry, block, values, z, axis
            )
        return Solution(rebuild(primal), rebuild(dual), primal, guess)


@dataclasses.dataclass(frozen=True)
class Ball(Joint):
    """``‖x‖ ≤ bound``, for the whole block or for each slice that ``axis`` sums over.

    The prox searches for a multiplier. This class is the ℓ1 ball of ``radius``.
    """

    _static: ClassVar[tuple[str, ...]] = ("axis",)
    _power: ClassVar[int] = 1
    _name: ClassVar[str] = ""  # The function of `penalties` that makes it.
    bound: Any
    axis: _slices.Axes = None

    @property
    def _by_leaf(self) -> bool:  # type: ignore[override]
        return self.axis is not None

    def _on_values(
        self, geometry: Geometry, z: Leaves, nets: list[Net], guess: Any
    ) -> Solved:
        return elastic_net(geometry, z, nets, guess, self.bound)

    def _adapt(self, geometry: Geometry) -> Geometry:
        if not geometry.separable:
            raise ValueError(
                f"`penalty={self._name}(...)` needs a geometry that acts on each entry "
                "alone, unlike those of `pnorm` and `eg_pm`. Use `exp_md`, or another."
            )
        return geometry

    def _bind(self, block: Block, dtype: jnp.dtype) -> Block:
        return block._with(term=self._with(bound=jnp.asarray(self.bound, dtype)))

    def _norms(self, block: Block, x: Leaves) -> Leaves:
        """Returns the norms that are bounded, in an array for each leaf."""
        sizes = block.layout.sizes(x) if self._power == 1 else x
        sums = _slices.sums([s**self._power for s in sizes], self.axis, block.layout)
        return [sum ** (1 / self._power) for sum in sums]

    def _contains(self, block: Block, x: Leaves) -> jax.Array:
        return all_at_most(self._norms(block, x), [self.bound] * len(x))

    def _check(self, block: Block, leaves: Leaves, boxes: list[Box]) -> None:
        _slices.check(self.axis, block.layout, leaves)
        powers = [abs(np.clip(0, *box)) ** self._power for box in boxes]
        sums = [sum.max(initial=0) for sum in _slices.sums(powers, self.axis)]
        least = max(sums, default=0) ** (1 / self._power)
        bound = _checks.concrete(self.bound)
        if bound is not None and least > bound * (1 + 1e-6):
            whose = " of `penalty`" if self._name else ""
            raise ValueError(
                f"The box misses the ball{whose}: every point between `lower` and "
                f"`upper` has an ℓ{self._power} norm of at least {least:g}, which is "
                f"above {bound:g}. Raise `radius`, or widen the box towards 0."
            )
