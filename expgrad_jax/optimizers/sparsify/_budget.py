"""Ranks whole units, and decides which of them stay, fade or go.

A *tier* holds the k-th best unit of each layer of a stack, or one unit of a layer that
stands alone. Whole tiers are ranked, so the layers of a stack keep the same number.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from expgrad_jax import _checks
from expgrad_jax.numerics._elementary import divide_or_zero
from expgrad_jax.optimizers.sparsify._clock import Clock, final_zeros, zeros_among
from expgrad_jax.optimizers.sparsify._share import FLOOR, score_factors

# A unit fades over this fraction of `steps`, so that the others can take over its work.
FADE = 0.1
# What fading leaves of a unit's weights, if the optimiser does not push back.
FADED = 0.03
# A score is a mean over about so many steps.
MEMORY = 10
# Tiers are ranked by these classes first, and then by the mean of their values.
PADDING, REMOVED, OTHER, UNDER_FLOOR, BEST_OF_LAYER = np.arange(5, dtype="int32")


class Tied(NamedTuple):
    """The units of one layer, or of a stack of layers that keep the same number.

    Attributes:
        labels: Pairs of a leaf's position and of the number of each entry's unit.
        depth: The number of layers.
        width: The number of units in each layer, or a bound on it if that is traced.
        used: The number of units in each layer.
    """

    labels: list[tuple[int, Any]]
    depth: int
    width: int
    used: Any

    @property
    def slots(self) -> int:
        """The length of a vector with a number for each unit."""
        return self.depth * self.width


class Budget:
    """One value of ``sparsity``, and the sites of one depth that share it.

    Its vectors have a number for each unit, site by site and layer by layer.
    """

    def __init__(self, sparsity: Any, sites: list[Tied]) -> None:
        self.sparsity, self.sites, self.depth = sparsity, sites, sites[0].depth
        self.slots = sum(site.slots for site in sites)
        self.layers = layers = self.depth * len(sites)
        self.tiers = sum(site.used for site in sites)
        if isinstance(sparsity, str) or _checks.concrete(sparsity) is None:
            return
        if _checks.concrete(total := self.depth * self.tiers) is None:
            return
        if (kept := total - self.depth * final_zeros(self.tiers, sparsity)) < layers:
            raise ValueError(
                f"`sparsity={sparsity}` would empty a layer, since it keeps "
                f"{kept} of the {total} units in {layers} layer(s). Lower it to at "
                f"most {math.floor(1000 * (1 - layers / total)) / 1000}."
            )

    def factors(self, squares: jax.Array, scores: Any, clock: Clock) -> jax.Array:
        """Returns 1 for each unit that stays, 0 if it goes, and between if it fades.

        Units are ranked by ``scores``. If there are none, or all are 0, they are ranked
        by their norms, whose ``squares`` are given.
        """
        in_use = squares != 0
        if isinstance(self.sparsity, str):  # It is "keep".
            return in_use.astype("float32")
        fade = FADE * clock.end.astype("float32")
        last_ranking = clock.count - (clock.count - clock.last_swap) % clock.interval
        now = last_ranking.astype("float32")
        progress = clock.unit_progress(jnp.stack([now, now + fade]))
        tiers = self.tiers - zeros_among(self.tiers, self.sparsity, progress)
        wanted = jnp.maximum(self.depth * tiers, self.layers)
        fades = (last_ranking == clock.count) & (wanted[1] < wanted[0])

        def ranked() -> jax.Array:
            stays, stays_longer = self._best(squares, scores, wanted)
            shrinkage = FADED ** jnp.minimum(clock.interval.astype("float32") / fade, 1)
            return jnp.where(stays, jnp.where(fades & ~stays_longer, shrinkage, 1), 0)

        # The number is also off after other weights were loaded, or `sparsity` changed.
        is_due = fades | (in_use.sum(dtype="int32") != wanted[0])
        return jax.lax.cond(is_due, ranked, lambda: in_use.astype("float32"))

    def _best(self, squares: jax.Array, scores: Any, wanted: jax.Array) -> jax.Array:
        """Returns, for each number in ``wanted``, a mask of so many units."""
        # The tables have a row for each layer, which is padded to the widest of them.
        depth = self.depth
        widths = np.array([site.width for site in self.sites]).repeat(depth)
        used = jnp.array([site.used for site in self.sites], "float32").repeat(depth)
        rows, columns = np.nonzero(np.arange(widths.max()) < widths[:, None])

        def table(vector: jax.Array) -> jax.Array:
            empty = jnp.zeros((len(widths), widths.max()), "float32")
            return empty.at[rows, columns].set(vector)

        norms = table(jnp.sqrt(squares))
        values = norms * score_factors(norms.sum(axis=1), used)[:, None]
        # Each layer keeps its floor before any other keeps more. That is only for
        # norms, which say less than scores about which layer can spare a unit.
        floors = FLOOR * (1 - jnp.float32(self.sparsity)) * used
        if scores is not None:
            values, floors = jnp.where(scores.any(), table(scores), values), 0 * used
        values = jnp.where(norms == 0, 0, jnp.maximum(values, 1e-30))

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

        return jax.vmap(best)(wanted)[:, rows, columns]


def _descending(keys: jax.Array) -> jax.Array:
    """On a CPU, sorting only values, as integers, is six times faster than argsort."""
    return jnp.sort(keys, descending=True, stable=False)


def _largest(keys: jax.Array, ranked: jax.Array, counts: jax.Array) -> jax.Array:
    """Marks the ``counts`` largest keys of each row. The first of equal keys win."""
    level = jnp.take_along_axis(ranked, counts[:, None] - 1, axis=1)
    above, ties = keys > level, keys == level
    room = counts[:, None] - above.sum(axis=1, dtype="int32", keepdims=True)
    return above | (ties & (ties.cumsum(axis=1, dtype="int32") <= room))


def scored(old: jax.Array, changes: jax.Array) -> jax.Array:
    """Adds a step to the running mean of each unit's squared change of the loss.

    Every step has the same total weight, so neither a spike nor the scale of the loss
    matters. An inner ``optax.apply_if_finite`` may skip a step with NaN in it.
    """
    squares = divide_or_zero(changes, abs(changes).max()) ** 2
    shares = divide_or_zero(squares, squares.sum())
    return jnp.where(jnp.isfinite(changes).all(), (1 - 1 / MEMORY) * old + shares, old)
