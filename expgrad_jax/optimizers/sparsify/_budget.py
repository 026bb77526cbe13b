"""Ranks whole units, and decides which of them stay, fade or go."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from expgrad_jax import _checks
from expgrad_jax.numerics._elementary import divide_or_zero
from expgrad_jax.optimizers.sparsify._clock import Clock, final_zeros, zeros_among
from expgrad_jax.optimizers.sparsify._ranking import FLOOR, score_factors
from expgrad_jax.optimizers.sparsify._tiers import best_in_table

# A unit fades over this fraction of `steps`, so that the others can take over its work.
FADE = 0.1
# What fading leaves of a unit's weights, if the optimiser does not push back.
FADED = 0.03
# A score is a mean over about so many steps.
MEMORY = 10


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


@dataclasses.dataclass(frozen=True)
class Budget:
    """One value of ``sparsity``, and the sites of one depth that share it.

    Its vectors have a number for each unit, site by site and layer by layer.
    """

    sparsity: Any
    sites: list[Tied]

    def __post_init__(self) -> None:
        if self._keeps or any(
            _checks.concrete(x) is None for x in (self.sparsity, self._total)
        ):
            return
        total, layers, step = self._total, self._layers, self._depth
        if (kept := total - step * final_zeros(total // step, self.sparsity)) < layers:
            raise ValueError(
                f"`sparsity={self.sparsity}` would empty a layer, since it keeps "
                f"{kept} of the {total} units in {layers} layer(s). Lower it to at "
                f"most {math.floor(1000 * (1 - layers / total)) / 1000}."
            )

    @property
    def slots(self) -> int:
        """The length of a vector with a number for each unit."""
        return sum(site.slots for site in self.sites)

    def factors(self, squares: jax.Array, scores: Any, clock: Clock) -> jax.Array:
        """Returns 1 for each unit that stays, 0 if it goes, and between if it fades.

        Units are ranked by ``scores``. If there are none, or all are 0, they are ranked
        by their norms, whose ``squares`` are given.
        """
        in_use = squares != 0
        if self._keeps:
            return in_use.astype("float32")
        fade = FADE * clock.end.astype("float32")
        last_ranking = clock.count - (clock.count - clock.last_swap) % clock.interval
        now = last_ranking.astype("float32")
        wanted = self._wanted(clock.unit_progress(jnp.stack([now, now + fade])))
        fades = (last_ranking == clock.count) & (wanted[1] < wanted[0])

        def ranked() -> jax.Array:
            stays, stays_longer = self._best(squares, scores, wanted)
            shrinkage = FADED ** jnp.minimum(clock.interval.astype("float32") / fade, 1)
            return jnp.where(stays, jnp.where(fades & ~stays_longer, shrinkage, 1), 0)

        # The number is also off after other weights were loaded, or `sparsity` changed.
        is_due = fades | (in_use.sum(dtype="int32") != wanted[0])
        return jax.lax.cond(is_due, ranked, lambda: in_use.astype("float32"))

    @property
    def _keeps(self) -> bool:
        return isinstance(self.sparsity, str)

    @property
    def _total(self) -> Any:
        return sum(site.depth * site.used for site in self.sites)

    @property
    def _layers(self) -> int:
        return sum(site.depth for site in self.sites)

    @property
    def _depth(self) -> int:
        """The number of layers in each site, and so of the units that go at a time."""
        return self.sites[0].depth

    def _wanted(self, progress: jax.Array) -> jax.Array:
        zeros = zeros_among(self._total // self._depth, self.sparsity, progress)
        return jnp.maximum(self._total - self._depth * zeros, self._layers)

    def _best(self, squares: jax.Array, scores: Any, wanted: jax.Array) -> jax.Array:
        """Returns, for each number in ``wanted``, a mask of so many units."""
        # The tables have a row for each layer, which is padded to the widest of them.
        depth = self._depth
        widths = np.array([site.width for site in self.sites]).repeat(depth)
        used = jnp.array([site.used for site in self.sites], "float32").repeat(depth)
        rows, columns = np.nonzero(np.arange(widths.max()) < widths[:, None])

        def table(vector: jax.Array) -> jax.Array:
            empty = jnp.zeros((len(widths), widths.max()), "float32")
            return empty.at[rows, columns].set(vector)

        norms = table(jnp.sqrt(squares))
        values = norms * score_factors(norms.sum(axis=1), used)[:, None]
        # Norms say less than scores about which layer can spare a unit.
        floors = FLOOR * (1 - jnp.float32(self.sparsity)) * used
        if scores is not None:
            values, floors = jnp.where(scores.any(), table(scores), values), 0 * used
        values = jnp.where(norms == 0, 0, jnp.maximum(values, 1e-30))
        return best_in_table(values, used, floors, depth, wanted)[:, rows, columns]


def scored(old: jax.Array, changes: jax.Array) -> jax.Array:
    """Adds a step to the running mean of each unit's squared change of the loss.

    Every step has the same total weight, so neither a spike nor the scale of the loss
    matters. An inner ``optax.apply_if_finite`` may skip a step with NaN in it.
    """
    squares = divide_or_zero(changes, abs(changes).max()) ** 2
    shares = divide_or_zero(squares, squares.sum())
    return jnp.where(jnp.isfinite(changes).all(), (1 - 1 / MEMORY) * old + shares, old)
