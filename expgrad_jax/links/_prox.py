"""The link that takes the step, by mirror descent or by FTRL."""

from typing import Any, NamedTuple, get_args

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from expgrad_jax import _checks
from expgrad_jax._trees import (
    Leaves,
    PyTree,
    cast,
    copy,
    like,
    select,
    widened_copy,
    working_dtype,
)
from expgrad_jax.links._outdated import unless_outdated
from expgrad_jax.links._restart import anchor, mirror, plain_step
from expgrad_jax.links._round import MeanRate, Round, Rule, ScheduledRound, check_round
from expgrad_jax.numerics._elementary import divide_or_zero
from expgrad_jax.numerics._landing import rest_while_idle
from expgrad_jax.numerics._loops import cond
from expgrad_jax.numerics._sharding import check_not_mapped, vary_over, varying_axes
from expgrad_jax.numerics._tally import add_unbiased
from expgrad_jax.numerics._threshold import WarmStart
from expgrad_jax.regularisers._composite import Composite
from expgrad_jax.regularisers._elastic_net import Solution
from expgrad_jax.regularisers._penalty import Penalty
from expgrad_jax.regularisers._regulariser import Regulariser
from expgrad_jax.regularisers.geometries._exponentiated import Exponentiated
from expgrad_jax.regularisers.geometries._geometry import Geometry
from expgrad_jax.regularisers.structures._layout import Spectral


class Means(NamedTuple):
    """FTRL's sums, stored as weighted means so that constant terms stay exact.

    With a concave penalty, ``l1`` is a `_Tangent`, which also holds the mean slopes.
    """

    gradient: PyTree
    l1: PyTree
    l2: PyTree


class ProxState(NamedTuple):
    """``dual`` is ``m(x_t)`` for mirror descent, and ``m(x_1)`` for FTRL."""

    count: jax.Array  # type: ignore[assignment]
    dual: PyTree
    means: Means | None
    ball: WarmStart | None


class PinnedProxState(NamedTuple):
    """The `ProxState` for an array ``beta``, which a caller could change mid-run.

    A new ``beta`` would change the point that ``dual`` represents. So the state stores
    the value from ``init``, and every step uses that value.
    """

    count: jax.Array  # type: ignore[assignment]
    dual: PyTree
    means: Means | None
    ball: WarmStart | None
    initial_beta: jax.Array


