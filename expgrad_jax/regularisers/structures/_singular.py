"""Singular values as sizes.

The tree is one block-diagonal matrix. A 2-D leaf is a block, a higher one is
reshaped to ``(-1, last)``, and a lower one is a diagonal. With ``spectral="stacked"``,
each matrix in the last two axes of a leaf is a block.
"""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from expgrad_jax.numerics._elementary import divide_or_zero
from expgrad_jax.numerics._norms import max_norm
from expgrad_jax.numerics._sharding import placed_like, whole
from expgrad_jax.regularisers.structures._structure import Entries, Rebuild


class Diagonal(Entries):
    """A vector or scalar with ``spectral=True``, treated as a diagonal matrix."""

    monotone: ClassVar[bool] = False

    def check_weight(self, name: str, weight: Any, leaf: jax.Array) -> None:
        raise ValueError(
            f"`{name}` cannot differ by entry with `spectral`. "
            "Give one number for each leaf."
        )


class Singular(Diagonal):
    """The singular values of a block, largest first."""

    entrywise: ClassVar[bool] = False
    can_join: ClassVar[bool] = False

    def count(self, leaf: jax.Array) -> int:
        return min(math.prod(leaf.shape[:-1]), leaf.shape[-1])

    def split(self, leaf: jax.Array) -> tuple[jax.Array, Rebuild]:
        block, scale = _unit_sized(self._blocks(whole(leaf)))
        left, values, right = jnp.linalg.svd(block, full_matrices=False)

        def rebuild(new: jax.Array) -> jax.Array:
            # GPUs and TPUs round matrix products by default.
            matrix = jnp.matmul(left, new[..., None] * right, precision="highest")
            return placed_like(matrix.reshape(leaf.shape), leaf)

        return values * scale, rebuild

    def pool(self, array: jax.Array) -> jax.Array:
        return array.max()

    def repeat(self, weight: jax.Array, leaf: jax.Array) -> jax.Array:
        return jnp.broadcast_to(weight.max(), leaf.shape)

    def leading(self, leaf: jax.Array) -> jax.Array:
        block, scale = _unit_sized(self._blocks(whole(leaf)))
        tall = block if block.shape[-2] >= block.shape[-1] else block.mT
        gram = jnp.matmul(tall.mT, tall, precision="highest")
        squares = jnp.linalg.svd(gram, full_matrices=False, compute_uv=False)
        return jnp.sqrt(jnp.maximum(squares, jnp.finfo(gram.dtype).tiny)) * scale

    def _blocks(self, leaf: jax.Array) -> jax.Array:
        return leaf.reshape(-1, leaf.shape[-1])


class Stacked(Singular):
    """The singular values of each matrix in the last two axes."""

    def count(self, leaf: jax.Array) -> int:
        return math.prod(leaf.shape[:-2]) * min(leaf.shape[-2:])

    def _blocks(self, leaf: jax.Array) -> jax.Array:
        return leaf


def spectral_structure(leaf: jax.Array, spectral: Any) -> Diagonal:
    """Returns the structure of a leaf, for a true value of the option ``spectral``."""
    if np.ndim(leaf) < 2 or not np.size(leaf):
        return Diagonal()
    return Stacked() if spectral == "stacked" else Singular()


def _unit_sized(leaf: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Returns a leaf with entries of at most 1, and its scale.

    A leaf that is not finite gives zeros and a NaN scale, as LAPACK can hang on it.
    """
    scale = jax.lax.stop_gradient(max_norm([leaf]))
    return jnp.where(jnp.isnan(scale), 0, divide_or_zero(leaf, scale)), scale
