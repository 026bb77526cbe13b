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
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from expgrad_jax._trees import Leaves, select, total
from expgrad_jax.kernels._net import Net
from expgrad_jax.numerics._elementary import (
    clip,
    divide_or_zero,
    fast_expm1,
    nan_unless_finite,
    ramp,
    with_sign,
)
from expgrad_jax.numerics._quartile import lower_quartile
from expgrad_jax.numerics._tally import add_unbiased
from expgrad_jax.regularisers._regulariser import Regulariser
from expgrad_jax.regularisers.structures._layout import Layout
from expgrad_jax.regularisers.structures._structure import Entries

LOG_LOSS = math.log(2)  # Stands for `L` when the caller passes no loss.
FLOOR_GRADIENTS = 30  # The floor of the noise fades over about so many gradients.
CLIP = 3  # One gradient counts for at most so many times `max(S, U)`.
GROWTH = 1.25  # The exponent of the map, for each standard deviation of evidence.
COLD_GAIN = 0.2
WARM_GAIN = 0.01  # A start other than 0 may be a fitted model, which must not be lost.
GAIN_RATE = 0.7  # AdaGrad's learning rate for the logarithms of the gains,
GAIN_EPSILON = 0.025  # and the number that it adds to the sum of squared slopes.
LOG_GAIN_LIMITS = -60, 30  # They keep the weights finite if the loss has no minimum.
LOW_GAIN = 3e-3  # Below this, the logarithm of a gain that has learnt little
LOW_GAIN_RATE = 3  # rises by so much in each step that calls for more.