def composite_prox(
    geometry: Geometry,
    rule: Rule = "md",
    *,
    l1: PyTree = 0.0,
    l2: PyTree = 0.0,
    radius: ArrayLike | None = None,
    lower: PyTree = None,
    upper: PyTree = None,
    spectral: Spectral = False,
    groups: PyTree = None,
    penalty: Penalty | None = None,
) -> optax.GradientTransformationExtraArgs:
    """The third link of the chain, which takes the proximal step.

    It turns a `Round` into the updates ``x_{t+1} - params``. The new iterate
    ``x_{t+1}`` minimises ``w·r(x) + α·(φ(x) - ⟨z, x⟩)`` subject to the constraints.
    Here ``r`` is the penalty, ``φ`` is the potential of ``geometry``, and ``m`` is its
    mirror map. The argument ``rule`` chooses ``z`` and ``w``:

    - ``"md"`` is mirror descent, with ``z = m(x_t) - (e_t + h_{t+1})/α`` and
      ``w = a_{t+1}``.
    - ``"ftrl"`` is follow-the-regularised-leader, with
      ``z = m(x_1) - (Σ a_s·g_s + h_{t+1})/α`` and ``w = a_1 + … + a_{t+1}``.

    The other arguments are described in `exp_md`.
    """
    _checks.check_choice("rule", rule, get_args(Rule))
    composite = Composite(l1, l2, radius, lower, upper, spectral, groups, penalty)
    geometry = composite.adapt(geometry)
    pose = {"md": _mirror_descent, "ftrl": _follow_the_leader}[rule]

    pins_beta = isinstance(geometry, Exponentiated) and isinstance(
        geometry.beta, jax.Array
    )

    def sized(regulariser: Regulariser, params: PyTree) -> Any:
        dimension = regulariser.layout.dimension(jax.tree.leaves(params))
        return geometry.sized(dimension, working_dtype(params))

    def init(params: PyTree) -> ProxState | PinnedProxState:
        composite.check(params)
        start, count = widened_copy(params), jnp.zeros((), jnp.int32)
        weights = composite.weights(count, params)
        regulariser = composite.bind(params, weights)
        mapping = sized(regulariser, start)
        dual = like(params, mirror(mapping, jax.tree.leaves(start), regulariser.layout))
        means = None
        if rule == "ftrl":
            means = optax.tree.zeros_like(_observe(regulariser, start, start, weights))
        ball = WarmStart.cold(working_dtype(params)) if regulariser.searches else None
        state = ProxState(count, dual, means, ball)
        return PinnedProxState(*state, copy(mapping.beta)) if pins_beta else state

    def update(
        updates: Any,
        state: Any,
        params: PyTree = None,
        *,
        restart: Any = False,
        **extra_args: Any,
    ) -> tuple[PyTree, ProxState | PinnedProxState]:
        check_round(updates, "composite_prox", after="adaptive_step", needs="rate")
        if not jax.tree.leaves(params):
            return updates.gradient, state
        _checks.check_alike("state", state.dual, params)
        x, is_first = cast(params, working_dtype(params)), state.count == 0
        regulariser = composite.bind(x, composite.weights(state.count, x))
        if regulariser.searches or not regulariser.layout.entrywise:
            check_not_mapped(jax.tree.leaves(updates.gradient))
        mapping = sized(regulariser, params)
        if pins_beta or isinstance(state, PinnedProxState):
            mapping = mapping._with(beta=_initial_beta(state, mapping.beta))
        stored = state.dual, state.means and state.means.gradient
        dual, gradient = cond(
            restart | is_first,
            lambda: anchor(state, regulariser, mapping, updates, jax.tree.leaves(x)),
            lambda: vary_over(stored, varying_axes(x)),
        )
        means = state.means and state.means._replace(gradient=gradient)
        state = state._replace(dual=dual, means=means)
        step = pose(composite, updates, state, x, restart & ~is_first)
        solution = _solve(step, mapping, updates.error_norm, state, params)
        return step.regulariser.updates(params, solution.primal), state._replace(
            count=jnp.asarray(optax.safe_increment(state.count)),
            dual=like(params, solution.dual) if rule == "md" else state.dual,
            means=step.means,
            ball=solution.warm_start,
        )

    return optax.GradientTransformationExtraArgs(init, update)


def _initial_beta(state: Any, beta: jax.Array) -> jax.Array:
    """Returns the initial ``beta``, differentiably as long as it is unchanged."""
    if isinstance(state, PinnedProxState):
        return jnp.where(state.initial_beta == beta, beta, state.initial_beta)
    return unless_outdated(beta, state.count)


class _Step(NamedTuple):
    """A proximal problem, with ``z = dual - push/α`` and the penalty ``weight·r``."""

    push: PyTree
    rate: jax.Array
    weight: jax.Array
    regulariser: Regulariser
    means: Means | None


def _mirror_descent(
    composite: Composite, news: Round, state: ProxState, x: PyTree, restart: jax.Array
) -> _Step:
    if isinstance(news.rate, MeanRate):
        raise ValueError("Give `adaptive_step` and `composite_prox` the same `rule`.")
    regulariser = composite.bind(x, composite.weights(state.count, x))
    regulariser = regulariser.linearised(regulariser.slopes(jax.tree.leaves(x)))
    push = news.error if news.hint is None else optax.tree.add(news.error, news.hint)
    # The last hint is no part of a new start, so there is nothing to correct.
    push = select(restart, optax.tree.scale(news.next_weight, news.gradient), push)
    return _Step(push, news.rate, news.next_weight, regulariser, None)


def _follow_the_leader(
    composite: Composite, news: Round, state: Any, x: PyTree, restart: jax.Array
) -> _Step:
    if isinstance(news, ScheduledRound):
        raise ValueError(
            'With a schedule, FTRL needs `adaptive_step(..., rule="ftrl")`. Otherwise '
            "a lower rate would undo the earlier steps."
        )
    rate = news.rate if isinstance(news.rate, MeanRate) else MeanRate(news.rate)
    if news.hint is not None:
        # The hint and the next round's penalty offset each other at the optimum, so
        # both must be scaled by the same learning rate.
        hint = optax.tree.scale(rate.now, news.hint)
        news = news._replace(hint=hint, next_weight=rate.now * news.next_weight)
    weights = composite.weights(state.count, x)
    regulariser = composite.bind(x, weights)
    seen = _observe(regulariser, x, news.gradient, weights)
    means = _extend(state.means, seen, news, rate, state.count)
    push = plain_step(regulariser, state.means.gradient, news, rate)
    anew = like(means, jax.tree.leaves(seen._replace(gradient=push)))
    means = select(restart, anew, means)
    l1, slopes = means.l1, None
    if isinstance(l1, _Tangent):
        l1, slopes = l1.option, regulariser.layout.gather(jax.tree.leaves(l1.slopes))
    push = optax.tree.scale(news.total_weight, means.gradient)
    return _Step(
        push if news.hint is None else optax.tree.add(push, news.hint),
        rate.value,
        news.total_weight + news.next_weight,
        composite.bind(x, (l1, means.l2)).linearised(slopes),
        means,
    )


