"""Linear algebra that is as exact on accelerators as on a CPU.

The compiler for TPUs has no float64 LU, and on several chips no Cholesky or QR. So
there, and only there, a plain loop eliminates.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from expgrad_jax.numerics._elementary import FIBONACCI

Routine = Callable[[jax.Array], jax.Array]


def dot(left: jax.Array, right: jax.Array) -> jax.Array:
    """Returns the inner product. An accelerator's matrix unit would round it."""
    return (left * right).sum()


def norm(vector: jax.Array) -> jax.Array:
    """Returns the ℓ2 norm."""
    return jnp.sqrt(dot(vector, vector))


def finite(array: jax.Array) -> jax.Array:
    """Replaces NaN and infinity by 0."""
    return jnp.where(jnp.isfinite(array), array, 0)


def random_bits(like: jax.Array) -> jax.Array:
    """Hashes each entry's index, which compiles and runs faster than `jax.random`."""
    bits = jnp.arange(1, like.size + 1, dtype="uint32").reshape(like.shape)
    for _ in range(3):
        bits *= FIBONACCI
        bits ^= bits >> 15
    return bits


def random_signs(like: jax.Array) -> jax.Array:
    """Returns ±1 for each entry."""
    ones = jnp.ones_like(like)
    return jnp.where(random_bits(like) & 1, ones, -ones)


def solve(matrix: jax.Array, target: jax.Array) -> jax.Array:
    """Like `jnp.linalg.solve`, less the slow loop that applies the pivots."""

    def by_factors(matrix: jax.Array, _: Any, target: jax.Array) -> jax.Array:
        factors = _by_platform(
            jnp.column_stack([matrix, target]),
            usual=lambda system: jax.lax.linalg.lu(system)[0],
            fallback=functools.partial(eliminated, swap=True),
        )
        upper, target = factors[:, :-1], factors[:, -1:]
        return jax.lax.linalg.triangular_solve(upper, target, left_side=True)[:, 0]

    solvers = (functools.partial(by_factors, m) for m in (matrix, matrix.T))
    product = functools.partial(jnp.matmul, matrix, precision="highest")
    return jax.lax.custom_linear_solve(product, target, *solvers)


def is_positive_definite(matrix: jax.Array) -> jax.Array:
    """Tests a symmetric matrix."""

    def by_cholesky(matrix: jax.Array) -> jax.Array:
        factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
        return ~jnp.isnan(factor[-1, -1])

    def by_pivots(matrix: jax.Array) -> jax.Array:
        return (jnp.diagonal(eliminated(matrix, swap=False)) > 0).all()

    return _by_platform(matrix, usual=by_cholesky, fallback=by_pivots)


def eliminated(system: jax.Array, *, swap: bool) -> jax.Array:
    """Gaussian elimination, which may ``swap`` the largest pivot into place."""
    rows = jnp.arange(len(system))

    def clear(k: jax.Array, system: jax.Array) -> jax.Array:
        if swap:
            best = jnp.argmax(jnp.where(rows < k, -1, jnp.abs(system[:, k])))
            system = system.at[k].set(system[best]).at[best].set(system[k])
        factors = jnp.where(rows > k, system[:, k] / system[k, k], 0)
        return system - jnp.outer(factors, system[k])

    return jax.lax.fori_loop(0, len(system), clear, system)


def _by_platform(matrix: jax.Array, usual: Routine, fallback: Routine) -> jax.Array:
    if matrix.dtype != jnp.float64:
        return usual(matrix)
    return jax.lax.platform_dependent(matrix, tpu=fallback, default=usual)
