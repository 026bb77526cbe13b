"""The Lambert W function, and the step of the elastic net that it solves."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from expgrad_jax._trees import working_dtype
from expgrad_jax.numerics._elementary import as_float, clip


def lambert_w(x: ArrayLike) -> jax.Array:
    """The principal branch of the Lambert W function.

    Returns the solution ``w ≥ -1`` of ``w·exp(w) = x``, or NaN where ``x < -1/e``.

    Examples:
        >>> print(f"{eg.kernels.lambert_w(1.0):.4f}")
        0.5671
    """
    x = as_float(x)
    return _lambert_w(x.astype(working_dtype(x))).astype(x.dtype)


def lambert_w_exp(log_x: ArrayLike) -> jax.Array:
    """Returns ``lambert_w(exp(log_x))``, even where ``exp(log_x)`` would overflow.

    Examples:
        >>> print(f"{eg.kernels.lambert_w_exp(1000.0):.2f}")
        993.10
    """
    log_x = as_float(log_x)
    return _lambert_w_exp(log_x.astype(working_dtype(log_x))).astype(log_x.dtype)


def lambert_step(
    size: jax.Array,
    weight: jax.Array,
    grow: Callable[[jax.Array], jax.Array],
    first_guess: Callable[[jax.Array, jax.Array], tuple[jax.Array, int]],
) -> jax.Array:
    """Solves ``u + weight·grow(u) = size``, which applies ``l2`` to a dual size.

    For ``grow = expm1`` and ``w = weight``, the paper writes the solution as
    ``u = ln(W(w·exp(size + w)) / w)``. Solving for ``u`` itself avoids overflow and
    cancellation. ``first_guess`` returns a start, and the steps that float32 needs.
    """

    def sloped(u: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax.jvp(grow, (u,), (jnp.ones_like(u),))

    info = jnp.finfo(size.dtype)
    weight = jnp.minimum(weight, info.max**0.75)
    u, steps = first_guess(size, jnp.maximum(weight, info.tiny))
    u = jax.lax.stop_gradient(u)
    for _ in range(steps + (info.bits > 32)):  # Halley's method triples the digits.
        finite = clip(u, None, math.log(info.max) - 8)
        (value, first), (_, second) = jax.jvp(sloped, (finite,), (jnp.ones_like(u),))
        residual, slope = u - size + weight * value, 1 + weight * first
        u -= residual / (slope - residual * (0.5 * weight * second / slope))
    return u


def _below_e(x: jax.Array) -> jax.Array:
    """Halley's method on ``w - x·exp(-w)``."""
    distance = jnp.sqrt(jnp.maximum(2 * (math.e * x + 1), 0))
    near_branch = -1 + distance * (1 - distance * (1 / 3 - distance * 11 / 72))
    w = jnp.where(x < -0.25, near_branch, x / (1 + x / (1 + x / 2)))
    for _ in range(3):
        term = x * jnp.exp(-w)
        w -= (w - term) / (1 + term + (w - term) * term / (2 + 2 * term))
    # At the branch point the slope vanishes, and the series is exact to rounding.
    w = jnp.where(distance < jnp.finfo(x.dtype).eps ** 0.2, near_branch, w)
    return jnp.where(x < -1 / math.e, jnp.nan, w)


def _above_e(log_x: jax.Array) -> jax.Array:
    """Newton's method on ``w + ln(w) - log_x``."""
    w = log_x - jnp.log(log_x) * (1 - 1 / (1 + log_x))
    for _ in range(4):
        w -= (w - log_x + jnp.log(w)) / (1 + 1 / w)
    return jnp.where(jnp.isposinf(log_x), jnp.inf, w)


@jax.custom_jvp
def _lambert_w(x: jax.Array) -> jax.Array:
    return jnp.where(x < math.e, _below_e(x), _above_e(jnp.log(x)))


@jax.custom_jvp
def _lambert_w_exp(log_x: jax.Array) -> jax.Array:
    # The cap also keeps XLA from merging two exponentials, which loses digits.
    x = jnp.minimum(jnp.exp(log_x), math.e)
    return jnp.where(log_x < 1, _below_e(x), _above_e(log_x))


_lambert_w.defjvps(lambda dx, w, _: dx * (jnp.exp(-w) / (1 + w)))
_lambert_w_exp.defjvps(lambda dx, w, _: dx * (w / (1 + w)))
