"""The update rule of `ada_exp` and `lazy_ada_exp`.

Each entry sums its gradients, ``θ = −Σ g`` and ``V = Σ g²``. Each row keeps the scale
``S`` of its gradients. A row is an index along a leaf's first axis. After ``t`` steps::

    σ² = V + U²·exp(−V / (30·S²))           the noise in θ
    z  = max(|θ| − t·l1, 0) / σ             the evidence, in standard deviations
    a  = γ₁·L / (U·(1 + N)) · expm1(c·z)/c  the exponentiated map, with c = 1.25
    b  = γ₂·L / (S·(1 + M)) · z             a cap, for rows with large gradients
    η  = a·b / (a + b) / (z·σ)              the step size
    x  = prox(start + η·θ)                  for η·t times the penalty, within the box

From a start at 0 with no ``l2`` or box, that is ``x = sgn(θ)·a·b / (a + b)``. `Totals`
describes ``U``, ``L``, ``N``, ``M`` and the gains ``γ``.

The weights depend on the sums alone, and a gradient of 0 does not change a row's sums.
That is why the lazy learner can skip the rows that a batch does not name.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from expgrad_jax._trees import Leaves, select, total
from expgrad_jax.numerics._elementary import (
    clip,
    divide_or_zero,
    fast_expm1,
    nan_unless_finite,
    ramp,
    with_sign,
)
from expgrad_jax.numerics._quartile import lower_quartile
from expgrad_jax.regularisers._elastic_net import ElasticNet, Terms
from expgrad_jax.regularisers.structures._structure import Entries

LOG_LOSS = math.log(2)  # Stands for `L` when the caller passes no loss.
FLOOR_GRADIENTS = 30  # The floor of the noise fades over about so many gradients.
CLIP = 3  # One gradient counts for at most so many times `max(S, U)`.
GROWTH = 1.25  # The exponent of the map, for each standard deviation of evidence.
COLD_GAIN = 0.2
WARM_GAIN = 0.01  # A start other than 0 may be a fitted model, which must not be lost.
GAIN_RATE = 0.7  # AdaGrad's learning rate for the logarithms of the gains,
GAIN_EPSILON = 0.025  # and the number that it adds to the sum of squared slopes.
LOG_GAIN_LIMIT = 30  # Keeps the weights finite under a loss that has no minimum.


class Sums(NamedTuple):
    """What the rule keeps for one leaf.

    Attributes:
        start: The parameters at ``init``, moved into the box.
        dual: ``θ``.
        noise: ``√V``. The square would overflow for large gradients.
        scale: ``S``, one for each row: the mean of ``|g|``, weighted by ``g²``. It is
            close to the largest gradient, but one outlier barely moves it.
        last_seen: The last step at which each row had a gradient, or ``None`` for a
            leaf with no penalty.
    """

    start: Any
    dual: Any
    noise: Any
    scale: Any
    last_seen: Any


class Gain(NamedTuple):
    """The logarithm of a gain, and the sum of the objective's squared slopes in it."""

    log: jax.Array
    squares: jax.Array


class Totals(NamedTuple):
    """The numbers that all leaves share.

    Attributes:
        unit: ``U``, the lower quartile of the rows' first gradients, or 0 before them.
        loss_scale: ``L``, the first loss.
        active: ``N``, the mean number of entries that have a gradient in a step. Each
            counts as its share of the largest gradient in its row.
        large: ``M``, the mean of ``Σ |g| / (S + U·(1 + N))``. It counts the entries
            that the cap governs.
        gains: ``γ₁`` and ``γ₂``.
        top_rate: The largest learning rate so far.
        steps: The steps with a gradient, each weighted by its share of ``top_rate``.
    """

    unit: jax.Array
    loss_scale: jax.Array
    active: jax.Array
    large: jax.Array
    gains: tuple[Gain, Gain]
    top_rate: jax.Array
    steps: jax.Array


