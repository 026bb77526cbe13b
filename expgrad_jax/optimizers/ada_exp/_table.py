"""Reads and writes rows of a table, at a cost that does not depend on its length."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp

from expgrad_jax._trees import PyTree, like
from expgrad_jax.numerics._elementary import FIBONACCI, stored
from expgrad_jax.numerics._sharding import replicated_result, result_like, whole
from expgrad_jax.optimizers.ada_exp._rule import Sums

FEW_IDS = 128  # Up to here, comparing all pairs is quicker than hashing.
BUCKETS_PER_ID = 8
# A leaf's entry in a state's `tables`, and its entry in `row_tables`.
Packed = tuple[jax.Array, jax.Array | None]


def inside(ids: jax.Array, length: int) -> jax.Array:
    """Returns flat 32-bit ids, with ``length`` for those that name no row."""
    ids = whole(ids).ravel()
    last = min(length - 1, jnp.iinfo(ids.dtype).max)
    return jnp.where((ids >= 0) & (ids <= last), ids.astype("int32"), length)


def take(table: jax.Array, rows: jax.Array) -> jax.Array:
    """Returns rows. Past the table's end, that is its last row."""
    return table.at[rows.astype("uint32")].get(mode="clip", **replicated_result(table))


def put(table: jax.Array, rows: jax.Array, values: jax.Array) -> jax.Array:
    """Replaces rows, and skips those past the table's end."""
    return table.at[rows].set(values, mode="drop", **result_like(table))


def pack(sums: Sums) -> Packed:
    """Joins a leaf's sums of one shape, so that few lookups find all of a row's."""
    fields = [field for field in sums if field is not None]
    if sums.scale.shape == sums.start.shape:
        return jnp.stack(fields, -1), None
    return jnp.stack(fields[:3], -1), jnp.stack(fields[3:], -1)


def unpack(packed: Packed) -> Sums:
    """Undoes `pack`. Storing the fields makes them contiguous, and so vectorised."""
    tables = [table for table in packed if table is not None]
    fields = [stored(x) for table in tables for x in jnp.unstack(table, axis=-1)]
    return Sums(*fields, *[None] * (len(Sums._fields) - len(fields)))


def as_trees(tree: PyTree, packed: Sequence[Packed]) -> tuple[PyTree, PyTree]:
    """Returns a state's ``tables`` and ``row_tables``."""
    return like(tree, [p[0] for p in packed]), like(tree, [p[1] for p in packed])


@jax.jit
def merge_repeats(rows: jax.Array, values: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Adds up each row's values at its first place, and says which are first."""
    first = _first_places(rows)
    merged = jnp.zeros_like(values).at[first].add(values, mode="promise_in_bounds")
    return merged, first == jnp.arange(rows.size, dtype="int32")


def _first_places(rows: jax.Array) -> jax.Array:
    """Returns where each row is first named. Sorting would cost more than the step."""
    count = rows.size
    places = jnp.arange(count, dtype="int32")
    if count <= FEW_IDS:
        same = rows[:, None] == rows[None, :]
        return jnp.where(same, places[None, :], count).min(1, initial=count)
    bits = (BUCKETS_PER_ID * count - 1).bit_length()

    def settle(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        """Settles the first row of each bucket. The others are hashed anew."""
        first, hashes = carry
        hashes = (hashes ^ (hashes >> 15)) * FIBONACCI
        is_open = first == count
        buckets = hashes >> (32 - bits)
        slots = jnp.full(2**bits, count, "int32").at[buckets]
        heads = slots.min(jnp.where(is_open, places, count), mode="promise_in_bounds")
        head = take(heads, buckets)
        return jnp.where(is_open & (take(rows, head) == rows), head, first), hashes

    start = jnp.full_like(places, count), rows.astype("uint32")
    return jax.lax.while_loop(lambda c: jnp.any(c[0] == count), settle, start)[0]
