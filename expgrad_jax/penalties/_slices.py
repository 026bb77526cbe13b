"""A constraint that holds for each slice of each leaf, such as each row, by itself."""

import dataclasses
import numbers
from collections.abc import Callable, Collection
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from expgrad_jax._trees import Leaves
from expgrad_jax.numerics._sharding import with_automatic_axes
from expgrad_jax.numerics._threshold import WarmStart
from expgrad_jax.regularisers._elastic_net import ElasticNet, Solution
from expgrad_jax.regularisers._penalty import Axes, Box, Penalty, Spread
from expgrad_jax.regularisers.geometries._geometry import Geometry
from expgrad_jax.regularisers.structures._groups import Axis


def along(constraint: Penalty, axis: int | tuple[int, ...] | None) -> Penalty:
    """Applies a constraint to each slice that a sum over ``axis`` would add up."""
    if axis is None:
        return constraint
    axes = axis if isinstance(axis, tuple) else (axis,)
    if not all(isinstance(k, numbers.Integral) and type(k) is not bool for k in axes):
        raise TypeError(
            f"`axis` must be `None`, an integer or a tuple of integers, not {axis!r}."
        )
    return _BySlice(constraint, tuple(map(int, axes)))


@dataclasses.dataclass(frozen=True)
class _BySlice(Penalty):
    _static: ClassVar[tuple[str, ...]] = ("axes",)
    _searches: ClassVar[bool] = True
    _couples_leaves: ClassVar[bool] = False
    constraint: Penalty
    axes: tuple[int, ...]

    @property
    def _is_curved(self) -> bool:  # type: ignore[override]
        return self.constraint._is_curved

    def _check_beside(self, options: Collection[str]) -> None:
        self.constraint._check_beside(options)

    def _check_box(self, boxes: list[Box], axes: Axes = None) -> None:
        for box in boxes:
            self.constraint._check_box([box], self.axes)

    def _adapt(self, geometry: Geometry) -> Geometry:
        return self.constraint._adapt(geometry)

    def _check_leaves(self, net: ElasticNet, leaves: Leaves) -> None:
        for structure, leaf in zip(net.layout.structures, leaves, strict=True):
            others = self._other_axes(leaf)
            is_group = isinstance(structure, Axis) and others == structure.indexing_axes
            if others and not (structure.entrywise or is_group):
                raise ValueError(
                    "The `axis` of `penalty` cuts through a group of `groups`, or a "
                    "matrix of `spectral`. Make each slice one group, as `axis=1` "
                    "with `groups=0` does, or leave one of the options out."
                )

    def _bind(
        self, net: ElasticNet, spread: Spread, dtype: jnp.dtype
    ) -> tuple[ElasticNet, Penalty]:
        net, constraint = self.constraint._bind(net, spread, dtype)
        return net, self._with(constraint=constraint)

    def _contains(self, net: ElasticNet, x: Leaves) -> jax.Array:
        tests = self._map(self.constraint._contains, net, x)
        return jnp.stack([jnp.ones((), bool), *map(jnp.all, tests)]).all()

    def _beyond_ball(self, net: ElasticNet, x: Leaves) -> Leaves:
        return [leaf for (leaf,) in self._map(self.constraint._beyond_ball, net, x)]

    def _centred(self, leaves: Leaves) -> Leaves:
        def centred(leaf: jax.Array) -> jax.Array:
            return self.constraint._centred([leaf])[0]

        return [self._over_slices(centred, leaf)(leaf) for leaf in leaves]

    @jax.jit
    def _prox(
        self,
        net: ElasticNet,
        geometry: Geometry,
        z: Leaves,
        step: Any,
        guess: WarmStart | None,
    ) -> Solution:
        def of_slice(part: ElasticNet, x: jax.Array) -> tuple[jax.Array, jax.Array]:
            # A metric that is the same for the whole slice would only slow the search.
            if np.size(part.terms[0].metric) == 1:
                part = part._with(terms=[part.terms[0]._replace(metric=None)])
            # The state has room for one warm start, so these searches start cold.
            solution = self.constraint._prox(part, geometry, [x], step, None)
            return solution.primal[0], solution.dual[0]

        def of_leaf(part: ElasticNet, x: jax.Array) -> tuple[jax.Array, jax.Array]:
            mapped = self._over_slices(of_slice, x, part.layout.structures[0].joined)
            # JAX cannot map the loop of a search over an explicitly sharded axis.
            return with_automatic_axes(mapped, x)(part, x) if x.size else (x, x)

        pairs = list(map(of_leaf, net.by_leaf(), z))
        primal, dual = ([pair[k] for pair in pairs] for k in range(2))
        return Solution(primal, dual, net.layout.split(primal)[0], guess)

    def _map(
        self, function: Callable[[ElasticNet, Leaves], Any], net: ElasticNet, x: Leaves
    ) -> list[Any]:
        """Returns, for each leaf, the results of ``function`` on its slices."""
        return [
            self._over_slices(function, leaf, s.joined)(part, [leaf])
            for part, s, leaf in zip(
                net.by_leaf(), net.layout.structures, x, strict=True
            )
        ]

    def _over_slices(
        self, function: Callable[..., Any], leaf: jax.Array, joined: bool = False
    ) -> Callable[..., Any]:
        for axis in self._other_axes(leaf, joined):
            if leaf.shape[axis] > 1:
                function = _over_axis(function, axis, leaf.ndim)
        return function

    def _other_axes(self, leaf: jax.Array, joined: bool = False) -> list[int]:
        """Returns the axes that index the slices."""
        ndim = np.ndim(leaf) - joined
        summed = {k % ndim + joined for k in self.axes if -ndim <= k < ndim}
        if len(summed) < len(self.axes):
            raise ValueError(
                f"The `axis` of `penalty` is {self.axes}, which does not fit a leaf of "
                f"shape {np.shape(leaf)}. Leave that leaf out, with the `mask` of "
                "`proximal` or with `optax.partition`."
            )
        return [k for k in range(ndim + joined) if k not in summed and np.size(leaf)]


def _over_axis(
    function: Callable[..., Any], axis: int, ndim: int
) -> Callable[..., Any]:
    """Like `jax.vmap`, but the axis stays with length 1, and arguments broadcast."""

    def mapped(*arguments: Any) -> Any:
        leaves, tree = jax.tree.flatten(arguments)
        axes = [axis if np.ndim(x) and x.shape[axis] > 1 else None for x in leaves]

        def on_slice(*parts: jax.Array) -> Any:
            rows = zip(parts, axes, strict=True)
            kept = [x if k is None else jnp.expand_dims(x, k) for x, k in rows]
            return jax.tree.map(squeezed, function(*jax.tree.unflatten(tree, kept)))

        return jax.vmap(on_slice, tuple(axes), axis)(*leaves)

    def squeezed(result: jax.Array) -> jax.Array:
        return result.reshape(result.shape or (1,) * ndim).squeeze(axis)

    return mapped