class Step(NamedTuple):
    """The step size ``η = reach / σ``, and its share that ``γ₁`` governs."""

    reach: jax.Array
    sigma: jax.Array
    share: jax.Array

    def times(self, amount: Any) -> jax.Array:
        """Multiplies by ``η``, which by itself might underflow."""
        return self.reach * (amount / self.sigma)


def begin(start: Leaves, net: ElasticNet, dtype: Any) -> tuple[list[Sums], Totals]:
    """Returns the state before the first step."""
    sums, is_warm = [], jnp.zeros((), bool)
    for leaf, terms in zip(start, net.terms, strict=True):
        x, scale, is_warm = _started(leaf, terms, is_warm)
        last_seen = None if terms.l1 is None and terms.l2 is None else jnp.copy(scale)
        sums.append(Sums(x, jnp.zeros_like(x), jnp.zeros_like(x), scale, last_seen))
    zero = jnp.zeros((), dtype)
    gain = Gain(jnp.where(is_warm, math.log(WARM_GAIN), math.log(COLD_GAIN)), zero)
    totals = Totals(zero, zero + LOG_LOSS, zero, zero, (gain, gain), zero, zero)
    # The copies share no buffer, so a step may donate them all.
    return sums, jax.tree.map(lambda number: jnp.array(number, dtype), totals)


@jax.jit  # An eager `init` compiles this once for each shape.
def _started(leaf: jax.Array, terms: Terms, is_warm: jax.Array) -> tuple[Any, ...]:
    # For a constant start, XLA would spend seconds on the reductions while compiling.
    x = clip(jax.lax.optimization_barrier(leaf), terms.lower, terms.upper)
    # Zeros that are computed from the leaf are also sharded as its rows are.
    return x, 0 * row_max(x), is_warm | (x != 0).any()


@jax.jit
def weights(sums: list[Sums], totals: Totals, summed: ElasticNet) -> Leaves:
    """Returns the parameters. ``summed`` holds the penalties of all steps so far."""

    def of_leaf(structure: Entries, terms: Terms, own: Sums) -> jax.Array:
        return _prox(structure, terms, own, step_size(structure, terms, own, totals))[0]

    return summed.layout.map(of_leaf, summed.terms, sums)


def step_size(structure: Entries, summed: Terms, sums: Sums, totals: Totals) -> Step:
    """Returns ``η`` for each entry. The entries of a group share one step size."""
    unit = jnp.where(totals.unit > 0, totals.unit, 1)
    sigma = jnp.hypot(sums.noise, _noise_floor(sums, unit))
    excess = _size(structure, sums.dual) - (0 if summed.l1 is None else summed.l1)
    z = divide_or_zero(excess, _size(structure, sigma))
    scale = structure.pool(jnp.broadcast_to(sums.scale, sigma.shape))
    first, second = (totals.loss_scale * jnp.exp(gain.log) for gain in totals.gains)
    z_over_a = unit * (1 + totals.active) / first * _flatness(z)
    z_over_b = _cap(scale, totals) / second
    reach = 1 / clip(z_over_a + z_over_b, jnp.finfo(z.dtype).tiny, None)
    return Step(reach, structure.pool(sigma), reach * z_over_a)


def _noise_floor(sums: Sums, unit: jax.Array) -> jax.Array:
    """A few gradients say little, so an entry that is seldom seen counts as noisy."""
    gradients = divide_or_zero(sums.noise, sums.scale) ** 2
    return unit * jnp.exp(-gradients / (2 * FLOOR_GRADIENTS))


def _flatness(z: jax.Array) -> jax.Array:
    """Returns the map's slope at 0, where there is no evidence, over its mean slope."""
    exponent = clip(GROWTH * z, 1e-6, 30)
    return exponent / fast_expm1(exponent)


def _cap(scale: jax.Array, totals: Totals) -> jax.Array:
    """The rows under the cap share the loss, so their joint step cannot overshoot."""
    return scale * (1 + totals.large)


