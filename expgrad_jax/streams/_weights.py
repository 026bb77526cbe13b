"""The first half of the rule of `ada_exp`: the weights, as a function of the sums."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from expgrad_jax._trees import Leaves
from expgrad_jax.geometries._euclidean import Euclidean
from expgrad_jax.geometries._exponentiated import Entropic
from expgrad_jax.numerics._elementary import clip
from expgrad_jax.penalties._regulariser import Regulariser
from expgrad_jax.streams._sums import Sums, Totals, loss_scale, unit_and_guard

CROWDING = 0.9  # Below 1, since the moves of many active entries partly cancel.
GROWTH = 1 / 3  # The exponent, for each standard deviation of evidence.
STEEPEST = 2 / 3  # Where growth turns linear, in losses for each unit and deviation.
GUARD_SPREAD = 1 / 8  # The share of the guard that counts as noise.


class Reading(NamedTuple):
    """One leaf's weights, and how they came about.

    Attributes:
        weights: ``x``.
        absorbed: The part of the dual that penalties and bounds took.
        unit: ``u``, for each size.
        spread: ``σ``, for each size.
        step: ``η``, for each size.
    """

    weights: jax.Array
    absorbed: jax.Array
    unit: jax.Array
    spread: jax.Array
    step: jax.Array


@jax.jit
def weights(sums: list[Sums], totals: Totals, owed: Regulariser) -> Leaves:
    """Returns the parameters. ``owed`` sums the penalties of all rounds so far."""
    return [reading.weights for reading in read(sums, totals, owed)]


def read(sums: list[Sums], totals: Totals, owed: Regulariser) -> list[Reading]:
    """Steps from the start along the dual, and applies the prox of all penalties."""
    structures, steps, points, scales = owed.layout.structures, [], [], []
    evidence = owed.layout.sizes([leaf.dual for leaf in sums])
    typical = jnp.where(totals.typical > 0, totals.typical, 1)
    rows = zip(structures, owed.net.terms, sums, evidence, strict=True)
    for structure, terms, leaf, size in rows:
        unit, guard = unit_and_guard(structure, leaf, typical)
        own = structure.gather(leaf.squares) * (structure.gather(leaf.peak) / unit) ** 2
        noise = own + (GUARD_SPREAD * guard / unit) ** 2
        spread = unit * jnp.sqrt(noise + jnp.finfo(unit.dtype).tiny ** 0.5)
        excess = size if terms.l1 is None else size - terms.l1
        step = _step(excess, unit, spread, totals)
        points.append(leaf.start + structure.scatter(step, leaf.dual) * leaf.dual)
        steps.append(step)
        scales.append((unit, spread))
    solved = owed.in_steps(steps).prox(Euclidean(), points).primal
    return [
        Reading(x, (point - x) / structure.scatter(step, x), *scale, step)
        for structure, x, point, step, scale in zip(
            structures, solved, points, steps, scales, strict=True
        )
    ]


def _step(
    excess: jax.Array, unit: jax.Array, spread: jax.Array, totals: Totals
) -> jax.Array:
    """Returns the step at which ``excess`` moves a weight by ``β·expm1(exponent)``."""
    natural = loss_scale(totals) / unit
    beta = natural * (jnp.exp(totals.log_gain) / (2 * (1 + totals.active) ** CROWDING))
    growth = GROWTH * jnp.sqrt(jnp.log(2 + totals.active))
    first = jnp.minimum(beta, totals.reach) * growth
    info = jnp.finfo(unit.dtype)
    exponent = clip(growth * excess / spread, info.eps, None)
    slope = first * (Entropic.grow(exponent) / exponent)
    slope = jnp.minimum(slope, jnp.maximum(first, STEEPEST * natural))
    return clip(slope / spread, info.tiny, info.max)