class Sums(NamedTuple):
    """What the rule keeps for one leaf.

    Attributes:
        start: The parameters that the caller last supplied, moved into the box.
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
        loss_scale: ``L``, the first loss, or a guess at it.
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
    gains: tuple[Gain, ...]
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


def each_leaf(layout: Layout, function: Callable[..., Any], *columns: Any) -> Any:
    """Calls ``function(structure, *arguments)`` for each leaf, and lists the results.

    The leaves of a stack take turns in a loop, so they share one compiled body and
    its temporary arrays.
    """

    def call(structure: Entries, *arguments: Any) -> Any:
        if not structure.joined:
            return function(structure, *arguments)
        single = structure._with(joined=False)
        return jax.lax.map(lambda row: function(single, *row), arguments)

    return [call(*row) for row in zip(layout.structures, *columns, strict=True)]


def unzip(rows: list[Any]) -> list[list[Any]]:
    """Turns a tuple for each leaf into a list for each of its items."""
    return [list(column) for column in zip(*rows, strict=True)]


def begin(start: Leaves, r: Regulariser, dtype: Any) -> tuple[list[Sums], Totals]:
    """Returns the state before the first step."""
    sums, is_warm = [], jnp.zeros((), bool)
    # For a constant start, XLA would spend seconds on the reductions while compiling.
    for leaf, terms in zip(jax.lax.optimization_barrier(start), r.nets, strict=True):
        x, scale, is_warm = _started(leaf, terms, is_warm)
        last_seen = None if terms.l1 is None and terms.l2 is None else jnp.copy(scale)
        sums.append(Sums(x, jnp.zeros_like(x), jnp.zeros_like(x), scale, last_seen))
    zero = jnp.zeros((), dtype)
    gain = Gain(jnp.where(is_warm, math.log(WARM_GAIN), math.log(COLD_GAIN)), zero)
    totals = Totals(zero, zero + LOG_LOSS, zero, zero, (gain, gain), zero, zero)
    # The copies share no buffer, so a step may donate them all.
    return sums, jax.tree.map(lambda number: jnp.array(number, dtype), totals)


@jax.jit  # An eager `init` compiles this once for each shape.
def _started(leaf: jax.Array, terms: Net, is_warm: jax.Array) -> tuple[Any, ...]:
    x = clip(leaf, terms.lower, terms.upper)
    # Zeros that are computed from the leaf are also sharded as its rows are.
    return x, 0 * row_max(x), is_warm | (x != 0).any()


@jax.jit
def weights(sums: list[Sums], totals: Totals, summed: Regulariser) -> Leaves:
    """Returns the parameters. ``summed`` holds the penalties of all steps so far."""

    def of_leaf(structure: Entries, terms: Net, own: Sums) -> jax.Array:
        return _prox(structure, terms, own, step_size(structure, terms, own, totals))[0]

    return each_leaf(summed.layout, of_leaf, summed.nets, sums)


def step_size(structure: Entries, summed: Net, sums: Sums, totals: Totals) -> Step:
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
    structure: Entries, summed: Net, sums: Sums, step: Step
) -> tuple[jax.Array, jax.Array]:
    """Returns the weights, and their derivative in the logarithm of the step size."""
    by_entry = Step(*(structure.scatter(field, sums.dual) for field in step))
    # `x - start` would lose a move that is too short to change a weight.
    move = by_entry.times(sums.dual)
    values, rebuild = structure.split(sums.start + move)
    is_free = damping = jnp.ones_like(values)
    if summed.l1 is not None:
        threshold = step.times(summed.l1)
        move -= rebuild(with_sign(threshold, values))
        values = with_sign(ramp(jnp.abs(values) - threshold), values)
        is_free = jnp.where(values == 0, 0, is_free)
    if summed.l2 is not None:
        decay = step.times(summed.l2)
        damping, move = 1 + decay, move - structure.scatter(decay, move) * sums.start
    unclipped = rebuild(values / damping)
    x = clip(unclipped, summed.lower, summed.upper)
    derivative = move * structure.scatter(is_free / damping / damping, x)
    return x, jnp.where(x == unclipped, derivative, 0) if summed.boxed else derivative


@jax.jit
def learn(
    sums: list[Sums],
    totals: Totals,
    summed: Regulariser,
    current: Regulariser,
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
    sizes, widths = unzip(each_leaf(summed.layout, _row_sizes, grads))
    active, before = total(widths), totals
    is_first = (totals.unit == 0) & (rate > 0)

    def calibrated() -> Totals:
        """Takes ``U``, ``L`` and ``N`` from the first step that has a gradient."""
        loss = before.loss_scale if value is None else jnp.abs(value)
        is_usable = (active > 0) & (loss > 0) & jnp.isfinite(loss)
        loss = jnp.where(is_usable, loss, before.loss_scale)
        stakes = each_leaf(summed.layout, _row_stakes, grads, sums)
        shift = _log_reach(stakes, active / loss, is_first)
        gains = tuple(gain._replace(log=gain.log + shift) for gain in before.gains)
        # Unlike a mean, a quartile ignores huge columns and gradients that cancel.
        unit = lower_quartile(sizes, is_first)
        return before._replace(unit=unit, loss_scale=loss, active=active, gains=gains)

    totals = jax.lax.cond(is_first, calibrated, lambda: before)

    def learn_leaf(structure: Entries, old: Sums, *leaf: Any) -> tuple[Any, ...]:
        summed_terms, current_terms, g, full_size, width = leaf
        g, size = (_clipped(x, old.scale, totals.unit) for x in (g, full_size))
        new = _add(old, rate * g, weight * g, weight * size, count)
        large = width * size / (new.scale + totals.unit * (1 + totals.active))
        by_row = _slopes(structure, summed_terms, old, before, current_terms, g, count)
        slopes = [jnp.where(size > 0, slope, 0) for slope in by_row]
        unclipped = sum(slopes) * divide_or_zero(full_size, size)
        return new._replace(start=None), large, unclipped, *slopes

    columns = sums, summed.nets, current.nets, grads, sizes, widths
    rows = each_leaf(summed.layout, learn_leaf, *columns)
    new_sums, large, unclipped, *slopes = unzip(rows)
    learnt = [a._replace(start=b.start) for a, b in zip(new_sums, sums, strict=True)]

    steps, by_gain = totals.steps + weight, list(map(total, slopes))
    gains = tuned(totals, [weight * s / slope_unit(totals) for s in by_gain])
    excess = 1 if value is not None else _overshoot(totals, total(unclipped))
    first, second = select(excess > 1, totals.gains, gains)
    updated = totals._replace(
        loss_scale=totals.loss_scale / excess,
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


def _row_stakes(_: Entries, g: jax.Array, sums: Sums) -> jax.Array:
    """Returns the most that moving a weight of each row by its own size would gain."""
    return row_max(abs(g * sums.start))


def _log_reach(stakes: Leaves, scale: jax.Array, is_needed: jax.Array) -> jax.Array:
    """Shortens a first step that would be long beside the weights themselves.

    The step aims to remove a share of the loss. Near a minimum most of the loss cannot
    be removed, and the tiny gradients there would ask for a huge step.
    """
    share = lower_quartile(stakes, is_needed) * scale
    log = jnp.log(jnp.where((share > 0) & (share < 1), share, 1))
    return clip(log, LOG_GAIN_LIMITS[0], None)


def _overshoot(totals: Totals, slope: jax.Array) -> jax.Array:
    """Returns how much too large a guess of ``L`` has proved in the first steps, or 1.

    On a quadratic, the slope without clipping is the factor by which a step overshoots.
    The gains would take hundreds of steps to undo a large one.
    """
    excess = slope / slope_unit(totals) / CLIP
    is_early = sum(gain.squares for gain in totals.gains) < 1
    return jnp.where(is_early & (excess > 1), excess, 1)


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
        last_seen = jnp.where(size > 0, count.astype(g.dtype), last_seen)
    dual = add_unbiased(sums.dual, -move, count)
    return Sums(sums.start, dual, noise, scale, last_seen)


def _slopes(
    structure: Entries,
    summed: Net,
    sums: Sums,
    totals: Totals,
    current: Net,
    g: jax.Array,
    count: jax.Array,
) -> Leaves:
    """Returns the slope of each row's objective in the logarithm of each gain.

    A row pays the penalty of all the steps since it last had a gradient.
    """
    step = step_size(structure, summed, sums, totals)
    x, derivative = _prox(structure, summed, sums, step)
    missed = 1 if sums.last_seen is None else count.astype(g.dtype) - sums.last_seen
    gradient = g + missed * penalty_gradient(structure, current, x)
    share = structure.scatter(step.share, x)
    return [_row_sum(derivative * part * gradient) for part in (share, 1 - share)]


def penalty_gradient(structure: Entries, terms: Net, x: jax.Array) -> Any:
    """If the slopes left this out, the gains would grow to undo the penalty."""
    if terms.l1 is None and terms.l2 is None:
        return jnp.zeros_like(x)
    l1, l2 = (0 if weight is None else weight for weight in (terms.l1, terms.l2))
    values, rebuild = structure.split(x)
    return rebuild(l1 * jnp.sign(values) + l2 * values)


def slope_unit(totals: Totals) -> jax.Array:
    """The slopes grow in proportion to ``L`` and to the smaller gain.

    If that gain were not divided out, a gain that started far too large would fall
    ever more slowly, and one that had to rise would overshoot.
    """
    first, second = totals.gains
    return totals.loss_scale * jnp.exp(jnp.minimum(first.log, second.log))


def tuned(totals: Totals, slopes: Leaves) -> tuple[Gain, ...]:
    """Takes one step of AdaGrad in the logarithm of each gain."""
    gains = []
    for gain, slope in zip(totals.gains, slopes, strict=True):
        squares = gain.squares + slope**2
        log = gain.log - GAIN_RATE * slope * jax.lax.rsqrt(GAIN_EPSILON + squares)
        # A start that is tiny, and not fitted, must not slow down the whole run.
        is_low = (gain.log < math.log(LOW_GAIN)) & (gain.squares < 1) & (slope < 0)
        learnt = Gain(clip(log, *LOG_GAIN_LIMITS), squares)
        risen = jnp.minimum(gain.log + LOW_GAIN_RATE, math.log(WARM_GAIN))
        gains.append(select(is_low, gain._replace(log=risen), learnt))
    return tuple(gains)


def _size(structure: Entries, array: jax.Array) -> jax.Array:
    """Returns each entry's absolute value, or each group's norm."""
    return jnp.abs(structure.split(array)[0])


def row_max(array: jax.Array) -> jax.Array:
    """Returns the largest entry of each row of an array that is not negative."""
    return array.max(tuple(range(1, array.ndim)), keepdims=True, initial=0)


def _row_sum(array: jax.Array) -> jax.Array:
    return array.sum(tuple(range(1, array.ndim)), keepdims=True)
