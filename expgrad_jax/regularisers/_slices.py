"""The option ``axis``, by which a constraint holds for each row or other slice."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from expgrad_jax._trees import Leaves
from expgrad_jax.kernels._geometry import Geometry
from expgrad_jax.kernels._net import Net, Solved
from expgrad_jax.numerics._sharding import with_automatic_axes
from expgrad_jax.numerics._threshold import Problem, find_thresholds, mapped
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


def bound_sums(bounds: list[np.ndarray], leaves: Leaves, axes: Axes) -> list[Any]:
    """Like `sums`, for bounds that broadcast to the leaves. It makes no large array."""
    return sums(list(map(np.broadcast_to, bounds, map(np.shape, leaves))), axes)


def each(ball: Any, geometry: Geometry, block: Block, values: Leaves) -> Solved:
    """Returns the primal and the dual values from the prox of each slice."""
    rows = zip(block.layout.structures, values, strict=True)
    axes = [_others(z, ball.axis, structure.joined) for structure, z in rows]
    own = [k for k, z in enumerate(values) if z.size]

    def solve(ball: Any, geometry: Geometry, nets: list[Net], values: Leaves) -> Solved:
        def pose(net: Net, z: jax.Array) -> Problem:
            # A metric that is the same for the whole slice would only slow the search.
            net = net._replace(metric=None) if np.size(net.metric) == 1 else net
            return ball._problem(geometry, [z], [net])

        problems = [
            mapped(pose, len(axes[k]))(*_slices_first((nets[k], values[k]), axes[k]))
            for k in own
        ]
        # The state has room for one warm start, so these searches start cold.
        roots = find_thresholds(ball._norm_at, problems, None) if own else []
        primal, dual = list(values), list(values)
        for k, problem, root in zip(own, problems, roots, strict=True):
            front, problem = range(len(axes[k])), problem._replace(z=root.z)
            solved = mapped(ball._at, len(front))(problem, root.threshold)
            primal[k], dual[k] = (jnp.moveaxis(x, front, axes[k]) for (x,) in solved)
        return primal, dual

    # JAX cannot map the loop of a search over an explicitly sharded axis.
    sharded = with_automatic_axes(solve, (values, values))
    return sharded(ball, geometry, block.nets, values)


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


def _slices_first(pair: tuple[Net, jax.Array], axes: Any) -> tuple[Net, jax.Array]:
    """Moves the axes that index the slices to the front, and gives them to the net."""
    lengths = tuple(pair[1].shape[axis] for axis in axes)

    def moved(array: jax.Array) -> jax.Array:
        array = jnp.moveaxis(array, axes, range(len(axes))) if array.ndim else array
        return jnp.broadcast_to(array, lengths + array.shape[len(axes) :])

    return jax.tree.map(moved, pair)
