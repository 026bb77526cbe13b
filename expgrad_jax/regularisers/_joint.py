"""The terms whose prox is solved together with the elastic net, in any geometry."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from expgrad_jax import _checks
from expgrad_jax._trees import Leaves, PyTree
from expgrad_jax.kernels._geometry import Geometry
from expgrad_jax.kernels._net import Net, Solved, ball_problem, elastic_net, norm_at
from expgrad_jax.numerics._threshold import Problem, Threshold, find_thresholds
from expgrad_jax.regularisers import _slices
from expgrad_jax.regularisers._block import Block, all_at_most
from expgrad_jax.regularisers._penalty import Box, Penalty, Solution
from expgrad_jax.regularisers.structures._stacks import Stacks

NET = ("l1", "l2", "lower", "upper")


class Joint(Penalty):
    """The term that adds nothing to the net."""

    _by_leaf: ClassVar[bool] = True
    _may_constrain: ClassVar[bool] = False
    _takes: ClassVar[tuple[str, ...]] = (*NET, "groups", "spectral")

    def value(self, x: PyTree, /) -> float:
        return 0.0

    def _on_values(
        self, block: Block, geometry: Geometry, z: Leaves, guess: Any
    ) -> tuple[Leaves, Leaves, Any]:
        """The prox, on the entries, group norms or singular values of a dual point."""
        nets = [net._replace(metric=None) for net in block.nets]
        return *elastic_net(geometry, z, nets), guess

    def _first_kink(self, net: Net, guess: Any) -> Any:
        kinks = (jnp.min(x) for x in (net.l1, net.upper) if x is not None)
        return next(kinks, 0.0)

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
        primal, dual, guess = self._on_values(block, geometry, values, guess)
        return Solution(rebuild(primal), rebuild(dual), primal, guess)


@dataclasses.dataclass(frozen=True)
class Ball(Joint):
    """``‖x‖ ≤ bound``, for the whole block or for each slice that ``axis`` sums over.

    The prox searches for a multiplier. This class is the ℓ1 ball of ``radius``. A
    subclass overrides `_problem`, `_norm_at` and `_at`.
    """

    _static: ClassVar[tuple[str, ...]] = ("axis",)
    _may_constrain: ClassVar[bool] = True
    _power: ClassVar[int] = 1
    _name: ClassVar[str] = ""  # The function of `penalties` that makes it.
    bound: Any
    axis: _slices.Axes = None

    @property
    def _by_leaf(self) -> bool:  # type: ignore[override]
        return self.axis is not None

    _norm_at = staticmethod(norm_at)

    def _problem(self, geometry: Geometry, z: Leaves, nets: list[Net]) -> Problem:
        """Returns the search for the multiplier of one ball."""
        return ball_problem(geometry, z, nets, self.bound)

    def _at(self, problem: Problem, threshold: Threshold) -> Solved:
        """Returns the prox, given the multiplier."""
        geometry, nets = problem.options
        return elastic_net(geometry, problem.z, nets, threshold)

    def _on_values(
        self, block: Block, geometry: Geometry, z: Leaves, guess: Any
    ) -> tuple[Leaves, Leaves, Any]:
        z = jax.lax.optimization_barrier(z)  # Accelerators must not recompute it.
        if self.axis is not None:
            return *_slices.each(self, geometry, block, z), guess
        problem = self._problem(geometry, z, block.nets)
        (root,) = find_thresholds(self._norm_at, [problem], guess)
        return *self._at(problem._replace(z=root.z), root.threshold), root.warm_start

    def _first_kink(self, net: Net, guess: Any) -> Any:
        # The multiplier of an ℓ1 ball adds to `l1`, and changes little in a step.
        multiplier = guess.threshold if guess and self._power == 1 else 0.0
        multiplier /= 1 if net.metric is None else jnp.max(net.metric)
        return super()._first_kink(net._replace(upper=None), guess) + multiplier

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
        sums = [s.max(initial=0) for s in _slices.bound_sums(powers, leaves, self.axis)]
        least = max(sums, default=0) ** (1 / self._power)
        bound = _checks.concrete(self.bound)
        if bound is not None and least > bound * (1 + 1e-6):
            whose = " of `penalty`" if self._name else ""
            raise ValueError(
                f"The box misses the ball{whose}: every point between `lower` and "
                f"`upper` has an ℓ{self._power} norm of at least {least:g}, which is "
                f"above {bound:g}. Raise `radius`, or widen the box towards 0."
            )