class _Tangent(NamedTuple):
    """The option ``l1``, and the slopes of a concave penalty, which FTRL averages."""

    option: PyTree
    slopes: PyTree


def _observe(
    regulariser: Regulariser,
    x: PyTree,
    gradient: PyTree,
    weights: tuple[PyTree, PyTree],
) -> Means:
    """Returns what one round adds to FTRL's means."""
    (l1, l2), leaves = weights, jax.tree.leaves(x)
    if (slopes := regulariser.slopes(leaves)) is not None:
        l1 = _Tangent(l1, like(x, regulariser.layout.scatter(slopes, leaves)))
    return Means(gradient, l1, l2)


def _extend(
    means: Means, seen: Means, news: Round, rate: MeanRate, count: jax.Array
) -> Means:
    """Adds ``g_t`` and the penalties of round ``t + 1`` to the means.

    Round 1 is given the penalties of round 2.
    """

    def blend(mean: PyTree, value: PyTree, share: Any, growth: Any = None) -> PyTree:
        def extended(old: jax.Array, new: jax.Array) -> jax.Array:
            change = share * (new - old)
            change = change if growth is None else change + growth * old
            return add_unbiased(old, change, count)

        return like(mean, list(map(extended, *map(jax.tree.leaves, (mean, value)))))

    own_share = news.weight / news.total_weight
    share = news.next_weight / (news.total_weight + news.next_weight)
    share, growth = jnp.where(count == 0, 1, share), None
    if news.hint is None:
        # Each penalty keeps the rate at which it entered. This scales the mean by
        # `before` and the new term by `now`, in a form that rounding does not swallow.
        share, growth = rate.now * share, (own_share - share) * (rate.before - rate.now)
    return Means(
        blend(means.gradient, seen.gradient, rate.now * own_share),
        *blend((means.l1, means.l2), (seen.l1, seen.l2), share, growth),
    )


def _solve(
    step: _Step, geometry: Geometry, norm: PyTree, state: ProxState, params: PyTree
) -> Solution:
    """Takes the prox, with one ``α`` for the tree or one for each size."""
    push, rate, regulariser = step.push, step.rate, step.regulariser

    def prox(steps: Leaves, unit: jax.Array, weight: Any, metric: Any) -> Solution:
        rows = zip(*map(jax.tree.leaves, (state.dual, push)), steps, strict=True)
        z = [dual - size * leaf for dual, leaf, size in rows]
        if state.ball is None:
            return regulariser.prox(geometry, z, weight, metric)
        # The ball's multiplier acts like an ℓ1 weight. Divided by the step size it
        # changes little between rounds, so the warm start is stored in those units.
        solution = regulariser.prox(geometry, z, weight, metric, state.ball.times(unit))
        assert solution.warm_start is not None
        kept = solution.warm_start.times(divide_or_zero(1, unit))
        return solution._replace(warm_start=kept)

    if not (isinstance(norm, jax.Array) and norm.ndim == 0):
        norms, unit = jax.tree.leaves(norm), step.weight * rate
        metric = regulariser.layout.gather(norms)
        return prox([rate / leaf for leaf in norms], unit, unit, metric)

    # While every error has been zero, `α = 0`. In that limit only a penalty moves the
    # point, all the way to its minimiser.
    size, idle = divide_or_zero(rate, norm), norm == 0
    unit = step.weight * size
    weight = jnp.where(idle & (rate > 0), jnp.finfo(norm.dtype).max, unit)
    solution = prox([size] * len(regulariser.net.terms), unit, weight, None)
    return solution._replace(primal=rest_while_idle(solution.primal, params, idle))
