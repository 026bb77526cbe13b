"""Keeps the largest sizes of the whole tree, by one threshold."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from expgrad_jax import _checks
from expgrad_jax._trees import Leaves
from expgrad_jax.numerics._elementary import clip
from expgrad_jax.numerics._sharding import check_not_mapped
from expgrad_jax.numerics._threshold import find_integer_threshold
from expgrad_jax.structures._layout import Layout

# An exact count takes some ten passes, so the zeros are chosen anew only this often.
LONGEST_WAIT = 64
RAMP_SEARCHES = 50  # At least this many, in a ramp that has as many steps.


# For each leaf, its values in float32, and how many of them are in use.
Values = list[tuple[jax.Array, Any]]


class Clock(NamedTuple):
    """This update's number, the ramp's last, and how far the ramp has risen."""

    count: jax.Array  # type: ignore[assignment]
    end: Any
    progress: jax.Array


class Choice(NamedTuple):
    """For each leaf, which entries stay, and the threshold over each entry's size."""

    kept: Leaves
    ratios: Leaves
    threshold: jax.Array


@dataclasses.dataclass(frozen=True)
class Share:
    """A share of the sizes is 0."""

    sparsity: Any
    layout: Layout

    def check(self, names: list[str], leaves: Leaves) -> None:
        """Raises unless the sizes can be counted."""
        if sum(map(np.size, leaves)) >= 2**31:
            raise ValueError(
                "`mask` selects 2³¹ entries or more. Give parts of the model their own "
                "`sparsify`, with `optax.partition`."
            )

    def choose(
        self, dual: Leaves, params: Leaves, threshold: jax.Array, clock: Clock
    ) -> Choice:
        """Chooses anew when that is due, and else keeps the zeros of ``params``."""
        check_not_mapped(dual)
        wait = jnp.clip(clock.end // RAMP_SEARCHES, 1, LONGEST_WAIT)
        wait = jnp.where(clock.count > clock.end, LONGEST_WAIT, wait)
        due = (clock.end - clock.count) % wait == 0
        values = self._values(dual)
        none, count = jnp.zeros((), jnp.int32), self.layout.dimension(dual)
        wanted = count - self._zeros(count, clock.progress)
        level, start = jax.lax.cond(
            due, lambda: _search(values, wanted, threshold, due), lambda: (none, none)
        )
        chosen = self.layout.scatter(_above(values, level, start), dual)
        # Until the first choice, a zero of `params` is just a start.
        unpruned = clock.count <= (clock.end - 1) % wait
        kept = [
            jnp.where(due, new, (old != 0) | unpruned)
            for new, old in zip(chosen, params, strict=True)
        ]
        threshold = jnp.where(due, jnp.maximum(level, 0).view(jnp.float32), threshold)
        ratios = [threshold / clip(abs(x), threshold + 1e-37, None) for x, _ in values]
        return Choice(kept, self.layout.scatter(ratios, dual), threshold)

    def _zeros(self, count: Any, progress: jax.Array) -> jax.Array:
        share = _checks.concrete(self.sparsity)
        if share is None or isinstance(count, jax.Array):
            final = jnp.round(jnp.float32(self.sparsity) * jnp.float32(count))
            final = final.astype(jnp.int32)
        else:
            final = jnp.int32(round(float(share) * count))
        return final - (final.astype(jnp.float32) * (1 - progress)).astype(jnp.int32)

    def _values(self, dual: Leaves) -> Values:
        # XLA may skip the rounding of a narrow leaf for one reader, and not another.
        wide = [
            jax.lax.reduce_precision(z.astype("float32"), 8, jnp.finfo(z.dtype).nmant)
            if z.dtype.itemsize < 4
            else z.astype("float32")
            for z in dual
        ]
        rows = zip(self.layout.structures, wide, strict=True)
        return [(s.split(z)[0], s.count(z)) for s, z in rows]


def _search(
    values: Values, wanted: jax.Array, last: jax.Array, due: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Returns the arguments of `_above` that give the count exactly."""
    keys = _keys(values)
    top, end = jnp.int32(2**31 - 2), jnp.int32(sum(map(np.size, keys)))
    level, met = find_integer_threshold(
        lambda level: _count([key > level for key in keys]),
        wanted,
        top,
        last.view(jnp.int32),
        due,
    )

    def break_ties() -> jax.Array:
        def count_at(start: jax.Array) -> jax.Array:
            return _count(_above(values, level, start))

        return find_integer_threshold(count_at, wanted, end, end, due & ~met)[0]

    return level, jax.lax.cond(met, lambda: end, break_ties)


def _above(values: Values, level: jax.Array, start: jax.Array) -> Leaves:
    """Flags the sizes above a level, and those on it that come after ``start``."""
    keys = _keys(values)
    return [
        key > jnp.where(place > start, level - 1, level)
        for key, place in zip(keys, _places(keys), strict=True)
    ]


def _keys(values: Values) -> Leaves:
    """Returns integers in the order of the sizes. An unused slot is below all."""
    keys = [jnp.abs(x).view(jnp.int32) for x, _ in values]
    return [
        jnp.where(_places([key])[0] < used, key, -2)
        if isinstance(used, jax.Array)
        else key
        for key, (_, used) in zip(keys, values, strict=True)
    ]


def _count(flags: Leaves) -> jax.Array:
    return jnp.stack([flag.sum(dtype=jnp.int32) for flag in flags]).sum(dtype=jnp.int32)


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