def _prox(
    structure: Entries, summed: Terms, sums: Sums, step: Step
) -> tuple[jax.Array, jax.Array]:
    """Returns the weights, and their derivative in the logarithm of the step size."""
    by_entry = Step(*(structure.scatter(field, sums.dual) for field in step))
    values, rebuild = structure.split(sums.start + by_entry.times(sums.dual))
    is_free = damping = jnp.ones_like(values)
    if summed.l1 is not None:
        values = with_sign(ramp(jnp.abs(values) - step.times(summed.l1)), values)
        is_free = jnp.where(values == 0, 0, is_free)
    if summed.l2 is not None:
        damping = 1 + step.times(summed.l2)
    unclipped = rebuild(values / damping)
    x = clip(unclipped, summed.lower, summed.upper)
    derivative = (x - sums.start) * structure.scatter(is_free / damping, x)
    return x, jnp.where(x == unclipped, derivative, 0) if summed.boxed else derivative


@jax.jit
def learn(
    sums: list[Sums],
    totals: Totals,
    summed: ElasticNet,
    current: ElasticNet,
    grads: Leaves,
    *,
    count: jax.Array,
    rate: jax.Array,
    value: jax.Array | None,
) -> tuple[list[Sums], Totals]:
    """Adds one step's gradients to the sums, and tunes the gains.

    ``current`` holds this step's penalties, ``count`` is its number from 1, and
    ``value`` is its loss if the caller has it.
    """
    top_rate = jnp.maximum(totals.top_rate, rate)
    weight = divide_or_zero(rate, top_rate)
    sizes, widths = map(list, zip(*summed.layout.map(_row_sizes, grads), strict=True))
    active, before = total(widths), totals
    totals = _calibrated(totals, sizes, active, value, (totals.unit == 0) & (rate > 0))

    def learn_leaf(structure: Entries, old: Sums, *leaf: Any) -> tuple[Any, ...]:
        summed_terms, current_terms, g, size, width = leaf
        g, size = (_clipped(x, old.scale, totals.unit) for x in (g, size))
        new = _add(old, rate * g, weight * g, weight * size, count)
        large = width * size / (new.scale + totals.unit * (1 + totals.active))
        by_row = _slopes(structure, summed_terms, old, before, current_terms, g, count)
        slopes = [jnp.where(size > 0, slope, 0) for slope in by_row]
        return new._replace(start=None), large, *slopes

    columns = sums, summed.terms, current.terms, grads, sizes, widths
    learnt, large, *slopes = map(
        list, zip(*summed.layout.map(learn_leaf, *columns), strict=True)
    )
    learnt = [
        new._replace(start=old.start) for new, old in zip(learnt, sums, strict=True)
    ]

    steps, by_gain = totals.steps + weight, list(map(total, slopes))
    first, second = _tuned(totals, [weight * s / _slope_unit(totals) for s in by_gain])
    updated = totals._replace(
        active=totals.active + weight / steps * (active - totals.active),
        large=totals.large + weight / steps * (total(large) - totals.large),
        gains=(first, second),
        top_rate=top_rate,
        steps=steps,
    )
    # A gradient that is not finite spoils its own row, and must not reach the others.
    is_finite = jnp.isfinite(updated.large + first.squares + second.squares)
    return learnt, select((weight * active > 0) & is_finite, updated, totals)


