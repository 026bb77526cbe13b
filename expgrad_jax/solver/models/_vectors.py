"""Small operations on vectors."""

import jax
import jax.numpy as jnp

from expgrad_jax.numerics._elementary import FIBONACCI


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
