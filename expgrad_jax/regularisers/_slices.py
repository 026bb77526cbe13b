"""The option ``axis``, by which a constraint holds for each row or other slice."""

import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from expgrad_jax._trees import Leaves
from expgrad_jax.kernels._geometry import Geometry
from expgrad_jax.kernels._net import Net, Solved
from expgrad_jax.numerics._sharding import with_automatic_axes
from expgrad_jax.regularisers._block import Block
from expgrad_jax.regularisers.structures._groups import Axis, Tied
from expgrad_jax.regularisers.structures._layout import Layout

Axes = tuple[int, ...] | None


def as_axes(axis: int | tuple[int, ...] | None) -> Axes:
    """Checks the option, and turns an integer into a tuple."""
    if axis is None:
        return None
    axes = axis if isinstance(axis, tuple) else (axis,)
    if not all(isinstance(k, numbers.Integral) and type(k) is not bool for k in axes):
        raise TypeError(
            f"`axis` must be `None`, an integer or a tuple of integers, not {axis!r}."
        )
    return tuple(map(int, axes))


def check(axes: Axes, layout: Layout, leaves: Leaves) -> None:
    """Raises unless each leaf has the axes, and each slice holds whole sizes."""
    for structure, leaf in zip(layout.structures, leaves, strict=True) if axes else ():
        others = _others(leaf, axes, False)
        is_group = isinstance(structure, Axis) and others == structure.indexing_axes
        if isinstance(structure, Tied) or (
            others and not (structure.entrywise or is_group)
        ):
            raise ValueError(
                "The `axis` of `penalty` cuts through a group of `groups`, or a matrix "
                "of `spectral`. Make each slice one group, as `axis=1` with `groups=0` "
                "does, or leave one of the options out."
            )


def sums(leaves: list[Any], axes: Axes, layout: Layout | None = None) -> list[Any]:
    """Returns the sum of each slice, or of all leaves, in an array for each leaf."""
    if axes is None:
        return [sum(leaf.sum() for leaf in leaves)] * len(leaves)
    joined = [s.joined for s in layout.structures] if layout else [False] * len(leaves)
    rows = zip(leaves, joined, strict=True)
    return [x.sum(_summed(x, axes, is_stack), keepdims=True) for x, is_stack in rows]


def each(
    prox: Callable[..., Solved],
    geometry: Geometry,
    block: Block,
    values: Leaves,
    leaves: Leaves,
    axes: Axes,
) -> tuple[Leaves, Leaves]:
    """Returns the primal and the dual values from the prox of each slice."""

    def of_slice(net: Net, z: jax.Array) -> tuple[jax.Array, jax.Array]:
        # A metric that is the same for the whole slice would only slow the search.
        net = net._replace(metric=None) if np.size(net.metric) == 1 else net
        # The state has room for one warm start, so these searches start cold.
        (primal,), (dual,), _ = prox(geometry, [z], [net], None)
        return primal, dual

    def of_leaf(structure: Any, net: Net, z: jax.Array, leaf: jax.Array) -> Any:
        mapped = of_slice
        for axis in _others(leaf, axes, structure.joined):
            mapped = _over_axis(mapped, axis) if z.shape[axis] > 1 else mapped
        # JAX cannot map the loop of a search over an explicitly sharded axis.
        return with_automatic_axes(mapped, z)(net, z) if z.size else (z, z)

    pairs = list(map(of_leaf, block.layout.structures, block.nets, values, leaves))
    return [primal for primal, _ in pairs], [dual for _, dual in pairs]


def _summed(leaf: Any, axes: Any, joined: bool) -> tuple[int, ...]:
    ndim = np.ndim(leaf) - joined
    summed = {k % ndim + joined for k in axes if -ndim <= k < ndim}
    if len(summed) < len(axes):
        raise ValueError(
            f"The `axis` of `penalty` is {axes}, which does not fit a leaf of shape "
            f"{np.shape(leaf)}. Give `penalty` the structure of `params`, with `None` "
            "for that leaf, or leave it out with the `mask` of `proximal`."
        )
    return tuple(summed)


def _others(leaf: Any, axes: Axes, joined: bool) -> list[int]:
    """Returns the axes that index the slices."""
    summed = _summed(leaf, axes, joined)
    return [k for k in range(np.ndim(leaf)) if k not in summed and np.size(leaf)]


def _over_axis(function: Callable[..., Any], axis: int) -> Callable[..., Any]:
    """Like `jax.vmap`, but the axis stays with length 1, and arguments broadcast."""

    def mapped(*arguments: Any) -> Any:
        leaves, tree = jax.tree.flatten(arguments)
        axes = [axis if np.ndim(x) and x.shape[axis] > 1 else None for x in leaves]

        def on_slice(*parts: jax.Array) -> Any:
            rows = zip(parts, axes, strict=True)
            kept = [x if k is None else jnp.expand_dims(x, k) for x, k in rows]
            results = function(*jax.tree.unflatten(tree, kept))
            return jax.tree.map(lambda result: result.squeeze(axis), results)

        return jax.vmap(on_slice, tuple(axes), axis)(*leaves)

    return mapped