def _row_sizes(_: Entries, g: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Returns each row's largest ``|g|``, and how many of that size its sum is."""
    size = row_max(jnp.abs(g))
    return size, divide_or_zero(_row_sum(jnp.abs(g)), size)


def _calibrated(
    totals: Totals,
    sizes: Leaves,
    active: jax.Array,
    value: jax.Array | None,
    is_first: jax.Array,
) -> Totals:
    """Takes ``U``, ``L`` and ``N`` from the first step that has a gradient."""

    def measure() -> tuple[jax.Array, ...]:
        loss = totals.loss_scale if value is None else jnp.abs(value)
        is_usable = (active > 0) & (loss > 0) & jnp.isfinite(loss)
        # Unlike a mean, a quartile ignores huge columns and gradients that cancel.
        unit = lower_quartile(sizes, is_first)
        return unit, jnp.where(is_usable, loss, totals.loss_scale), active

    known = totals.unit, totals.loss_scale, totals.active
    unit, loss_scale, active = jax.lax.cond(is_first, measure, lambda: known)
    return totals._replace(unit=unit, loss_scale=loss_scale, active=active)


def _clipped(g: jax.Array, scale: jax.Array, unit: jax.Array) -> jax.Array:
    """Limits an outlier. A row's first gradient sets its scale, and has no limit."""
    limit = jnp.where(scale > 0, CLIP * jnp.maximum(scale, unit), jnp.inf)
    return nan_unless_finite(clip(g, -limit, limit), g)


def _add(
    sums: Sums, move: jax.Array, g: jax.Array, size: jax.Array, count: jax.Array
) -> Sums:
    """Adds ``g`` to the sums. ``size`` is the largest ``|g|`` of each row."""
    noise = jnp.hypot(sums.noise, g)
    share = divide_or_zero(size, row_max(noise)) ** 2
    scale = sums.scale + share * (size - sums.scale)
    last_seen = sums.last_seen
    if last_seen is not None:
        last_seen = jnp.where(size > 0, count, last_seen)
    return Sums(sums.start, sums.dual - move, noise, scale, last_seen)


def _slopes(
    structure: Entries,
    summed: Terms,
    sums: Sums,
    totals: Totals,
    current: Terms,
    g: jax.Array,
    count: jax.Array,
) -> Leaves:
    """Returns the slope of each row's objective in the logarithm of each gain.

    A row pays the penalty of all the steps since it last had a gradient.
    """
    step = step_size(structure, summed, sums, totals)
    x, derivative = _prox(structure, summed, sums, step)
    missed = 1 if sums.last_seen is None else count - sums.last_seen
    gradient = g + missed * _penalty_gradient(structure, current, x)
    share = structure.scatter(step.share, x)
    return [_row_sum(derivative * part * gradient) for part in (share, 1 - share)]


def _penalty_gradient(structure: Entries, terms: Terms, x: jax.Array) -> Any:
    """If the slopes left this out, the gains would grow to undo the penalty."""
    if terms.l1 is None and terms.l2 is None:
        return jnp.zeros_like(x)
    l1, l2 = (0 if weight is None else weight for weight in (terms.l1, terms.l2))
    values, rebuild = structure.split(x)
    return rebuild(l1 * jnp.sign(values) + l2 * values)


def _slope_unit(totals: Totals) -> jax.Array:
    """The slopes grow in proportion to ``L`` and to the smaller gain.

    If that gain were not divided out, a gain that started far too large would fall
    ever more slowly, and one that had to rise would overshoot.
    """
    first, second = totals.gains
    return totals.loss_scale * jnp.exp(jnp.minimum(first.log, second.log))


def _tuned(totals: Totals, slopes: Leaves) -> list[Gain]:
    """Takes one step of AdaGrad in the logarithm of each gain."""
    gains = []
    for gain, slope in zip(totals.gains, slopes, strict=True):
        squares = gain.squares + slope**2
        log = gain.log - GAIN_RATE * slope * jax.lax.rsqrt(GAIN_EPSILON + squares)
        gains.append(Gain(clip(log, -LOG_GAIN_LIMIT, LOG_GAIN_LIMIT), squares))
    return gains


def _size(structure: Entries, array: jax.Array) -> jax.Array:
    """Returns each entry's absolute value, or each group's norm."""
    return jnp.abs(structure.split(array)[0])


def row_max(array: jax.Array) -> jax.Array:
    """Returns the largest entry of each row of an array that is not negative."""
    return array.max(tuple(range(1, array.ndim)), keepdims=True, initial=0)


def _row_sum(array: jax.Array) -> jax.Array:
    return array.sum(tuple(range(1, array.ndim)), keepdims=True)
