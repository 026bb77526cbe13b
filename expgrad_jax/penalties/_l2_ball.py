"""The ℓ2 ball, whose Lagrange multiplier ``ν`` acts as an addition to ``l2``."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from expgrad_jax import _checks
from expgrad_jax._trees import Leaves, total
from expgrad_jax.kernels._geometry import Euclidean, Geometry
from expgrad_jax.kernels._net import Net, Solved, clipped, dual_sizes, into_box
from expgrad_jax.numerics._elementary import (
    divide_or_zero,
    root,
    stored_on_cpu,
    with_sign,
)
from expgrad_jax.numerics._norms import power_norm
from expgrad_jax.numerics._threshold import Problem, Threshold
from expgrad_jax.regularisers._block import Block
from expgrad_jax.regularisers._joint import Ball
from expgrad_jax.regularisers._penalty import Penalty
from expgrad_jax.regularisers._slices import as_axes, sums


def l2_ball(radius: ArrayLike, axis: int | tuple[int, ...] | None = None) -> Penalty:
    """The constraint ``‖x‖₂ ≤ radius``, by default on all leaves together.

    It can be combined with ``l1``, ``l2``, a box, ``groups`` and ``spectral``, but not
    with the optimiser's own ``radius``, which is an ℓ1 ball. The option ``groups``
    does not change the ball. To bound the norm of each row or unit, use ``axis``.

    Args:
        radius: The largest norm.
        axis: The axis or axes that the norm runs over, as in ``numpy.sum``. Each slice
            of each leaf is then constrained by itself, so ``axis=1`` bounds the norm
            of each row of a matrix.

    Examples:
        >>> def loss(x):
        ...     return jnp.sum((x - jnp.array([3.0, -4.0])) ** 2)
        >>> result = eg.minimize(loss, jnp.zeros(2), penalty=eg.penalties.l2_ball(1.0))
        >>> print(jnp.array_str(result.params, precision=2))
        [ 0.6 -0.8]
    """
    _checks.check_scalar("radius", radius)
    return _L2Ball(radius, as_axes(axis))


class _L2Ball(Ball):
    _power: ClassVar[int] = 2
    _name: ClassVar[str] = "l2_ball"
    _remedy: ClassVar[str] = (
        "Keep one of the balls, and use `l1` or `l2` for the other."
    )

    def _on_values(
        self, block: Block, geometry: Geometry, z: Leaves, guess: Any
    ) -> tuple[Leaves, Leaves, Any]:
        others = jax.tree.leaves([net._replace(l1=None) for net in block.nets])
        if others or not isinstance(geometry, Euclidean):
            return super()._on_values(block, geometry, z, guess)
        # Here `ν` only rescales the point, which is far cheaper than a search.
        sizes = dual_sizes(geometry, z, block.nets, None)
        units = jax.lax.stop_gradient(sums(sizes, self.axis, block.layout))
        rows = zip(sizes, units, strict=True)
        squares = [(size * divide_or_zero(1, unit)) ** 2 for size, unit in rows]
        x = []
        for k, square in enumerate(sums(squares, self.axis, block.layout)):
            norm = units[k] * root(square)
            scale = jnp.where(norm <= self.bound, 1, divide_or_zero(self.bound, norm))
            x.append(with_sign(scale * sizes[k], z[k]))
        return x, x, guess

    def _problem(self, geometry: Geometry, z: Leaves, nets: list[Net]) -> Problem:
        z, info = list(map(stored_on_cpu, z)), jnp.finfo(self.bound.dtype)
        pulls = [
            leaf if net.metric is None else leaf * net.metric
            for leaf, net in zip(z, nets, strict=True)
        ]
        # Every size is at most `|z|/ν`, which gives an upper limit for `ν`. The limit
        # is generous, because a box that excludes 0 can take up most of the radius.
        enough = divide_or_zero(power_norm(pulls, 2), self.bound * info.eps**0.5)
        ceiling = jnp.log1p(jnp.minimum(enough, info.max**0.9))
        limits = jnp.zeros_like(ceiling), ceiling
        return Problem(z, (geometry, nets, self.bound), self.bound, limits)

    @staticmethod
    def _norm_at(z: Leaves, options: Any, threshold: Threshold) -> jax.Array:
        geometry, nets, radius = options
        sizes = clipped(geometry, _sizes(geometry, z, nets, threshold), z, nets)
        # In units of the radius, no square that matters overflows or underflows.
        unit = jax.lax.stop_gradient(jnp.where(radius > 0, radius, 1))
        square = total([(size / unit) ** 2 for size in sizes])
        # A NaN is an overflow, so the point is outside. One in `z` ends the search.
        return jnp.where(jnp.isnan(square), jnp.inf, unit * root(square))

    def _at(self, problem: Problem, threshold: Threshold) -> Solved:
        (geometry, nets, radius), z = problem.options, problem.z
        sizes = [
            size * (radius > 0).astype(size.dtype)
            for size in _sizes(geometry, z, nets, threshold)
        ]
        return into_box(geometry, sizes, z, nets, store=True)


def _sizes(
    geometry: Geometry, z: Leaves, nets: list[Net], threshold: Threshold
) -> Leaves:
    # The search variable is `ln(1 + ν)`. In the Euclidean geometry, the logarithm of
    # the norm is linear in it.
    coarse = jnp.expm1(threshold.coarse)
    weight = coarse + (1 + coarse) * jnp.expm1(threshold.fine)
    nets = [t.plus(l2=weight if t.metric is None else weight / t.metric) for t in nets]
    return dual_sizes(geometry, z, nets, None)
