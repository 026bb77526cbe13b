"""The link that takes the step, by mirror descent or by FTRL."""

from typing import Any, Literal, NamedTuple, get_args

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from expgrad_jax import _checks
from expgrad_jax._trees import PyTree, like, widened_copy, working_dtype
from expgrad_jax.kernels._ball import WarmStart
from expgrad_jax.kernels._composite import Composite
from expgrad_jax.kernels._elementary import divide_or_zero
from expgrad_jax.kernels._geometry import Geometry
from expgrad_jax.kernels._landing import rest_while_idle
from expgrad_jax.kernels._prox import bregman_prox, to_dual
from expgrad_jax.kernels._spectral import dimension
from expgrad_jax.links._round import Round, check_round

Rule = Literal["md", "ftrl"]


class Means(NamedTuple):
    """FTRL's sums as weighted means, in which a constant term gathers no rounding."""

    gradient: PyTree
    l1: PyTree
    l2: PyTree


class ProxState(NamedTuple):
    """``dual`` is ``m(x_t)`` for mirror descent, and ``m(x_1)`` for FTRL."""

    count: jax.Array  # type: ignore[assignment]
    dual: PyTree
    means: Means | None
    ball: WarmStart | None


def composite_prox(
    geometry: Geometry,
    rule: Rule = "md",
    *,
    l1: PyTree = 0.0,
    l2: PyTree = 0.0,
    radius: ArrayLike | None = None,
    lower: PyTree = None,
    upper: PyTree = None,
    spectral: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """Turns a `Round` into the updates ``x_{t+1} - params``.

    ``x_{t+1}`` minimises ``w·r(x) + α·(φ(x) - ⟨z, x⟩)`` over the box and the ball,
    where ``r`` is the penalty and ``φ`` the potential of ``geometry``.

    - ``rule="md"``: ``z = m(x_t) - (e_t + h_{t+1})/α`` and ``w = a_{t+1}``.
    - ``rule="ftrl"``: ``z = m(x_1) - (Σ a_s·g_s + h_{t+1})/α`` and
      ``w = a_1 + … + a_{t+1}``.

    The other arguments are those of `exp_md`.
    """
    _checks.check_choice("rule", rule, get_args(Rule))
    geometry.check()
    composite = Composite(l1, l2, radius, lower, upper, spectral)

    def sized(params: PyTree) -> Geometry:
        leaves = jax.tree.leaves(params)
        return geometry.sized(dimension(leaves, spectral), working_dtype(params))

    def init(params: PyTree) -> ProxState:
        composite.check(params)
        start, count = widened_copy(params), jnp.zeros((), jnp.int32)
        dual = like(params, to_dual(sized(params), jax.tree.leaves(start), spectral))
        means = None
        if rule == "ftrl":
            penalties = composite.penalties(count, params)
            means = optax.tree.zeros_like(Means(start, *penalties))
        ball = None if radius is None else WarmStart.cold(working_dtype(params))
        return ProxState(count, dual, means, ball)

    def update(
        updates: Any, state: Any, params: PyTree = None, **extra_args: Any
    ) -> tuple[PyTree, ProxState]:
        check_round(updates, "composite_prox", after="adaptive_step", needs="rate")
        if not jax.tree.leaves(params):
            return updates.gradient, state
        _checks.check_alike("state", state.dual, params)
        penalties = composite.penalties(state.count, params)
        push, weight, means = updates.error, updates.next_weight, None
        if rule == "ftrl":
            means = _extend(state.means, updates, penalties, state.count == 0)
            push = optax.tree.scale(updates.total_weight, means.gradient)
            weight, penalties = weight + updates.total_weight, (means.l1, means.l2)
        if updates.hint is not None:
            push = optax.tree.add(push, updates.hint)

        # Entries with their own α also feel the ball's one multiplier differently.
        norm, rate = updates.error_norm, updates.rate
        shared = isinstance(norm, jax.Array) and norm.ndim == 0
        terms = composite.terms(params, penalties)
        if shared:
            step, penalty_step = _shared_steps(rate, norm)
            steps, unit = [step] * len(terms), weight * step
            terms = [term.times(weight).times(penalty_step) for term in terms]
        else:
            norms = jax.tree.leaves(norm)
            steps, unit = [rate / leaf for leaf in norms], weight * rate
            terms = [
                term.times(weight * step)._replace(metric=None if radius is None else n)
                for term, step, n in zip(terms, steps, norms, strict=True)
            ]
        rows = zip(*map(jax.tree.leaves, (state.dual, push)), steps, strict=True)
        z = [dual - step * push for dual, push, step in rows]

        # The ball acts like an ℓ1 penalty, so it is steadiest in that penalty's units.
        guess = state.ball and state.ball._replace(threshold=state.ball[0] * unit)
        x, dual, _, ball = bregman_prox(
            sized(params), z, terms, composite.ball(params), guess, spectral
        )
        if shared:
            x = rest_while_idle(x, params, idle=norm == 0)
        return composite.updates(params, x, terms), ProxState(
            count=jnp.asarray(optax.safe_increment(state.count)),
            dual=like(params, dual) if rule == "md" else state.dual,
            means=means,
            ball=ball and ball._replace(threshold=divide_or_zero(ball[0], unit)),
        )

    return optax.GradientTransformationExtraArgs(init, update)


def _extend(
    means: Means, news: Round, penalties: tuple[PyTree, PyTree], first: jax.Array
) -> Means:
    """Adds ``g_t``, and the penalties of round ``t + 1``. Round 1 has those of 2."""

    def blend(mean: PyTree, value: PyTree, share: jax.Array) -> PyTree:
        pairs = zip(jax.tree.leaves(mean), jax.tree.leaves(value), strict=True)
        return like(mean, [old + share * (new - old) for old, new in pairs])

    share = news.next_weight / (news.total_weight + news.next_weight)
    return Means(
        blend(means.gradient, news.gradient, news.weight / news.total_weight),
        *blend((means.l1, means.l2), penalties, jnp.where(first, 1, share)),
    )


def _shared_steps(rate: jax.Array, norm: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Returns ``1/α`` for the gradients, and for the penalties.

    While every error has been zero, ``α = 0``. In that limit only a penalty moves the
    point, all the way to its minimiser.
    """
    step, huge = divide_or_zero(rate, norm), jnp.finfo(norm.dtype).max
    return step, jnp.where((norm == 0) & (rate > 0), huge, step)
