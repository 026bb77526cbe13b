"""Converts the states of `ada_exp` and `lazy_ada_exp` that format 3 stored.

That format had another update rule, of which only the step size is kept here. Both
rules read ``x = prox(start + η·θ)``, so the conversion finds the ``θ`` at which today's
step size ``η`` gives the weights that the earlier one gave.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from expgrad_jax._trees import aligned, like, select, total
from expgrad_jax.kernels._net import Net
from expgrad_jax.numerics._elementary import divide_or_zero
from expgrad_jax.numerics._quartile import lower_quartile
from expgrad_jax.optimizers._euclidean import euclidean_prox
from expgrad_jax.optimizers.ada_exp import _rule, _table
from expgrad_jax.optimizers.ada_exp._dense import AdaExpState, by_field, by_leaf
from expgrad_jax.optimizers.ada_exp._lazy import LazyAdaExpState
from expgrad_jax.optimizers.ada_exp._options import Record
from expgrad_jax.regularisers._options import Options
from expgrad_jax.regularisers._regulariser import Regulariser
from expgrad_jax.regularisers.structures._structure import Entries

State = AdaExpState | LazyAdaExpState
BISECTIONS = 64  # Enough to narrow the logarithm of any float64 to its last digits.


class Sums(NamedTuple):
    """What each entry kept. The entries of a group repeated the last three."""

    start: Any
    previous: Any
    dual: Any
    dual_remainder: Any
    visits: Any
    peak: Any
    sightings: Any
    squares: Any


class Totals(NamedTuple):
    """The numbers that all entries shared."""

    reach: Any
    top_rate: Any
    rounds: Any
    typical: Any
    active: Any
    mean_loss: Any
    loss_scale: Any
    log_gain: Any
    gain_squares: Any
    recoil: Any
    motion: Any


def former_layout(fresh: State) -> State:
    """Returns the shapes of the state that format 3 had in the place of ``fresh``."""
    number = jax.ShapeDtypeStruct(fresh.count.shape, fresh.totals.unit.dtype)
    totals: Any = Totals(*[number] * len(Totals._fields))
    if isinstance(fresh, AdaExpState):
        sums: Any = Sums(*[fresh.sums.start] * len(Sums._fields))
        return AdaExpState(fresh.count, sums, totals, fresh.penalties)
    tables = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct((*x.shape[:-1], len(Sums._fields)), x.dtype),
        fresh.tables,
    )
    return LazyAdaExpState(fresh.count, tables, totals, fresh.penalties)


def converted(former: State, fresh: State) -> State:
    """Returns a state in the layout of ``fresh``, with the weights of ``former``."""
    if any(isinstance(x, jax.ShapeDtypeStruct) for x in jax.tree.leaves(fresh.record)):
        raise ValueError("`fresh` must hold the options: call `init` on real arrays.")
    if not jax.tree.leaves(fresh[1]):
        return fresh
    convert: Callable[..., Any] = _dense if isinstance(fresh, AdaExpState) else _lazy
    convert = functools.partial(convert, _leaves_with_penalty(fresh))
    if fresh.count.ndim:  # The state of a run under `vmap`.
        for _ in fresh.count.shape:
            convert = jax.vmap(convert)
        return convert(former, fresh.record)
    return jax.jit(lambda state: convert(state, jax.device_get(fresh.record)))(former)


def _leaves_with_penalty(fresh: State) -> list[bool]:
    if isinstance(fresh, AdaExpState):
        return [sums.last_seen is not None for sums in by_leaf(fresh.sums)]
    tables = jax.tree.leaves(fresh.tables)
    return [
        sum(x.shape[-1] for x in jax.tree.leaves(packed)) == len(_rule.Sums._fields)
        for packed in zip(tables, aligned(fresh.tables, fresh.row_tables), strict=True)
    ]


def _dense(has_penalty: list[bool], former: Any, record: Record) -> AdaExpState:
    params, (l1, l2) = former.sums.start, former.penalties.total
    old = list(map(Sums, *map(jax.tree.leaves, former.sums)))
    summed = Options(l1, l2, groups=record.groups).bind(params)
    sums, totals = _learner(old, former, summed, has_penalty)
    return former._replace(sums=by_field(sums, params), totals=totals, record=record)


def _lazy(has_penalty: list[bool], former: Any, record: Record) -> LazyAdaExpState:
    old = [Sums(*jnp.unstack(x, axis=-1)) for x in jax.tree.leaves(former.tables)]
    params = like(former.tables, [leaf.start for leaf in old])
    l1, l2 = jax.tree.map(
        lambda factor, array: factor if array is None else factor * array,
        former.penalties.total,
        (record.l1, record.l2),
    )
    summed = Options(l1, l2, groups=record.groups).bind(params)
    sums, totals = _learner(old, former, summed, has_penalty)
    tables, row_tables = _table.as_trees(params, list(map(_table.pack, sums)))
    skipped = jnp.zeros_like(former.count)
    return LazyAdaExpState(
        former.count, tables, totals, former.penalties, row_tables, skipped, record
    )


def _learner(
    old: list[Sums], former: Any, summed: Regulariser, has_penalty: list[bool]
) -> tuple[list[_rule.Sums], _rule.Totals]:
    """The box can be left out, since both rules apply it last."""
    structures, before = summed.layout.structures, former.totals
    count = former.count.astype(before.rounds.dtype)
    sums = []
    for structure, leaf, is_penalised in zip(structures, old, has_penalty, strict=True):
        # A group kept the norm of its gradients, which its entries now share.
        norm = structure.split(jnp.ones_like(leaf.peak))[0]
        peak = leaf.peak / structure.scatter(norm, leaf.peak)
        noise, scale = peak * jnp.sqrt(leaf.squares), _rule.row_max(peak)
        last_seen = jnp.where(scale > 0, count, 0) if is_penalised else None
        sums.append(_rule.Sums(leaf.start, leaf.dual, noise, scale, last_seen))

    rows = zip(structures, summed.nets, old, strict=True)
    steps = [_former_step(*row, before) for row in rows]
    by_entry = summed.layout.scatter(steps, [leaf.dual for leaf in old])
    points = [x.start + step * x.dual for x, step in zip(old, by_entry, strict=True)]
    weights = euclidean_prox(summed, points, by_entry)

    # The gains start where they give the earlier step sizes, on average over visits.
    totals, ratios = _totals(old, before, sums), []
    leaves = list(zip(structures, summed.nets, sums, strict=True))
    for row, step, leaf in zip(leaves, by_entry, old, strict=True):
        ratios.append(leaf.visits * (jnp.log(step) - _log_step(*row, totals)))
    shift = divide_or_zero(total(ratios), total([leaf.visits for leaf in old]))
    # They start no lower than a fresh learner's. Format 3 could freeze most entries,
    # and with so low a gain the others would need a `θ` too large to learn from.
    log = totals.gains[0].log + jnp.maximum(shift, 0)
    # Format 3 did not divide its slopes by the gain.
    gain = _rule.Gain(log, before.gain_squares * jnp.exp(-2 * log))
    totals = totals._replace(gains=(gain, gain))
    targets = zip(leaves, weights, by_entry, strict=True)
    return [_with_weights(*row, x, step, totals) for row, x, step in targets], totals


def _totals(old: list[Sums], before: Totals, sums: list[_rule.Sums]) -> _rule.Totals:
    unit = lower_quartile([leaf.scale for leaf in sums], jnp.array(True))
    shares = [_rule.row_max(divide_or_zero(x.visits, before.rounds)) for x in old]
    active = total(shares)
    large = [
        share * divide_or_zero(leaf.scale, leaf.scale + unit * (1 + active))
        for share, leaf in zip(shares, sums, strict=True)
    ]
    is_warm = jnp.isfinite(before.reach)
    log = jnp.log(jnp.where(is_warm, _rule.WARM_GAIN, _rule.COLD_GAIN))
    gain = _rule.Gain(log.astype(unit.dtype), before.gain_squares)
    loss = jnp.where(before.loss_scale > 0, before.loss_scale, _rule.LOG_LOSS)
    return _rule.Totals(
        unit, loss, active, total(large), (gain, gain), before.top_rate, before.rounds
    )


def _former_step(
    structure: Entries, summed: Net, sums: Sums, totals: Totals
) -> jax.Array:
    """Returns the step size of format 3, for each entry or group."""
    peak, sightings, squares = map(structure.gather, sums[-3:])
    info = jnp.finfo(peak.dtype)
    typical = jnp.where(totals.typical > 0, totals.typical, 1)
    guard = 1.5 * typical * jnp.exp(-((sightings / 4) ** 4))
    unit = jnp.maximum(peak, guard)
    variance = squares * (peak / unit) ** 2 + (guard / unit / 8) ** 2
    sigma = unit * jnp.sqrt(variance + info.tiny**0.5)
    natural = jnp.where(totals.loss_scale > 0, totals.loss_scale, _rule.LOG_LOSS) / unit
    beta = natural * (jnp.exp(totals.log_gain) / (2 * (1 + totals.active) ** 0.9))
    growth = jnp.sqrt(jnp.log(2 + totals.active)) / 3
    first = jnp.minimum(beta, totals.reach) * growth
    excess = jnp.abs(structure.split(sums.dual)[0]) - summed.l1
    exponent = jnp.clip(growth * excess / sigma, info.eps, 88)
    slope = first * (jnp.expm1(exponent) / exponent)
    slope = jnp.minimum(slope, jnp.maximum(first, 2 / 3 * natural))
    return jnp.clip(slope / sigma, info.tiny, info.max)


def _with_weights(
    structure: Entries,
    summed: Net,
    sums: _rule.Sums,
    weights: jax.Array,
    former_step: jax.Array,
    totals: _rule.Totals,
) -> _rule.Sums:
    """Bisects the logarithm of the step size, on which ``θ`` depends and vice versa."""
    offset = weights - sums.start
    absorbed = sums.dual - offset / former_step  # The penalties' part of `θ`.

    def at(log_step: jax.Array) -> _rule.Sums:
        return sums._replace(dual=absorbed + offset * jnp.exp(-log_step))

    def halve(_: Any, bracket: tuple[jax.Array, jax.Array]) -> Any:
        low, high = bracket
        middle = (low + high) / 2
        is_low = _log_step(structure, summed, at(middle), totals) > middle
        return select(is_low, (middle, high), (low, middle))

    # The step size is least with no evidence, and greatest with all.
    bracket = tuple(
        _log_step(structure, Net(), sums._replace(dual=dual), totals)
        for dual in (0 * sums.dual, 100 * (sums.noise + totals.unit))
    )
    return at(jax.lax.fori_loop(0, BISECTIONS, halve, bracket)[0])


def _log_step(
    structure: Entries, summed: Net, sums: _rule.Sums, totals: _rule.Totals
) -> jax.Array:
    step = _rule.step_size(structure, summed, sums, totals)
    return structure.scatter(jnp.log(step.reach) - jnp.log(step.sigma), sums.dual)
