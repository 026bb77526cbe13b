"""The link that takes the step, by mirror descent or by FTRL."""

from typing import Any, NamedTuple, get_args

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from expgrad_jax import _checks
from expgrad_jax._trees import PyTree, cast, copy, like, select, working_dtype
from expgrad_jax.kernels._geometry import Exponentiated, Geometry
from expgrad_jax.links import _round
from expgrad_jax.links._means import Means, _Tangent  # noqa: F401  Pickles name it here.
from expgrad_jax.links._restart import anchor, plain_step
from expgrad_jax.links._round import MeanRate, Round, Rule, ScheduledRound
from expgrad_jax.numerics._landing import rest_while_idle
from expgrad_jax.numerics._loops import cond
from expgrad_jax.numerics._sharding import check_not_mapped, vary_over, varying_axes
from expgrad_jax.numerics._threshold import WarmStart
from expgrad_jax.regularisers._options import Options
from expgrad_jax.regularisers._regulariser import Regulariser
from expgrad_jax.regularisers.structures._layout import Spectral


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
    penalty: PyTree = None,
) -> optax.GradientTransformationExtraArgs:
    """The third link of the chain, which takes the proximal step.

    It turns a `Round` into the updates ``x_{t+1} - params``, by mirror descent if
    ``rule`` is ``"md"``, and by follow-the-regularised-leader if it is ``"ftrl"``. The
    manual's page on the mathematics has both. The other arguments are as in `exp_md`.
    """
    _checks.check_choice("rule", rule, get_args(Rule))
    options = Options(l1, l2, radius, lower, upper, spectral, groups, penalty)
    geometry = options.adapt(geometry)
    beta = geometry.beta if isinstance(geometry, Exponentiated) else None

    def sized(r: Regulariser, params: PyTree) -> Any:
        dimension = r.layout.dimension(jax.tree.leaves(params))
        return geometry.sized(dimension, working_dtype(params))

    def init(params: PyTree) -> ProxState | PinnedProxState:
        options.check(params)
        count, dtype = jnp.zeros((), jnp.int32), working_dtype(params)
        # The first update sets the dual point, from the parameters that it is given.
        zeros, weights = (
            optax.tree.zeros_like(params, dtype),
            options.weights(count, params),
        )
        r, means = options.bind(params, weights), None
        if rule == "ftrl":
            means = optax.tree.zeros_like(Means.seen(r, zeros, zeros, weights))
        state = ProxState(
            count, zeros, means, WarmStart.cold(dtype) if r.searches else None
        )
        if isinstance(beta, jax.Array):
            return PinnedProxState(*state, copy(sized(r, params).beta))
        return state

    def update(
        updates: Any,
        state: Any,
        params: PyTree = None,
        *,
        restart: Any = False,
        **extra_args: Any,
    ) -> tuple[PyTree, ProxState | PinnedProxState]:
        _round.check_round(
            updates, "composite_prox", after="adaptive_step", needs="rate"
        )
        if not jax.tree.leaves(params):
            return updates.gradient, state
        _checks.check_alike("state", state.dual, params)
        x, is_first = cast(params, working_dtype(params)), state.count == 0
        leaves, weights = jax.tree.leaves(x), options.weights(state.count, x)
        r = options.bind(x, weights)
        if r.searches or not r.layout.entrywise:
            check_not_mapped(jax.tree.leaves(updates.gradient))
        mapping = sized(r, params)
        if isinstance(state, PinnedProxState):  # While unchanged, it is differentiable.
            now, first = mapping.beta, state.initial_beta
            mapping = mapping._with(beta=jnp.where(first == now, now, first))
        stored = state.dual, state.means and state.means.gradient
        dual, anchored = cond(
            restart | is_first,
            lambda: anchor(state, r, mapping, updates, leaves),
            lambda: vary_over(stored, varying_axes(x)),
        )
        restart, means = restart & ~is_first, None
        if rule == "md":
            news, r = (
                _for_mirror_descent(updates, restart),
                r.linearised(r.with_gram().slopes(leaves)),
            )
        else:
            news, rate = _for_the_leader(updates)
            seen = Means.seen(r, x, news.gradient, weights)
            means = state.means._replace(gradient=anchored)
            means = means.extended(seen, news, rate, state.count)
            anew = seen._replace(gradient=plain_step(r, anchored, news, rate))
            means = select(restart, like(means, jax.tree.leaves(anew)), means)
            r = means.regulariser(options, x)
        mean_gradient = means and jax.tree.leaves(means.gradient)
        solution = _round.next_iterate(
            news, mapping, r, jax.tree.leaves(dual), mean_gradient, state.ball
        )
        target = solution.primal
        if _round.has_one_norm(news):
            target = rest_while_idle(target, params, news.error_norm == 0)
        return r.updates(params, target), state._replace(
            count=jnp.asarray(optax.safe_increment(state.count)),
            dual=like(params, solution.dual) if rule == "md" else dual,
            means=means,
            ball=solution.warm_start,
        )

    return optax.GradientTransformationExtraArgs(init, update)


def _for_mirror_descent(news: Round, restart: jax.Array) -> Round:
    """The last hint is no part of a new start, so a restart has nothing to correct."""
    if isinstance(news.rate, MeanRate):
        raise ValueError("Give `adaptive_step` and `composite_prox` the same `rule`.")
    plain = optax.tree.scale(news.next_weight, news.gradient)
    plain = plain if news.hint is None else optax.tree.sub(plain, news.hint)
    return news._replace(error=select(restart, plain, news.error))


def _for_the_leader(news: Round) -> tuple[Round, MeanRate]:
    """Weights the round by its learning rate, relative to the mean of those so far."""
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
    return news._replace(rate=rate.value), rate
