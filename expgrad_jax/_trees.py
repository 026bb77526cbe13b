"""Pytree helpers that every layer shares."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

PyTree: TypeAlias = Any
Leaves: TypeAlias = list[jax.Array]
VALUE = jax.tree_util.GetAttrKey("value")  # It ends the path into a Flax variable.


def working_dtype(tree: PyTree) -> jnp.dtype:
    """Returns the widest dtype of the tree, and at least float32."""
    dtypes = [jnp.result_type(leaf) for leaf in jax.tree.leaves(tree)]
    return max([jnp.dtype("float32"), *dtypes], key=lambda dtype: dtype.itemsize)


def cast(tree: PyTree, dtype: jnp.dtype) -> PyTree:
    """Converts every leaf to a strongly typed array."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), tree)


def copy(tree: PyTree) -> PyTree:
    """Copies the tree to strongly typed arrays, so that both may be donated."""
    return jax.tree.map(lambda leaf: _copy(leaf, jnp.result_type(leaf)), tree)


def widened_copy(tree: PyTree) -> PyTree:
    """Like `copy`, at the working dtype."""
    dtype = working_dtype(tree)
    return jax.tree.map(lambda leaf: _copy(leaf, dtype), tree)


def _copy(leaf: Any, dtype: jnp.dtype) -> jax.Array:
    """Copies a leaf. A shape gives zeros, so ``init`` can make a restore template."""
    if isinstance(leaf, jax.ShapeDtypeStruct):
        return jnp.zeros_like(leaf, dtype)
    return jnp.array(leaf, dtype)


def like(tree: PyTree, leaves: Sequence[Any]) -> PyTree:
    """Arranges leaves in the structure of ``tree``."""
    return jax.tree.unflatten(jax.tree.structure(tree), leaves)


def aligned(tree: PyTree, other: PyTree) -> list[Any]:
    """Returns what ``other`` holds in the place of each leaf, ``None`` included."""
    structure: Any = jax.tree.structure(tree)
    return structure.flatten_up_to(other)


def total(leaves: Leaves) -> jax.Array:
    """Sums every entry of every leaf."""
    return jnp.stack([leaf.sum() for leaf in leaves] or [0.0]).sum()


def largest(leaves: Leaves) -> jax.Array:
    """Returns the largest entry of non-negative leaves. It may overlook a NaN."""
    return jnp.stack([leaf.max() for leaf in leaves if leaf.size] or [0.0]).max()


def inner(left: PyTree, right: PyTree) -> jax.Array:
    """Returns the inner product, avoiding the reduced precision of a matrix unit."""
    return total(jax.tree.leaves(jax.tree.map(jnp.multiply, left, right)))


def select(condition: ArrayLike, if_true: PyTree, if_false: PyTree) -> PyTree:
    """Chooses between two trees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def entries(option: PyTree) -> dict[tuple[Any, ...], Any]:
    """Maps each path to its leaf, where ``None`` and masked nodes count as leaves."""
    return dict(
        jax.tree.leaves_with_path(
            option,
            is_leaf=lambda node: node is None or isinstance(node, optax.MaskedNode),
        )
    )


def spread(option: PyTree, params: PyTree, name: str) -> list[Any]:
    """Returns, for each leaf of ``params``, the value that a pytree prefix gives it.

    Leaves are matched by path. So an option written for the whole model also works
    inside `optax.partition`, where the leaves of the other partitions are masked.
    """
    given = entries(option)
    values, used = [], set()
    for path, _ in jax.tree.leaves_with_path(params):
        # `nnx.Optimizer` unwraps the parameters' variables, but not an option's.
        wrapped = (*path, VALUE)
        prefix = next((p for p in _prefixes(wrapped) if p in given), None)
        if prefix is None and (row := _row(given, path)):
            values.append(_stack(row))
            continue
        if prefix is None:
            raise ValueError(
                f"`{name}` has no value for params{jax.tree_util.keystr(path)}. Give "
                "it the structure of `params`, or a prefix of that structure. To give "
                "each entry its own value, pass an array (`np.asarray`), not a list."
            )
        values.append(given[prefix])
        used.add(prefix)
    present = entries(params)
    reachable = {prefix for path in present for prefix in _prefixes(path)}
    for path in given.keys() - used - reachable if values else ():
        if not any(prefix in present for prefix in _prefixes(path)):
            raise ValueError(
                f"`{name}` has a value at {jax.tree_util.keystr(path)}, which "
                "`params` lacks. Remove it."
            )
    return values


def numbered(option: PyTree, params: PyTree, name: str, kind: Any = ()) -> list[Any]:
    """Returns, for each leaf, the position of its value among those of a prefix."""
    values, structure = jax.tree.flatten(option, lambda node: isinstance(node, kind))
    numbers = spread(jax.tree.unflatten(structure, range(len(values))), params, name)
    if any(map(np.ndim, numbers)):
        raise ValueError(
            f"`{name}` must be one value for each leaf, not a list of them."
        )
    return numbers


def subtree(structure: Any, leaf: int, depth: int) -> Any:
    """Returns the part of a tree's structure at this depth that holds this leaf."""
    for child in structure.children() if depth else ():
        if leaf < child.num_leaves:
            return subtree(child, leaf, depth - 1)
        leaf -= child.num_leaves
    return structure


def mask_flags(mask: Any, params: PyTree) -> list[bool]:
    """Returns whether a ``mask``, as in `optax.masked`, selects each leaf."""
    if not jax.tree.leaves(params):  # `optax.tree.map_params` passes a placeholder.
        return []
    # A mask with the structure of an Equinox model is callable, but its leaves are not.
    is_function = callable(mask) and all(map(callable, jax.tree.leaves(mask)))
    flags = spread(mask(params) if is_function else mask, params, "mask")
    if any(np.ndim(flag) or isinstance(flag, jax.core.Tracer) for flag in flags):
        raise TypeError("`mask` must hold one plain boolean for each leaf, not arrays.")
    if any(isinstance(flag, str) for flag in flags):
        raise TypeError("`mask` must hold booleans, not the labels of a partition.")
    return list(map(bool, flags))


def _row(given: dict[tuple[Any, ...], Any], path: tuple[Any, ...]) -> list[Any]:
    """Returns the list of numbers that stands at ``path``, if there is one."""
    row: list[Any] = []
    while (place := (*path, jax.tree_util.SequenceKey(len(row)))) in given:
        row.append(given[place])
    return [] if any(x is None or callable(x) or np.ndim(x) for x in row) else row


def _stack(row: list[Any]) -> Any:
    traced = any(isinstance(x, jax.core.Tracer) for x in row)
    return jnp.stack(row) if traced else np.asarray(row)


def _prefixes(path: tuple[Any, ...]) -> list[tuple[Any, ...]]:
    return [path[:length] for length in range(len(path) + 1)]
