"""Prunes a given fraction of the entries, across several layers and without sorting.

A *size* is the magnitude of an entry. Its *score* is its ratio to the mean size in its
layer, weighted to favour small layers, so rescaling a layer changes nothing. The
largest sizes of each layer are kept whatever their scores, so that no layer is emptied.

Non-negative floats have the same order as their bit patterns, so thresholds are found
by searching over integers.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from expgrad_jax._trees import Leaves, select
from expgrad_jax.numerics._sharding import check_not_mapped, whole
from expgrad_jax.numerics._threshold import find_integer_threshold
from expgrad_jax.optimizers.sparsify._clock import Clock, zeros_among
from expgrad_jax.optimizers.sparsify._leaves import Leaf
from expgrad_jax.regularisers.structures._layout import layout_of
from expgrad_jax.regularisers.structures._stacks import Stacks

# Each layer keeps at least this fraction of what it would keep if all layers had the
# same sparsity.
FLOOR = 0.25
# Scores are divided by the number of sizes in their layer, raised to this power.
LAYER_SIZE_EXPONENT = 0.125
# The bit pattern of the largest finite float32.
LARGEST = 0x7F7FFFFF
# An integer above the bit pattern of every size.
TOP = 2**31 - 2


class Sizes(NamedTuple):
    """The signed sizes of one leaf, or of a stack of layers.

    All sizes of the model are numbered consecutively, to break ties, and ``starts``
    holds the first number of each layer.
    """

    values: jax.Array
    is_stack: bool
    starts: np.ndarray

    def indices(self) -> jax.Array:
        """Returns the number of each size. A reshape would gather a sharded leaf."""
        shape = self.values.shape
        position = jnp.zeros_like(self.values, jnp.int32) + self.by_layer(self.starts)
        for axis in range(self.is_stack, len(shape)):
            index = jax.lax.broadcasted_iota(jnp.int32, shape, axis)
            position += index * math.prod(shape[axis + 1 :])
        return position

    def by_layer(self, vector: Any) -> Any:
        """Reshapes one value for each layer, so that it broadcasts to the sizes."""
        shape = (-1, *[1] * (self.values.ndim - 1)) if self.is_stack else ()
        return vector.reshape(shape)

    def sum_by_layer(self, array: jax.Array) -> jax.Array:
        """Returns a vector with the sum of ``array`` in each layer."""
        axes = tuple(range(self.is_stack, array.ndim))
        dtype = "int32" if array.dtype == bool else array.dtype
        return whole(array.sum(axes, dtype)).reshape(len(self.starts))

    def bits(self, factors: jax.Array | None = None) -> jax.Array:
        """Returns integers ordered like the sizes."""
        sizes = jnp.abs(self.values if factors is None else self.values * factors)
        return sizes.view(jnp.int32)


class Cut(NamedTuple):
    """The thresholds that separate the kept sizes from the pruned ones.

    Attributes:
        factors: For each layer, the factor that turns a size into a score.
        floors: For each layer, the bit pattern of the size above which everything is
            kept, whatever its score.
        level: The bit pattern of the score above which everything is kept.
        start: The tie-breaker. A score equal to ``level`` is kept if its index is above
            this one.
    """

    factors: jax.Array
    floors: jax.Array
    level: jax.Array
    start: jax.Array

    @property
    def threshold(self) -> jax.Array:
        """``level`` as a floating-point score."""
        return jnp.clip(self.level, 0, LARGEST).view(jnp.float32)

    def keys(self, sizes: list[Sizes]) -> Leaves:
        """Returns integers ordered like the scores, with protected sizes on top."""
        factors, floors = _by_leaf(self.factors, sizes), _by_leaf(self.floors, sizes)
        return [
            jnp.where(s.bits() > floor, TOP, s.bits(factor))
            for s, factor, floor in zip(sizes, factors, floors, strict=True)
        ]

    def kept(self, sizes: list[Sizes]) -> Leaves:
        """Returns a mask of the sizes that are kept."""
        return [
            key > jnp.where(s.indices() > self.start, self.level - 1, self.level)
            for key, s in zip(self.keys(sizes), sizes, strict=True)
        ]


class Share:
    """The rule for a numeric ``sparsity``."""

    def __init__(self, sparsity: Any, leaves: list[Leaf]) -> None:
        if sum(math.prod(leaf.shape) for leaf in leaves) >= 2**31:
            raise ValueError(
                "`mask` selects 2³¹ entries or more. Give parts of the model their own "
                "`sparsity`, in a dict."
            )
        self.sparsity, self.are_stacks = sparsity, [leaf.is_stack for leaf in leaves]

    def choose(
        self, dual: Leaves, threshold: jax.Array, clock: Clock
    ) -> tuple[Any, Leaves, jax.Array]:
        """Returns whether a search was due, the entries it keeps, and its threshold."""
        check_not_mapped(dual)
        total = sum(z.size for z in dual)
        wanted = total - zeros_among(total, self.sparsity, clock.progress)
        due = (clock.ramp_end - clock.count) % clock.interval == 0
        due |= clock.count == clock.end

        # A leaf that is a stack of layers already stays apart: no other has its key.
        kinds = [{k: None} if flag else None for k, flag in enumerate(self.are_stacks)]
        stacks = Stacks.of(layout_of(dual), dual, kinds)

        def count_is_off() -> jax.Array:
            return _count([z != 0 for z in stacks.join(dual)]) != wanted

        def search() -> Cut:
            return _find_cut(self._sizes(dual, stacks), wanted, threshold, due)

        # Once the zeros are fixed, they are chosen again only if their number is wrong,
        # as it is after `sparsity` has changed or other weights were loaded.
        due = jax.lax.cond(due & clock.settled, count_is_off, lambda: due)
        # The outputs of `lax.cond` are written to memory. The mask is large but cheap
        # to compute, so it is computed outside the branch.
        sizes = self._sizes(dual, stacks)
        layers, zero = sum(len(s.starts) for s in sizes), jnp.int32(0)
        blank = Cut(jnp.ones(layers, "float32"), jnp.zeros(layers, "int32"), zero, zero)
        cut = jax.lax.cond(due, search, lambda: blank)
        level = jnp.where(due, cut.threshold, threshold)
        return due, stacks.split(cut.kept(sizes)), level

    def _sizes(self, dual: Leaves, stacks: Stacks) -> list[Sizes]:
        lengths = np.array([z.size for z in dual], "int32")
        firsts, sizes = np.cumsum(lengths, dtype="int32") - lengths, []
        for members, z in zip(stacks.members, stacks.join(dual), strict=True):
            starts, is_stack = firsts[members], self.are_stacks[members[0]]
            if is_stack:
                starts = starts + np.arange(0, z.size, z.size // len(z), dtype="int32")
            # XLA may skip the rounding to a 16-bit dtype in one use of an array and not
            # in another. Rounding explicitly makes all uses agree.
            wide = z.astype("float32")
            if z.dtype.itemsize < 4:
                wide = jax.lax.reduce_precision(wide, 8, jnp.finfo(z.dtype).nmant)
            sizes.append(Sizes(wide, is_stack or len(members) > 1, starts))
        return sizes


def _find_cut(
    sizes: list[Sizes], wanted: jax.Array, guess: jax.Array, due: jax.Array
) -> Cut:
    """Returns the cut that keeps ``wanted`` of the sizes.

    ``guess`` is the previous threshold, from which the search starts. Under `jax.vmap`,
    this function runs even on steps where no search is ``due``, and then its loops end
    immediately.
    """
    top, end = jnp.int32(TOP), jnp.int32(sum(s.values.size for s in sizes))
    by_layer = [s.values.size // len(s.starts) for s in sizes for _ in s.starts]
    lengths, share = jnp.float32(by_layer), jnp.float32(wanted) / jnp.float32(end)
    min_kept = jnp.ceil(FLOOR * lengths * share).astype("int32")
    sums = jnp.concatenate([s.sum_by_layer(abs(s.values)) for s in sizes])
    factors = score_factors(sums, lengths)
    cut = Cut(factors, jnp.full_like(min_kept, TOP), guess.view("i4"), end)

    def above(arrays: Leaves, levels: Leaves) -> jax.Array:
        rows = zip(sizes, arrays, levels, strict=True)
        return jnp.concatenate([s.sum_by_layer(x > level) for s, x, level in rows])

    def with_level(cut: Cut, active: jax.Array) -> tuple[Cut, jax.Array]:
        level, met = find_integer_threshold(
            lambda level: _count([key > level for key in cut.keys(sizes)]),
            wanted,
            top,
            cut.level,
            active,
        )
        return cut._replace(level=level), met

    # Usually the global threshold already leaves every layer its minimum, and the next
    # two searches end immediately.
    cut, met = with_level(cut, due)
    kept = above(cut.keys(sizes), [cut.level] * len(sizes))
    is_short = due & jnp.any(kept < min_kept)
    floors, _ = find_integer_threshold(
        lambda levels: above([s.bits() for s in sizes], _by_leaf(levels, sizes)),
        min_kept,
        top,
        jnp.minimum((cut.threshold / cut.factors).view(jnp.int32), TOP),
        is_short,
    )
    floored = with_level(cut._replace(floors=floors), is_short)
    cut, met = select(is_short, floored, (cut, met))
    start, _ = find_integer_threshold(
        lambda start: _count(cut._replace(start=start).kept(sizes)),
        wanted,
        end,
        end,
        due & ~met,
    )
    return cut._replace(start=start)


def _count(flags: Leaves) -> jax.Array:
    return jnp.stack([flag.sum(dtype=jnp.int32) for flag in flags]).sum(dtype=jnp.int32)


def score_factors(sums: jax.Array, lengths: jax.Array) -> jax.Array:
    """Returns the factor that turns each layer's sizes into scores, given their sum.

    A weight in a small layer matters more to that layer's output, so it scores higher.
    """
    means = sums / lengths
    return 1 / (lengths**LAYER_SIZE_EXPONENT * jnp.where(means > 1e-30, means, 1))


def _by_leaf(by_layer: jax.Array, sizes: list[Sizes]) -> Leaves:
    """Splits a vector with one value per layer into arrays that broadcast to leaves."""
    parts = jnp.split(by_layer, np.cumsum([len(s.starts) for s in sizes])[:-1])
    return list(map(Sizes.by_layer, sizes, parts))
