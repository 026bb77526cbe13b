"""What `ada_exp` remembers, and the unit that it reads from that."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from expgrad_jax._trees import Leaves, PyTree, largest
from expgrad_jax.structures._structure import Entries

COIN_LOSS = math.log(2)  # The size of a loss whose value is not given.
GUARD = 1.5  # A new entry's unit, in typical gradients.
GUARD_SIGHTINGS = 4  # After about so many, an entry trusts its own unit.


class Sums(NamedTuple):
    """What each entry remembers. The entries of a group repeat the last four.

    Attributes:
        start: The parameter at ``init``, inside the box.
        previous: The parameter when it last had a gradient, less ``start``.
        dual: ``θ``, the sum of the negated gradients.
        dual_remainder: What rounding has left out of ``dual``.
        visits: The number of rounds in which it had a gradient.
        peak: ``S``, the largest gradient. The first is taken at full intensity.
        sightings: ``n``, the sum of those gradients, in peaks.
        squares: ``V/S²``, the sum of squared gradients, in squared peaks.
    """

    start: PyTree
    previous: PyTree
    dual: PyTree
    dual_remainder: PyTree
    visits: PyTree
    peak: PyTree
    sightings: PyTree
    squares: PyTree


class Totals(NamedTuple):
    """The numbers that all entries share.

    Attributes:
        reach: The largest starting weight, or infinity for a start at 0.
        top_rate: The largest learning rate so far.
        rounds: The rounds with a gradient, each weighed by its share of ``top_rate``.
        typical: The largest, over rounds, of a typical gradient's size.
        active: ``N``, the mean number of active entries.
        mean_loss: The mean of a lower bound on the loss at the start.
        loss_scale: ``L``, the size of the loss, or 0 before the first round.
        log_gain: The logarithm of a factor on all steps.
        gain_squares: The sum of the squared slopes of the loss in ``log_gain``.
        recoil: How hard the gradients have lately opposed the moves before them.
        motion: The most that ``recoil`` could have been.
    """

    reach: jax.Array
    top_rate: jax.Array
    rounds: jax.Array
    typical: jax.Array
    active: jax.Array
    mean_loss: jax.Array
    loss_scale: jax.Array
    log_gain: jax.Array
    gain_squares: jax.Array
    recoil: jax.Array
    motion: jax.Array


def begin(start: Leaves, dtype: jnp.dtype) -> tuple[list[Sums], Totals]:
    """Returns the sums and totals before the first round."""
    sums = [Sums(x, *(jnp.zeros_like(x) for _ in Sums._fields[1:])) for x in start]
    reach = largest([jnp.abs(x) for x in start]).astype(dtype)
    zeros = (jnp.zeros((), dtype) for _ in Totals._fields[1:])
    return sums, Totals(jnp.where(reach > 0, reach, jnp.inf), *zeros)


def unit_and_guard(
    structure: Entries, sums: Sums, typical: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Returns each size's unit, and the guard that stands in for it at first.

    A few gradients may all be tiny by chance, and would make the weight huge.
    """
    maturity = structure.gather(sums.sightings) / GUARD_SIGHTINGS
    guard = GUARD * typical * jnp.exp(-(maturity**4))
    return jnp.maximum(structure.gather(sums.peak), guard), guard


def loss_scale(totals: Totals) -> jax.Array:
    """Returns ``L``."""
    return jnp.where(totals.loss_scale > 0, totals.loss_scale, COIN_LOSS)
