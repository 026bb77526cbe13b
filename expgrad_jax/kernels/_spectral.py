"""Lifts functions of entries to functions of singular values.

The tree is one block-diagonal matrix. A 2-D leaf is a block, a higher one is
reshaped to ``(-1, last)``, and a lower one is a diagonal.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.sharding import PartitionSpec

from expgrad_jax._trees import Leaves
from expgrad_jax.kernels._elementary import divide_or_zero
from expgrad_jax.kernels._norms import max_norm


def dimension(leaves: Leaves, spectral: bool) -> int:
    """Counts entries, or singular values. An empty tree counts as 1."""
    sizes = [
        min(_block_shape(leaf)) if _is_block(leaf, spectral) else jnp.size(leaf)
        for leaf in leaves
    ]
    return max(sum(sizes), 1)


def decompose(
    leaves: Leaves, spectral: bool
) -> tuple[Leaves, Callable[[Leaves], Leaves]]:
    """Returns the values to act on, and a function that puts new ones in their place.

    The values are the singular values of each block, and the entries of any other
    leaf.
    """
    parts = [
        _thin_svd(leaf) if _is_block(leaf, spectral) else (leaf, lambda new: new)
        for leaf in leaves
    ]

    def rebuild(values: Leaves) -> Leaves:
        return [put(new) for (_, put), new in zip(parts, values, strict=True)]

    return [values for values, _ in parts], rebuild


def leading_values(leaves: Leaves, spectral: bool) -> Leaves:
    """A cheap `decompose` for norms in which only the large values count."""
    return [
        _from_gram_matrix(leaf) if _is_block(leaf, spectral) else leaf
        for leaf in leaves
    ]


def _is_block(leaf: jax.Array, spectral: bool) -> bool:
    return spectral and jnp.ndim(leaf) >= 2 and jnp.size(leaf) > 0


def _block_shape(leaf: jax.Array) -> tuple[int, int]:
    return math.prod(leaf.shape[:-1]), leaf.shape[-1]


def _unit_block(leaf: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Returns a whole matrix with entries of at most 1, and its scale.

    A leaf that is not finite gives zeros and a NaN scale, as LAPACK can hang on it.
    """
    if _is_split(leaf):
        whole = jax.typeof(leaf).sharding.update(spec=PartitionSpec())
        leaf = jax.sharding.reshard(leaf, whole)
    scale = jax.lax.stop_gradient(max_norm([leaf]))
    block = jnp.where(jnp.isnan(scale), 0, divide_or_zero(leaf, scale))
    return block.reshape(_block_shape(leaf)), scale


def _is_split(leaf: jax.Array) -> bool:
    """Whether an explicit mesh spreads the leaf over several devices."""
    return any(jax.typeof(leaf).sharding.spec)


def _thin_svd(leaf: jax.Array) -> tuple[jax.Array, Callable[[jax.Array], jax.Array]]:
    block, scale = _unit_block(leaf)
    left, values, right = jnp.linalg.svd(block, full_matrices=False)

    def rebuild(new: jax.Array) -> jax.Array:
        # GPUs and TPUs round matrix products by default.
        matrix = jnp.matmul(left, new[:, None] * right, precision="highest")
        if _is_split(leaf):
            sharding = jax.typeof(leaf).sharding
            return jax.sharding.reshard(matrix.reshape(leaf.shape), sharding)
        return matrix.reshape(leaf.shape)

    return values * scale, rebuild


def _from_gram_matrix(leaf: jax.Array) -> jax.Array:
    block, scale = _unit_block(leaf)
    tall = block if block.shape[0] >= block.shape[1] else block.T
    gram = jnp.matmul(tall.T, tall, precision="highest")
    squares = jnp.linalg.svd(gram, full_matrices=False, compute_uv=False)
    return jnp.sqrt(jnp.maximum(squares, jnp.finfo(gram.dtype).tiny)) * scale
