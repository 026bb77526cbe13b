"""Reduces the bits of arrays in a single pass over them."""

import functools
from collections.abc import Callable

import jax

Combine = Callable[[jax.Array, jax.Array], jax.Array]


def reduce_pair(first: jax.Array, second: jax.Array, combine: Combine) -> jax.Array:
    """Reduces two unsigned arrays to one number, by `jax.lax.add` or `jax.lax.max`.

    On a CPU, XLA writes the input of a reduction to memory, unless there are two.
    """
    plain = functools.partial(_plain, combine=combine)
    # Across devices, a reduction of two inputs would gather its partial results.
    if jax.typeof(first).sharding.mesh.size > 1:
        return plain(first, second)
    fused = functools.partial(_fused, combine=combine)
    return jax.lax.platform_dependent(first, second, cpu=fused, default=plain)


def _plain(first: jax.Array, second: jax.Array, combine: Combine) -> jax.Array:
    bits = combine(first, second)
    return jax.lax.reduce(bits, bits.dtype.type(0), combine, range(bits.ndim))


def _fused(first: jax.Array, second: jax.Array, combine: Combine) -> jax.Array:
    results = jax.lax.reduce(
        (first, second),
        (first.dtype.type(0),) * 2,
        lambda a, b: (combine(a[0], b[0]), combine(a[1], b[1])),
        range(first.ndim),
    )
    return combine(*results)
