"""The ℓ2 norms of groups of entries as sizes."""

import abc
import dataclasses
import itertools
import math
import numbers
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from expgrad_jax import _checks
from expgrad_jax.numerics._elementary import divide_or_zero, root
from expgrad_jax.numerics._sharding import placed_like, whole
from expgrad_jax.regularisers.structures._structure import Entries, Rebuild
from expgrad_jax.units._units import Units, find_sites


class Groups(Entries, abc.ABC):
    """Groups of entries. A subclass defines them by `sum`, `max` and `scatter`."""

    entrywise: ClassVar[bool] = False

    @abc.abstractmethod
    def sum(self, array: jax.Array) -> jax.Array:
        """Returns the sum of each group."""

    @abc.abstractmethod
    def max(self, array: jax.Array) -> jax.Array:
        """Returns the largest entry of each group."""

    def split(self, leaf: jax.Array) -> tuple[jax.Array, Rebuild]:
        norms = self._norms(leaf)
        return norms, lambda new: leaf * self.scatter(divide_or_zero(new, norms), leaf)

    def gather(self, array: jax.Array) -> jax.Array:
        return self.max(array)

    def shared(self, array: jax.Array) -> jax.Array:
        largest = self.max(array)
        return jnp.where(largest == -self.max(-array), largest, jnp.nan)

    def check_weight(self, name: str, weight: Any, leaf: jax.Array) -> None:
        if any(_checks.concrete(x) is None for x in jax.tree.leaves((self, weight))):
            return
        # An axis along which neither the weights nor the labels change stays short.
        shapes = map(np.shape, jax.tree.leaves((self, weight)))
        shape = np.broadcast_shapes((1,) * np.ndim(leaf), *shapes)
        with jax.ensure_compile_time_eval():
            spread = np.broadcast_to(np.float32(weight), shape)
            differs = np.isnan(self.shared(jnp.asarray(spread))).any()
        if differs:
            raise ValueError(
                f"`{name}` differs within a group. Give all entries of a group one "
                "weight, or change `groups`."
            )

    @jax.jit  # So that leaves of one shape are traced once.
    def _norms(self, leaf: jax.Array) -> jax.Array:
        """Divides each group by its sum first, so that its squares stay in range."""
        unit = jax.lax.stop_gradient(self.sum(jnp.abs(leaf)))
        ratios = leaf * self.scatter(divide_or_zero(1, unit), leaf)
        return unit * root(self.sum(ratios * ratios))


@dataclasses.dataclass(frozen=True)
class Axis(Groups):
    """One group for each index of an axis."""

    _static: ClassVar[tuple[str, ...]] = ("axis", "joined")
    axis: int

    @property
    def indexing_axes(self) -> list[int]:
        """The axes whose indices name a group."""
        return [0, self.axis + 1] if self.joined else [self.axis]

    def count(self, leaf: jax.Array) -> int:
        return math.prod(leaf.shape[axis] for axis in self.indexing_axes)

    def sum(self, array: jax.Array) -> jax.Array:
        return array.sum(self._other_axes(array), keepdims=True)

    def max(self, array: jax.Array) -> jax.Array:
        return array.max(self._other_axes(array), keepdims=True)

    def scatter(self, values: jax.Array, leaf: jax.Array) -> jax.Array:
        return jnp.zeros_like(leaf, values.dtype) + values

    def _other_axes(self, array: jax.Array) -> tuple[int, ...]:
        return tuple(
            axis for axis in range(array.ndim) if axis not in self.indexing_axes
        )


@dataclasses.dataclass(frozen=True)
class Labels(Groups):
    """One group for each label.

    Attributes:
        index: Each entry's group, numbered from 0. It broadcasts to the leaf.
        groups: The number of groups.
        slots: The length of the array of norms. If the labels are traced, this is an
            upper bound on ``groups``, and the array is padded with zeros.
    """

    _static: ClassVar[tuple[str, ...]] = ("slots",)
    can_join: ClassVar[bool] = False
    index: Any
    groups: Any
    slots: int

    def count(self, leaf: jax.Array) -> Any:
        return self.groups

    def sum(self, array: jax.Array) -> jax.Array:
        return jax.ops.segment_sum(*self._segments(array, jnp.sum), self.slots)

    def max(self, array: jax.Array) -> jax.Array:
        largest = jax.ops.segment_max(*self._segments(array, jnp.max), self.slots)
        return jnp.where(jnp.isneginf(largest), 0, largest)

    def gather(self, array: jax.Array) -> jax.Array:
        # The caller divides by the result, so the padding must not be 0.
        used = jnp.arange(self.slots, dtype="int32") < self.groups
        return jnp.where(used, self.max(array), 1)

    def scatter(self, values: jax.Array, leaf: jax.Array) -> jax.Array:
        repeated = placed_like(jnp.broadcast_to(values[self.index], leaf.shape), leaf)
        return jnp.zeros_like(leaf, values.dtype) + repeated

    def _segments(self, array: jax.Array, reduce: Any) -> tuple[jax.Array, jax.Array]:
        """Reduces the axes along which the labels repeat, to avoid large copies."""
        lengths = (1,) * (array.ndim - self.index.ndim) + self.index.shape
        array = reduce(array, tuple(k for k, n in enumerate(lengths) if n == 1))
        return whole(array).ravel(), self.index.ravel()


