"""Moves arrays on an explicit mesh, for operations that need them whole."""

import jax
from jax.sharding import PartitionSpec


def whole(leaf: jax.Array) -> jax.Array:
    """Gives every device all of the leaf."""
    if not _is_split(leaf):
        return leaf
    return _reshard(leaf, jax.typeof(leaf).sharding.update(spec=PartitionSpec()))


def placed_like(array: jax.Array, leaf: jax.Array) -> jax.Array:
    """Splits an array of the leaf's shape as the leaf is split."""
    return _reshard(array, jax.typeof(leaf).sharding) if _is_split(leaf) else array


def _is_split(leaf: jax.Array) -> bool:
    return any(jax.typeof(leaf).sharding.spec)


def _reshard(array: jax.Array, sharding: jax.sharding.Sharding) -> jax.Array:
    return jax.sharding.reshard(array, sharding)
