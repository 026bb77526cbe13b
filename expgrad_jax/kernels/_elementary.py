"""Elementary functions, with the right derivative at zero."""

import math

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike


def as_float(x: ArrayLike) -> jax.Array:
    """Converts to an array, and an integer array to floating point."""
    x = jnp.asarray(x)
    return x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(float)


def with_sign(size: jax.Array, sign: jax.Array) -> jax.Array:
    """Like ``jnp.sign(sign) * size``, but an odd function keeps its slope at 0."""
    return jnp.where(sign < 0, -size, size)


@jax.custom_jvp
def ramp(x: jax.Array) -> jax.Array:
    """``max(x, 0)`` with slope 1 at 0, so that a threshold of 0 is the identity."""
    return jnp.maximum(x, 0)


ramp.defjvps(lambda dx, _, x: jnp.where(x < 0, 0, dx))


def divide_or_zero(numerator: ArrayLike, denominator: jax.Array) -> jax.Array:
    """Divides, but gives 0, and a finite derivative, where the denominator is 0."""
    zero = denominator == 0
    return jnp.where(zero, 0, numerator / jnp.where(zero, 1, denominator))


def exp_remainder(u: jax.Array) -> jax.Array:
    """``exp(u) - 1 - u``, from its series where the difference would cancel."""
    near = jnp.abs(u) < 1
    small, series = jnp.where(near, u, 0), jnp.zeros_like(u)
    for power in range(18, 1, -1):
        series = series * small + 1 / math.factorial(power)
    return jnp.where(near, series * small * small, jnp.expm1(u) - u)


@jax.custom_jvp
def fast_expm1(u: jax.Array) -> jax.Array:
    """``expm1`` for ``u ≥ 0``. In float32 it is good to a few ulp, and faster."""
    if u.dtype != jnp.float32:
        return jnp.expm1(u)
    series = 1 / math.factorial(7) * u
    for power in range(6, 0, -1):
        series = (series + 1 / math.factorial(power)) * u
    return jnp.where(u < 0.4, series, jnp.exp(u) - 1)


fast_expm1.defjvps(lambda du, value, _: du * (value + 1))


def stored(x: jax.Array) -> jax.Array:
    """The identity, written so that XLA computes ``x`` once for all its readers.

    XLA repeats cheap work in each reader, which costs a copy of the inputs and may
    round differently each time. On CPUs a barrier does not stop it; a division does.
    """
    return jax.lax.optimization_barrier(jnp.abs(x) / with_sign(jnp.ones_like(x), x))
