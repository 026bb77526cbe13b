"""The second half of the rule of `ada_exp`: what a gradient adds to the sums.

An entry whose gradient is 0 keeps its sums, which is why a lazy learner may skip it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from expgrad_jax._trees import Leaves, largest, total
from expgrad_jax.numerics import _tally
from expgrad_jax.numerics._elementary import clip, divide_or_zero
from expgrad_jax.penalties._regulariser import Regulariser
from expgrad_jax.streams._sums import (
    COIN_LOSS,
    Sums,
    Totals,
    loss_scale,
    unit_and_guard,
)
from expgrad_jax.streams._weights import Reading, read
from expgrad_jax.structures._structure import Entries

SURPRISE = 10  # One gradient counts for at most so many units.
PULL = 1 / 2  # Between mirror descent, at 0, and following the leader, at 1.
GAIN_RATE = 1 / 2  # The longest step in the logarithm of the gain.
LOG_GAIN_LIMIT = 3
RECOIL_ROUNDS = 16  # The memory of the test for oscillation.
OSCILLATION = 1 / 4  # The share of motion that recoils. In pure noise it is about 0.
BRAKE = 1 / 8  # What an oscillating entry adds to its squares, in squared peaks.


class _Round(NamedTuple):
    """What all entries need to know of a round.

    Attributes:
        rate: The learning rate.
        top_rate: The largest so far, this one included.
        pace: The ratio of the two, by which the round is weighed.
        intensity: ``ρ``, the largest gradient, in its entry's unit.
        is_first: Whether no round has had a gradient yet.
        oscillates: Whether the last rounds overshot.
    """

    rate: jax.Array
    top_rate: jax.Array
    pace: jax.Array
    intensity: jax.Array
    is_first: jax.Array
    oscillates: jax.Array


class _Evidence(NamedTuple):
    """What entries tell the totals, each in units of the loss.

    Attributes:
        progress: ``g·(start - x)``.
        gain_slope: The objective's slope in the logarithm of the gain.
        recoil: The residual times the last move.
        motion: A bound on the size of ``recoil``.
    """

    progress: jax.Array
    gain_slope: jax.Array
    recoil: jax.Array
    motion: jax.Array


@jax.jit
def learn(
    sums: list[Sums],
    totals: Totals,
    owed: Regulariser,
    grads: Leaves,
    rate: jax.Array,
    value: jax.Array | None,
) -> tuple[list[Sums], Totals]:
    """Adds a round. ``value`` is the loss, if the caller has it."""
    if not grads:
        return sums, totals
    structures = owed.layout.structures
    grads = [jnp.where(rate == 0, 0 * g, g) for g in grads]
    sizes = owed.layout.sizes(grads)
    typical = jnp.maximum(totals.typical, _typical(sizes))
    activity = [
        divide_or_zero(size, jnp.maximum(size, unit_and_guard(s, leaf, typical)[0]))
        for s, leaf, size in zip(structures, sums, sizes, strict=True)
    ]
    top_rate = jnp.maximum(totals.top_rate, rate)
    now = _Round(
        rate=rate,
        top_rate=top_rate,
        pace=divide_or_zero(rate, top_rate),
        intensity=largest(activity),
        is_first=totals.typical == 0,
        oscillates=totals.recoil > OSCILLATION * totals.motion,
    )
    rows = zip(structures, sums, read(sums, totals, owed), grads, strict=True)
    learnt, by_leaf = zip(*(_add(*row, now) for row in rows), strict=True)
    evidence = _Evidence(*(total(list(field)) for field in zip(*by_leaf, strict=True)))

    rounds = totals.rounds + now.pace
    share = now.pace / rounds
    after = totals._replace(
        top_rate=top_rate,
        rounds=rounds,
        typical=typical,
        active=_towards(totals.active, total(activity), share),
        recoil=_towards(totals.recoil, evidence.recoil, 1 / RECOIL_ROUNDS),
        motion=_towards(totals.motion, evidence.motion, 1 / RECOIL_ROUNDS),
    )
    after = _tune_gain(after, now.pace * evidence.gain_slope)
    after = _measure_loss(after, evidence.progress, value, share)
    # A gradient that is not finite spoils the entries of its round, and no others.
    counts = (now.intensity > 0) & jnp.isfinite(after.active + after.gain_squares)
    return list(learnt), jax.tree.map(
        lambda new, old: jnp.where(counts, new, old), after, totals
    )


def _typical(sizes: Leaves) -> jax.Array:
    """A mean that, like the geometric one, few large sizes cannot rule.

    Unlike that one, it does not care whether a cancellation left 0 or nearly 0.
    """
    roots = [jnp.sqrt(size) for size in sizes]
    return divide_or_zero(total(roots), total([jnp.sqrt(root) for root in roots])) ** 4


def _add(
    structure: Entries, sums: Sums, reading: Reading, given: jax.Array, now: _Round
) -> tuple[Sums, _Evidence]:
    """Returns a leaf's new sums."""

    def by_entry(values: jax.Array) -> jax.Array:
        return structure.scatter(values, given)

    def size_of(array: jax.Array) -> jax.Array:
        return jnp.abs(structure.split(array)[0])

    given_size = size_of(given)
    limit = jnp.where(now.is_first, jnp.inf, SURPRISE * reading.unit)
    size = jnp.minimum(given_size, limit)
    gradient = given * by_entry(jnp.where(given_size > limit, limit / given_size, 1))
    peak, sightings, squares = _observe(structure, sums, given_size, now)

    # The residual is the gradient net of the penalties' mean push on each visit.
    seen = by_entry(size) > 0
    push = divide_or_zero(reading.absorbed, sums.visits * now.top_rate)
    residual = gradient + jnp.where(seen, push, 0)
    noise = jnp.minimum(divide_or_zero(size_of(residual), size), 1) ** 2
    own = noise * divide_or_zero(now.pace * size, peak) ** 2

    offset = reading.weights - sums.start
    move = jnp.where(seen, offset - sums.previous, 0)
    recoils = size_of(jnp.where(jnp.sign(move) == jnp.sign(residual), move, 0))
    brake = jnp.where(now.oscillates, BRAKE * divide_or_zero(recoils, size_of(move)), 0)

    # A wider spread pulls the weight back to its start. That helps against noise, but
    # elsewhere it would be a bias, so the dual grows to make up for it.
    added = jnp.sqrt(own + brake) * peak / reading.spread
    widening = jnp.where(now.is_first, 0, jnp.sqrt(1 + added**2) - 1)
    pull = jnp.where(brake > 0, 0, PULL * noise)
    kept = by_entry((1 - pull) * widening) * (sums.dual - reading.absorbed)
    dual = _tally.Tally(sums.dual, sums.dual_remainder)
    dual = _tally.add(dual, kept - now.rate * gradient)

    learnt = Sums(
        start=sums.start,
        previous=jnp.where(seen, offset, sums.previous),
        dual=dual.total,
        dual_remainder=dual.remainder,
        visits=sums.visits + jnp.where(seen, now.pace, 0),
        peak=jnp.where(seen, by_entry(peak), sums.peak),
        sightings=jnp.where(seen, by_entry(sightings), sums.sightings),
        squares=jnp.where(seen, by_entry(squares + own + brake), sums.squares),
    )
    step = by_entry(reading.step) * now.rate
    motion = move * divide_or_zero(move, step) + step * residual * residual
    return learnt, _Evidence(
        progress=-gradient * offset,
        gain_slope=residual * offset,
        recoil=residual * move,
        motion=jnp.where(move == 0, 0, motion / 2),
    )


