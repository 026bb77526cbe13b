"""Moves arrays on an explicit mesh, for operations that need them whole."""

import importlib
from typing import Any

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


def replicated_result(table: jax.Array) -> dict[str, Any]:
    """Returns the keywords with which a lookup gives its rows to every device."""
    if not _is_split(table):
        return {}
    return {"out_sharding": jax.typeof(table).sharding.update(spec=PartitionSpec())}


def result_like(table: jax.Array) -> dict[str, Any]:
    """Returns the keywords with which an update keeps a table's sharding."""
    return {"out_sharding": jax.typeof(table).sharding} if _is_split(table) else {}


def check_not_mapped(leaves: list[jax.Array]) -> None:
    """Refuses leaves that `shard_map` has split, where a step needs all of them."""
    for leaf in leaves:
        kind: Any = jax.typeof(leaf)
        if kind.mat.varying if hasattr(kind, "mat") else getattr(kind, "vma", None):
            raise ValueError(
                "`shard_map` has split `params` or their gradients, but this step "
                "needs norms of the whole tree. Call `update` outside `shard_map`: "
                "under `jax.jit` it keeps the sharding, and exchanges only scalars. "
                "For independent problems use `jax.vmap`."
            )


def _is_split(leaf: jax.Array) -> bool:
    return any(jax.typeof(leaf).sharding.spec)


def _reshard(array: jax.Array, sharding: jax.sharding.Sharding) -> jax.Array:
    # JAX 0.6 has it among its experiments.
    home = (
        "jax.sharding" if hasattr(jax.sharding, "reshard") else "jax.experimental.shard"
    )
    return importlib.import_module(home).reshard(array, sharding)
