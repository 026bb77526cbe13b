"""Finds an exact number of the best sizes among layers, with no sort.

A size's score is its ratio to the mean size of its layer, so that rescaling a layer
changes nothing. The best of each layer are safe whatever their scores.
"""

import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from expgrad_jax._trees import Leaves, select
from expgrad_jax.numerics._sharding import whole
from expgrad_jax.numerics._threshold import find_integer_threshold

FLOOR = 0.25  # Each layer keeps at least this part of what an even split would give it.
SMALL_LAYERS = 0.125  # Scores fall with this power of a layer's number of entries.
LARGEST = 0x7F7FFFFF  # The bits of the largest finite size.
TOP = 2**31 - 2  # Above the bits of every size.


class Sizes(NamedTuple):
    """The signed sizes of a leaf, of which the first ``used`` count."""

    values: jax.Array
    used: Any
    is_stack: bool

    @property
    def layers(self) -> int:
        """The number of layers in the leaf."""
        return self.values.shape[0] if self.is_stack else 1

    def in_use(self) -> Any:
        """Flags the slots that hold a size."""
        is_traced = isinstance(self.used, jax.Array)
        return _places([self.values])[0] < self.used if is_traced else True

    def sum_by_layer(self, array: jax.Array) -> jax.Array:
        """Returns a vector, with a sum for each layer."""
        axes = tuple(range(self.is_stack, array.ndim))
        dtype = "int32" if array.dtype == bool else array.dtype
        return whole(array.sum(axes, dtype)).reshape(self.layers)

    def bits(self, factors: jax.Array | None = None) -> jax.Array:
        """Returns integers in the order of the sizes. An unused slot is below all."""
        sizes = jnp.abs(self.values if factors is None else self.values * factors)
        return jnp.where(self.in_use(), sizes.view(jnp.int32), -2)


class Cut(NamedTuple):
    """Where the sizes are parted.

    Attributes:
        factors: For each layer, the score of a size of 1.
        floors: For each layer, the bits of the size above which all are safe.
        level: The bits of the score above which all are kept.
        start: The place after which those on that level are kept too.
    """

    factors: jax.Array
    floors: jax.Array
    level: jax.Array
    start: jax.Array

    @classmethod
    def none(cls, sizes: list[Sizes]) -> Self:
        """Returns a cut of the right types, for a step that makes none."""
        layers, zero = sum(s.layers for s in sizes), jnp.int32(0)
        return cls(jnp.ones(layers, "float32"), jnp.zeros(layers, "int32"), zero, zero)

    @property
    def threshold(self) -> jax.Array:
        """The level, as a score."""
        return jnp.clip(self.level, 0, LARGEST).view(jnp.float32)

    def keys(self, sizes: list[Sizes]) -> Leaves:
        """Returns integers in the order of merit."""
        factors, floors = _by_leaf(self.factors, sizes), _by_leaf(self.floors, sizes)
        return [
            jnp.where(s.bits() > floor, TOP, s.bits(factor))
            for s, factor, floor in zip(sizes, factors, floors, strict=True)
        ]

    def kept(self, sizes: list[Sizes]) -> Leaves:
        """Flags the sizes that stay."""
        keys = self.keys(sizes)
        return [
            key > jnp.where(place > self.start, self.level - 1, self.level)
            for key, place in zip(keys, _places(keys), strict=True)
        ]


def find_cut(
    sizes: list[Sizes], wanted: jax.Array, total: Any, guess: jax.Array, due: jax.Array
) -> Cut:
    """Returns the cut that keeps ``wanted`` of the ``total`` sizes.

    ``guess`` is the last threshold. Under `jax.vmap` a search that is not ``due`` runs
    too, and then ends at once.
    """
    lengths = jnp.concatenate(
        [jnp.full(s.layers, s.used // s.layers, "float32") for s in sizes]
    )
    safe = jnp.ceil(FLOOR * lengths * (wanted.astype("float32") / jnp.float32(total)))
    safe, top = safe.astype("int32"), jnp.int32(TOP)
    end = jnp.int32(sum(s.values.size for s in sizes))
    cut = Cut(_factors(sizes, lengths), jnp.full_like(safe, TOP), guess.view("i4"), end)

    def above(arrays: Leaves, levels: Leaves) -> jax.Array:
        rows = zip(sizes, arrays, levels, strict=True)
        return jnp.concatenate([s.sum_by_layer(x > level) for s, x, level in rows])

    def levelled(cut: Cut, active: jax.Array) -> tuple[Cut, jax.Array]:
        level, met = find_integer_threshold(
            lambda level: count([key > level for key in cut.keys(sizes)]),
            wanted,
            top,
            cut.level,
            active,
        )
        return cut._replace(level=level), met

    # Most often every layer has its floor anyway, and two searches are saved.
    cut, met = levelled(cut, due)
    is_short = due & jnp.any(above(cut.keys(sizes), [cut.level] * len(sizes)) < safe)
    floors, _ = find_integer_threshold(
        lambda levels: above([s.bits() for s in sizes], _by_leaf(levels, sizes)),
        safe,
        top,
        jnp.minimum((cut.threshold / cut.factors).view(jnp.int32), TOP),
        is_short,
    )
    floored = levelled(cut._replace(floors=floors), is_short)
    cut, met = select(is_short, floored, (cut, met))
    start, _ = find_integer_threshold(
        lambda start: count(cut._replace(start=start).kept(sizes)),
        wanted,
        end,
        end,
        due & ~met,
    )
    return cut._replace(start=start)


def count(flags: Leaves) -> jax.Array:
    """Counts the flags that are set."""
    return jnp.stack([flag.sum(dtype=jnp.int32) for flag in flags]).sum(dtype=jnp.int32)


def _factors(sizes: list[Sizes], lengths: jax.Array) -> jax.Array:
    """A size in a small layer carries more of its work, and so counts for more.

    The mean includes the groups that are gone. So a layer that has lost many defends
    the rest, even if its sizes are spread more widely than another's.
    """
    means = jnp.concatenate([s.sum_by_layer(abs(s.values)) for s in sizes]) / lengths
    return 1 / (lengths**SMALL_LAYERS * jnp.where(means > 1e-30, means, 1))


def _by_leaf(by_layer: jax.Array, sizes: list[Sizes]) -> Leaves:
    """Splits a value for each layer into arrays that broadcast to the leaves."""
    parts = jnp.split(by_layer, np.cumsum([s.layers for s in sizes])[:-1])
    return [
        part.reshape((s.layers, *[1] * (s.values.ndim - 1)) if s.is_stack else ())
        for part, s in zip(parts, sizes, strict=True)
    ]


def _places(arrays: Leaves) -> Leaves:
    """Numbers all entries, without a reshape that would gather a sharded leaf."""
    places, start = [], 0
    for array in arrays:
        place = jnp.full_like(array, start, jnp.int32)
        for axis in range(array.ndim):
            index = jax.lax.broadcasted_iota(jnp.int32, array.shape, axis)
            place += index * math.prod(array.shape[axis + 1 :])
        places.append(place)
        start += array.size
    return places