def _observe(
    structure: Entries, sums: Sums, size: jax.Array, now: _Round
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Returns the new peak and sightings, and the old squares in the new peak."""
    before = structure.gather(sums.peak)
    # A well-fitted example makes all its gradients small, but not a new entry's unit.
    full = jnp.where(before == 0, divide_or_zero(size, now.intensity), size)
    peak = jnp.maximum(before, full)
    rescale = jnp.where(full > before, divide_or_zero(before, peak), 1)
    # Sightings that a new peak dwarfs told nothing of the unit.
    sightings = structure.gather(sums.sightings) * jnp.minimum(SURPRISE * rescale, 1)
    sightings += now.pace * divide_or_zero(full, peak)
    return peak, sightings, structure.gather(sums.squares) * rescale**2


def _tune_gain(totals: Totals, slope: jax.Array) -> Totals:
    """Takes one step of AdaGrad in the logarithm of the gain."""
    # Once the visits are too many to count, the slope is biased, and the gain stays.
    countable = totals.rounds < 1 / jnp.finfo(slope.dtype).eps
    slope = jnp.where(countable, slope, 0 * slope) / loss_scale(totals)
    squares = totals.gain_squares + slope**2
    log_gain = totals.log_gain - GAIN_RATE * slope / jnp.sqrt(1 + squares)
    return totals._replace(
        log_gain=clip(log_gain, -LOG_GAIN_LIMIT, LOG_GAIN_LIMIT), gain_squares=squares
    )


def _measure_loss(
    totals: Totals, progress: jax.Array, value: jax.Array | None, share: jax.Array
) -> Totals:
    """By convexity, ``loss(start) ≥ loss(x) + ⟨g, start - x⟩``, and ``loss(x) ≥ 0``."""
    known = 0 if value is None else jnp.where(jnp.isfinite(value), jnp.abs(value), 0)
    mean = _towards(totals.mean_loss, known + progress, share)
    scale = jnp.maximum(mean, COIN_LOSS) if value is None else mean
    # The upper limit keeps the weights finite under a loss that has no minimum.
    scale = jnp.minimum(scale, jnp.finfo(scale.dtype).max ** 0.7)
    return totals._replace(
        mean_loss=mean, loss_scale=jnp.maximum(totals.loss_scale, scale)
    )


def _towards(mean: jax.Array, sample: jax.Array, share: jax.Array | float) -> jax.Array:
    return mean + share * (sample - mean)
