"""The ℓ2 ball, whose Lagrange multiplier ``ν`` acts as an addition to ``l2``."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from expgrad_jax import _checks
from expgrad_jax._trees import Leaves
from expgrad_jax.numerics._elementary import divide_or_zero, stored, with_sign
from expgrad_jax.numerics._norms import power_norm
from expgrad_jax.numerics._threshold import Threshold, WarmStart, find_threshold
from expgrad_jax.penalties._slices import along
from expgrad_jax.regularisers._elastic_net import (
    ElasticNet,
    Solution,
    Terms,
    at_most,
    clipped,
    dual_sizes,
    into_box,
)
from expgrad_jax.regularisers._penalty import Axes, Box, Penalty, separable
from expgrad_jax.regularisers.geometries._euclidean import Euclidean
from expgrad_jax.regularisers.geometries._geometry import Geometry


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
    return along(_L2Ball(radius), axis)


@dataclasses.dataclass(frozen=True)
class _L2Ball(Penalty):
    _refuses: ClassVar[tuple[str, ...]] = ("radius",)
    _remedy: ClassVar[str] = (
        "Keep one of the balls, and use `l1` or `l2` for the other."
    )
    _searches: ClassVar[bool] = True
    _couples_leaves: ClassVar[bool] = True
    _is_curved: ClassVar[bool] = True
    radius: Any

    def _check_box(self, boxes: list[Box], axes: Axes = None) -> None:
        squares = sum(np.square(np.clip(0, *box)).sum(axes) for box in boxes)
        least, radius = np.sqrt(np.max(squares)), _checks.concrete(self.radius)
        if radius is not None and least > radius * (1 + 1e-6):
            raise ValueError(
                "The box misses the ball of `penalty`: every point between `lower` and "
                f"`upper` has an ℓ2 norm of at least {least:g}. Raise the ball's "
                "`radius`, or widen the box towards 0."
            )

    def _adapt(self, geometry: Geometry) -> Geometry:
        return separable(geometry, "l2_ball")

    def _contains(self, net: ElasticNet, x: Leaves) -> jax.Array:
        return net.contains(x) & at_most(power_norm(x, 2), self.radius)

    def _beyond_ball(self, net: ElasticNet, x: Leaves) -> Leaves:
        return [power_norm(x, 2) > self.radius] * len(x)

    @jax.jit
    def _prox(
        self,
        net: ElasticNet,
        geometry: Geometry,
        z: Leaves,
        step: Any,
        guess: WarmStart | None,
    ) -> Solution:
        z, rebuild = net.layout.split(z)
        others = jax.tree.leaves([term._replace(l1=None) for term in net.terms])
        if isinstance(geometry, Euclidean) and not others:
            # Here `ν` only rescales the point, which is far cheaper than a search.
            sizes = dual_sizes(geometry, z, net.terms, None)
            norm = power_norm(sizes, 2)
            scale = jnp.where(norm <= self.radius, 1, divide_or_zero(self.radius, norm))
            x = [
                with_sign(scale * size, leaf)
                for size, leaf in zip(sizes, z, strict=True)
            ]
            return Solution(rebuild(x), rebuild(x), x, guess)
        z, info = list(map(stored, z)), jnp.finfo(self.radius.dtype)
        pulls = [
            leaf if term.metric is None else leaf * term.metric
            for leaf, term in zip(z, net.terms, strict=True)
        ]
        # Every size is at most `|z|/ν`, which gives an upper limit for `ν`. The limit
        # is generous, because a box that excludes 0 can take up most of the radius.
        enough = divide_or_zero(power_norm(pulls, 2), self.radius * info.eps**0.5)
        ceiling = jnp.log1p(jnp.minimum(enough, info.max**0.9))
        threshold, guess, z = find_threshold(
            _norm_at,
            z,
            (geometry, net.terms),
            self.radius,
            (jnp.zeros_like(ceiling), ceiling),
            guess or WarmStart.cold(ceiling.dtype),
        )
        sizes = [
            size * (self.radius > 0).astype(size.dtype)
            for size in _sizes(geometry, z, net.terms, threshold)
        ]
        primal, dual = into_box(geometry, sizes, z, net.terms, store=True)
        return Solution(rebuild(primal), rebuild(dual), primal, guess)


def _sizes(
    geometry: Geometry, z: Leaves, terms: list[Terms], threshold: Threshold
) -> Leaves:
    # The search variable is `ln(1 + ν)`. In the Euclidean geometry, the logarithm of
    # the norm is linear in it.
    coarse = jnp.expm1(threshold.coarse)
    weight = coarse + (1 + coarse) * jnp.expm1(threshold.fine)
    terms = [
        t.plus(l2=weight if t.metric is None else weight / t.metric) for t in terms
    ]
    return dual_sizes(geometry, z, terms, None)


def _norm_at(
    z: Leaves, options: tuple[Geometry, list[Terms]], threshold: Threshold
) -> jax.Array:
    geometry, terms = options
    sizes = clipped(geometry, _sizes(geometry, z, terms, threshold), z, terms)
    norm = power_norm(sizes, 2)
    # Unless `z` contains NaN, a NaN here is an overflow, so the point is outside.
    return jnp.where(jnp.isnan(norm), jnp.inf + power_norm(z, 2), norm)
