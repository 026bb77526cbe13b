"""Chooses an exact number of the best units from a table with a row for each layer.

A *tier* holds the k-th best unit of each layer of a stack, or one unit of a layer that
stands alone. Whole tiers are ranked, so the layers of a stack keep the same number.

Only values are sorted, as integers, which on a CPU is six times faster than `argsort`.
"""

import jax
import jax.numpy as jnp
import numpy as np

# Tiers are ranked by these classes first, and then by the mean of their values.
PADDING, REMOVED, OTHER, UNDER_FLOOR, BEST_OF_LAYER = np.arange(5, dtype="int32")


def best_in_table(
    values: jax.Array,
    used: jax.Array,
    floors: jax.Array,
    depth: int,
    wanted: jax.Array,
) -> jax.Array:
    """Returns, for each number in ``wanted``, a mask of so many units.

    Args:
        values: The worth of each unit. It is 0 for removed units and for padding.
        used: The number of units in each row. The rest of the row is padding.
        floors: The number of units that each row keeps before any other keeps more.
        depth: The number of consecutive rows in each stack.
        wanted: The numbers of units to choose, which are multiples of ``depth``.
    """
    rank = np.arange(values.shape[1], dtype="float32")[None]
    keys = values.view("int32")  # Floats of one sign are ordered like their bits.
    ranked = _descending(keys)
    stacks = ranked.view("float32").reshape(-1, depth, values.shape[1])
    means = stacks.mean(axis=1).repeat(depth, axis=0)
    classes = jnp.select(
        [rank == 0, rank >= used[:, None], means == 0, rank < floors[:, None]],
        [BEST_OF_LAYER, PADDING, REMOVED, UNDER_FLOOR],
        OTHER,
    )
    tiers = (classes << 28 | means.view("int32") >> 3).T.reshape(1, -1)
    ranked_tiers = _descending(tiers)

    def best(number: jax.Array) -> jax.Array:
        chosen = _largest(tiers, ranked_tiers, number[None]).reshape(-1, len(keys))
        return _largest(keys, ranked, chosen.sum(0, "int32"))

    return jax.vmap(best)(wanted)


def _descending(keys: jax.Array) -> jax.Array:
    return jnp.sort(keys, descending=True, stable=False)


def _largest(keys: jax.Array, ranked: jax.Array, counts: jax.Array) -> jax.Array:
    """Marks the ``counts`` largest keys of each row. The first of equal keys win."""
    level = jnp.take_along_axis(ranked, counts[:, None] - 1, axis=1)
    above, ties = keys > level, keys == level
    room = counts[:, None] - above.sum(axis=1, dtype="int32", keepdims=True)
    return above | (ties & (ties.cumsum(axis=1, dtype="int32") <= room))
