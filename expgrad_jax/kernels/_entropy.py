"""The generalised entropy and the functions derived from it, entry by entry."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from expgrad_jax.numerics._elementary import (
    as_float,
    exp_remainder,
    fast_expm1,
    with_sign,
)


def entropy(x: ArrayLike, beta: ArrayLike = 1.0) -> jax.Array:
    """The generalised entropy ``φ(x) = (|x| + β)·ln(1 + |x|/β) - |x|``.

    It is quadratic where ``|x|`` is far below ``beta``, and grows like
    ``|x|·ln|x|`` above it.

    Examples:
        >>> print(f"{eg.kernels.entropy(-1.0):.4f}")
        0.3863
    """
    return bregman_divergence(x, 0.0, beta)


def entropy_conjugate(z: ArrayLike, beta: ArrayLike = 1.0) -> jax.Array:
    """The convex conjugate of `entropy`, ``φ*(z) = β·(exp|z| - 1 - |z|)``.

    Examples:
        >>> print(f"{eg.kernels.entropy_conjugate(1.0):.4f}")
        0.7183
    """
    return exp_remainder(jnp.abs(as_float(z))) * beta


def mirror_map(x: ArrayLike, beta: ArrayLike = 1.0) -> jax.Array:
    """The derivative of `entropy`, ``m(x) = sgn(x)·ln(1 + |x|/β)``.

    Examples:
        >>> print(f"{eg.kernels.mirror_map(-1.0):.4f}")
        -0.6931
    """
    x = as_float(x)
    return with_sign(dual_size(jnp.abs(x), beta), x)


def inverse_mirror_map(z: ArrayLike, beta: ArrayLike = 1.0) -> jax.Array:
    """The inverse of `mirror_map`, ``sgn(z)·β·(exp|z| - 1)``.

    Examples:
        >>> print(f"{eg.kernels.inverse_mirror_map(-1.0):.4f}")
        -1.7183
    """
    z = as_float(z)
    size = jnp.abs(z)
    size = jnp.where(size > 88, jnp.exp(size) * beta, primal_size(size, beta))
    return with_sign(size, z)


def dual_size(size: jax.Array, beta: ArrayLike) -> jax.Array:
    """`mirror_map` for sizes, which are not negative."""
    return jnp.log1p(size / beta)


def primal_size(size: jax.Array, beta: ArrayLike) -> jax.Array:
    """`inverse_mirror_map` for sizes. In float32 it saturates, so no step overflows."""
    return fast_expm1(size) * beta


def bregman_divergence(x: ArrayLike, y: ArrayLike, beta: ArrayLike = 1.0) -> jax.Array:
    """The Bregman divergence of `entropy`, ``φ(x) - φ(y) - m(y)·(x - y)``.

    It is computed for each entry, and stays accurate and non-negative when ``x`` is
    close to ``y``.

    Examples:
        >>> print(f"{eg.kernels.bregman_divergence(1.0, -1.0):.4f}")
        1.3863
    """
    x, y = as_float(x), as_float(y)
    across = (x < 0) != (y < 0)
    size_x, size_y = jnp.abs(x), jnp.abs(y)
    via_zero = (
        _one_sided(size_x, jnp.zeros_like(size_x), beta)
        + _one_sided(jnp.zeros_like(size_y), size_y, beta)
        + size_x * mirror_map(size_y, beta)
    )
    return jnp.where(across, via_zero, _one_sided(size_x, size_y, beta))


def _one_sided(x: jax.Array, y: jax.Array, beta: ArrayLike) -> jax.Array:
    """The divergence between non-negative points."""
    falls = x > y
    gap = jnp.log1p(jnp.where(falls, (x - y) / (y + beta), (y - x) / (x + beta)))
    return (x + beta) * exp_remainder(jnp.where(falls, -gap, gap))