@dataclasses.dataclass(frozen=True)
class Tied(Labels):
    """One leaf's slices of the groups of `Units`, whose norms `Layout` joins.

    The values form a row. Of the leaves of a ``site``, only the first keeps that row.
    """

    _static: ClassVar[tuple[str, ...]] = ("slots", "site")
    site: int

    def sum(self, array: jax.Array) -> jax.Array:
        return super().sum(array)[None]

    def max(self, array: jax.Array) -> jax.Array:
        return super().max(array)[None]

    def gather(self, array: jax.Array) -> jax.Array:
        return self.max(array)

    def scatter(self, values: jax.Array, leaf: jax.Array) -> jax.Array:
        return super().scatter(values[0], leaf)


def tied_structures(kinds: tuple[Units, ...], params: Any) -> dict[int, Entries]:
    """Returns the structure of each leaf that the `Units` name, by its position."""
    structures: dict[int, Entries] = {}
    for number, site in enumerate(itertools.chain(*find_sites(kinds, params))):
        for slices in site.slices:
            if slices.leaf in structures:
                raise ValueError(
                    f"`groups` puts each entry of `{slices.name}` in two groups, which "
                    "a group lasso cannot have. Leave one axis out, or use `sparsify`."
                )
            count = math.prod(site.shape)
            structures[slices.leaf] = Tied(site.labels(slices), count, count, number)
    return structures


def group_structure(groups: Any, leaf: jax.Array) -> Entries:
    """Returns the structure that one leaf of the option ``groups`` stands for."""
    shape = np.shape(leaf)
    if groups is None:
        return Entries()
    _check_groups(groups, shape)
    if not np.size(leaf):
        return Entries()
    if np.ndim(groups) == 0:
        if isinstance(groups, jax.core.Tracer):
            return _traced_axis(groups, shape)
        return Axis(int(groups) % len(shape))
    if isinstance(groups, jax.core.Tracer):
        _, index = jnp.unique(whole(groups), return_inverse=True, size=groups.size)
        index = index.reshape(groups.shape).astype("int32")
        return Labels(index, index.max() + 1, groups.size)
    groups = _without_repeats(np.asarray(groups))
    labels, inverse = np.unique(groups, return_inverse=True)
    return Labels(np.int32(inverse).reshape(groups.shape), len(labels), len(labels))


def _without_repeats(labels: np.ndarray) -> np.ndarray:
    """Shortens each axis along which no label changes."""
    for axis in range(labels.ndim):
        first = labels.take([0], axis)
        labels = first if (labels == first).all() else labels
    return labels


def _traced_axis(axis: jax.Array, shape: tuple[int, ...]) -> Labels:
    """Turns a traced axis, as `optax.inject_hyperparams` passes it, into labels."""
    axis = axis.astype("int32") % len(shape)
    indices = [jax.lax.broadcasted_iota("int32", shape, k) for k in range(len(shape))]
    count = jnp.asarray(shape, "int32")[axis]
    return Labels(jax.lax.select_n(axis, *indices), count, max(shape))


def _check_groups(groups: Any, shape: tuple[int, ...]) -> None:
    is_axis = isinstance(groups, numbers.Integral) and not isinstance(groups, bool)
    is_array = isinstance(groups, jax.Array | np.ndarray)
    if not (is_axis or (is_array and jnp.issubdtype(groups.dtype, jnp.integer))):
        got = f"dtype {groups.dtype}" if is_array else repr(groups)
        raise TypeError(
            f"`groups` must hold `None`, an axis or an integer array, but got {got}. "
            "Convert other labels with `np.unique(labels, return_inverse=True)[1]`."
        )
    if np.ndim(groups):
        _checks.check_broadcasts("groups", groups, shape)
        return
    axis = _checks.concrete(groups)
    if not -len(shape) <= (0 if axis is None else axis) < len(shape):
        raise ValueError(
            f"`groups` names an axis that a leaf of shape {shape} lacks. Give `groups` "
            "the structure of `params`, with `None` for that leaf."
        )
