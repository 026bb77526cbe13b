"""Helpers for arrays that are sharded on an explicit mesh, or by `shard_map`."""

import contextlib
import contextvars
import importlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.sharding import PartitionSpec

_ARE_INDEPENDENT = contextvars.ContextVar("shards_are_independent", default=False)


def whole(leaf: jax.Array) -> jax.Array:
    """Replicates the leaf on every device."""
    if not _is_split(leaf):
        return leaf
    return _reshard(leaf, jax.typeof(leaf).sharding.update(spec=PartitionSpec()))


def placed_like(array: jax.Array, leaf: jax.Array) -> jax.Array:
    """Gives an array the sharding of a leaf of the same shape."""
    return _reshard(array, jax.typeof(leaf).sharding) if _is_split(leaf) else array


def with_automatic_axes(
    function: Callable[..., Any], like: Any, replicated: bool = False
) -> Callable[..., Any]:
    """Lets the compiler shard a function of an array, or a pytree, such as ``like``.

    The results are sharded as ``like`` is, unless they are all ``replicated``.
    """
    split = list(filter(_is_split, jax.tree.leaves(like)))
    if not split:
        return function
    everywhere = jax.typeof(split[0]).sharding.update(spec=PartitionSpec())
    own = jax.tree.map(
        lambda x: jax.typeof(x).sharding if _is_split(x) else everywhere, like
    )
    placed = everywhere if replicated else own
    return _experimental("auto_axes")(function, out_sharding=placed)


def replicated_result(table: jax.Array) -> dict[str, Any]:
    """Returns the keywords with which a lookup gives its rows to every device."""
    if not _is_split(table):
        return {}
    return {"out_sharding": jax.typeof(table).sharding.update(spec=PartitionSpec())}


def result_like(table: jax.Array) -> dict[str, Any]:
    """Returns the keywords with which an update keeps a table's sharding."""
    return {"out_sharding": jax.typeof(table).sharding} if _is_split(table) else {}


@contextlib.contextmanager
def independent_shards() -> Iterator[None]:
    """Declares that each shard of `shard_map` holds a whole problem of its own."""
    token = _ARE_INDEPENDENT.set(True)
    try:
        yield
    finally:
        _ARE_INDEPENDENT.reset(token)


def check_not_mapped(leaves: list[jax.Array]) -> None:
    """Refuses leaves that `shard_map` has split, where a step needs all of them."""
    if varying_axes(leaves) and not _ARE_INDEPENDENT.get():
        raise ValueError(
            "`shard_map` has split `params` or their gradients, but this step "
            "needs norms of the whole tree. Call `update` outside `shard_map`: "
            "under `jax.jit` it keeps the sharding. "
            "For independent problems use `jax.vmap`, or `minimize` with no `method`."
        )


def summed_over_shards(number: jax.Array) -> jax.Array:
    """Inside `shard_map`, adds up the numbers of the shards of one problem."""
    axes = () if _ARE_INDEPENDENT.get() else tuple(sorted(varying_axes(number)))
    return jax.lax.psum(number, axes) if axes else number


def varying_axes(tree: Any) -> frozenset[str]:
    """Returns the axes of `shard_map` along which any array, or type, may differ."""
    axes: set[str] = set()
    for leaf in jax.tree.leaves(tree):
        kind: Any = jax.typeof(leaf) if isinstance(leaf, jax.core.Tracer) else leaf
        axes |= (
            kind.mat.varying if hasattr(kind, "mat") else getattr(kind, "vma", set())
        )
    return frozenset(axes)


def vary_over(tree: Any, axes: frozenset[str]) -> Any:
    """Types each leaf as one that may differ along these axes of `shard_map`."""

    def vary(leaf: jax.Array) -> jax.Array:
        missing = tuple(sorted(axes - varying_axes(leaf)))
        if hasattr(jax.lax, "pcast"):
            return jax.lax.pcast(leaf, missing, to="varying")
        return jax.lax.pvary(leaf, missing)  # type: ignore[attr-defined]  # JAX 0.6

    return jax.tree.map(vary, tree) if axes else tree


def _is_split(leaf: jax.Array) -> bool:
    return any(jax.typeof(leaf).sharding.spec)


def _reshard(array: jax.Array, sharding: jax.sharding.Sharding) -> jax.Array:
    return _experimental("reshard")(array, sharding)


def _experimental(name: str) -> Any:
    """Returns a function of `jax.sharding` that is still experimental in JAX 0.6."""
    home = "jax.sharding" if hasattr(jax.sharding, name) else "jax.experimental.shard"
    return getattr(importlib.import_module(home), name)
