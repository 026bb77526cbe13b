"""The optimisers that set their step size by a line search."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from expgrad_jax import _checks
from expgrad_jax._composite import Composite
from expgrad_jax._trees import (
    Leaves,
    PyTree,
    cast,
    copy,
    inner,
    select,
    widened_copy,
    working_dtype,
)
from expgrad_jax.numerics._elementary import nan_unless_finite
from expgrad_jax.numerics._landing import rest_while_idle
from expgrad_jax.numerics._norms import max_norm
from expgrad_jax.numerics._sharding import check_not_mapped
from expgrad_jax.optimizers._follow import following
from expgrad_jax.optimizers._line_search import Loss, Trial, backtrack, minus, read_loss
from expgrad_jax.optimizers._pace import EntropicPace, Pace, first_step
from expgrad_jax.penalties._penalty import Penalty
from expgrad_jax.penalties._regulariser import Regulariser

GROWTH = 2.2
SUFFICIENT_DECREASE = 1e-4


class FistaState(NamedTuple):
    """The best point so far, and what the next line search starts from.

    Attributes:
        count: The updates so far.
        iterate: The last accepted prox point, ``x``.
        objective: The loss and the penalty at ``x``.
        step: The next step size, in units that do not depend on ``beta``.
        beta: The entropy's ``β``, or ``None`` in the Euclidean geometry.
        at_iterate: Whether the parameters are ``x``, with no momentum added.
        evaluations: The calls of ``value_fn`` so far.
    """

    count: jax.Array  # type: ignore[assignment]
    iterate: PyTree
    objective: jax.Array
    step: jax.Array
    beta: jax.Array | None
    at_iterate: jax.Array
    evaluations: jax.Array


def exp_fista(
    *,
    l1: PyTree = 0.0,
    l2: PyTree = 0.0,
    radius: ArrayLike | None = None,
    lower: PyTree = None,
    upper: PyTree = None,
    spectral: bool = False,
    groups: PyTree = None,
    penalty: Penalty | None = None,
    follow: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """Accelerated proximal gradient in the exponentiated geometry, for exact losses.

    Each update takes the prox step of `exp_md` from ``params``, with a step size
    found by backtracking, then adds momentum in the dual. ``β`` follows the size of
    the iterate, so the scale of the solution does not matter. Momentum that fails to
    lower the objective is dropped, so it converges on every smooth convex problem.

    Call ``update(grads, state, params, value=loss, value_fn=loss_fn)``, with no
    penalty in either. Further keywords that ``loss_fn`` accepts are passed on to it.
    The parameters are an extrapolation: read the solution with `sparse_params`.
    The arguments are those of `exp_md`.

    It goes last in a chain, and after no other optimiser.

    Examples:
        >>> def loss(x):
        ...     return jnp.sum((x - jnp.array([3.0, 0.5])) ** 2) / 2
        >>> optimizer, x = eg.exp_fista(l1=1.0), jnp.zeros(2)
        >>> @jax.jit
        ... def step(x, state):
        ...     value, grads = jax.value_and_grad(loss)(x)
        ...     updates, state = optimizer.update(
        ...         grads, state, x, value=value, value_fn=loss
        ...     )
        ...     return optax.apply_updates(x, updates), state
        >>> state = optimizer.init(x)
        >>> for _ in range(30):
        ...     x, state = step(x, state)
        >>> print(jnp.array_str(eg.sparse_params(state, x), precision=2))
        [2. 0.]
    """
    composite = Composite(l1, l2, radius, lower, upper, spectral, groups, penalty)
    return _fista(composite, EntropicPace, follow)


def fista(
    *,
    l1: PyTree = 0.0,
    l2: PyTree = 0.0,
    radius: ArrayLike | None = None,
    lower: PyTree = None,
    upper: PyTree = None,
    spectral: bool = False,
    groups: PyTree = None,
    penalty: Penalty | None = None,
    follow: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """FISTA (Beck and Teboulle, 2009) with a step that may grow, and restarts.

    This is the Euclidean twin of `exp_fista`, and is used in the same way. Between
    restarts its momentum is 1, as in Liang, Luo and Schönlieb (2022).

    It goes last in a chain, and after no other optimiser.

    Examples:
        >>> optimizer, x = eg.fista(lower=0.0), jnp.ones(2)
        >>> updates, state = optimizer.update(
        ...     jnp.ones(2), optimizer.init(x), x, value=2.0, value_fn=jnp.sum
        ... )
        >>> print(optax.apply_updates(x, updates))
        [0. 0.]
    """
    composite = Composite(l1, l2, radius, lower, upper, spectral, groups, penalty)
    return _fista(composite, Pace, follow)


def _fista(
    composite: Composite, paced: type[Pace], follow: bool
) -> optax.GradientTransformationExtraArgs:
    composite.adapt(paced(None).geometry)
    _checks.check_choice("follow", follow, (False, True))

    def init(params: PyTree) -> FistaState:
        composite.check(params)
        dtype, start = working_dtype(params), jax.tree.leaves(widened_copy(params))
        return FistaState(
            count=jnp.zeros((), jnp.int32),
            iterate=copy(params),
            objective=jnp.full((), jnp.inf, dtype),
            step=jnp.zeros((), dtype),
            beta=paced.first(composite.layout(params), start).beta,
            at_iterate=jnp.ones((), bool),
            evaluations=jnp.zeros((), jnp.int32),
        )

    def update(
        updates: PyTree, state: Any, params: PyTree = None, **extra_args: Any
    ) -> tuple[PyTree, FistaState]:
        _checks.check_update(updates, params)
        if not jax.tree.leaves(params):
            return updates, state
        _checks.check_alike("state", state.iterate, params)
        check_not_mapped(jax.tree.leaves(updates))
        regulariser = composite.bind(params, composite.weights(state.count, params))
        layout, pace = regulariser.layout, paced(state.beta)
        loss = read_loss(params, updates, extra_args)
        old = jax.tree.leaves(cast(state.iterate, working_dtype(params)))
        convex = regulariser.linearised(regulariser.slopes(loss.point))
        steepness = max_norm(layout.leading(loss.grads))
        loss = loss._replace(noise=nan_unless_finite(loss.noise, steepness))
        first = first_step(layout, loss.point, steepness)
        step = jnp.where(state.count == 0, first, state.step) / pace.unit
        dual = pace.geometry.mirror(loss.point, layout)
        trial, trials = backtrack(convex, pace.geometry, loss, dual, step)
        verdict = _judge(trial, regulariser, loss, dual, old, state)

        next_pace = pace.following(layout, trial.solution)
        ahead = _extrapolate(convex, next_pace, verdict.iterate, old, state.count)
        ahead, iterate = (
            rest_while_idle(x, loss.point, idle=steepness == 0)
            for x in (select(verdict.restart, verdict.iterate, ahead), verdict.iterate)
        )
        step = trial.step * pace.unit * verdict.growth
        return regulariser.updates(params, ahead), FistaState(
            count=jnp.asarray(optax.safe_increment(state.count)),
            # An update from 0 is the point itself, rounded to the feasible side.
            iterate=regulariser.updates(optax.tree.zeros_like(params), iterate),
            objective=verdict.objective,
            step=jnp.minimum(step, jnp.finfo(step.dtype).max ** 0.9),
            beta=next_pace.beta,
            at_iterate=verdict.restart,
            evaluations=state.evaluations + trials,
        )

    optimizer = optax.GradientTransformationExtraArgs(init, update)
    return following(lambda _: optimizer, _restart) if follow else optimizer


def _restart(old: FistaState, fresh: FistaState) -> FistaState:
    """Forgets the best point so far, and keeps the step size."""
    return old._replace(
        iterate=fresh.iterate, objective=fresh.objective, at_iterate=fresh.at_iterate
    )


class _Verdict(NamedTuple):
    """The better point, whether to drop the momentum, and the next step's factor."""

    iterate: Leaves
    objective: jax.Array
    restart: jax.Array
    growth: jax.Array


def _judge(
    trial: Trial,
    regulariser: Regulariser,
    loss: Loss,
    dual: Leaves,
    old: Leaves,
    state: FistaState,
) -> _Verdict:
    """Compares the line search's point with the last iterate."""
    new = trial.solution
    penalty = regulariser.value(new.primal, new.values)
    objective = trial.loss + penalty
    gain = state.objective - objective

    # Where values are unknown or lost in rounding, the step's direction still tells.
    unclear = jnp.abs(gain) <= loss.noise + 4 * loss.eps * penalty
    unclear |= not regulariser.has_value
    overshot = inner(minus(new.dual, dual), minus(new.primal, old)) < 0
    restart = jnp.where(unclear, overshot, gain < SUFFICIENT_DECREASE * trial.allowance)
    accept = (gain > 0) | unclear | state.at_iterate
    iterate, objective = jax.tree.map(
        lambda leaf: nan_unless_finite(leaf, loss.noise + trial.loss),
        select(accept, (new.primal, objective), (old, state.objective)),
    )
    cautious = jnp.where(overshot, 0.7, 1.05)
    growth = jnp.where(trial.allowance > loss.noise, GROWTH, cautious)
    return _Verdict(iterate, objective, restart | (state.count == 0), growth)


def _extrapolate(
    regulariser: Regulariser, pace: Pace, new: Leaves, old: Leaves, count: jax.Array
) -> Leaves:
    """Goes on from ``old`` through ``new`` in the dual, and stays feasible."""
    now, before = (pace.geometry.mirror(x, regulariser.layout) for x in (new, old))
    momentum = pace.momentum(count.astype(new[0].dtype))
    ahead = [a + momentum * (a - b) for a, b in zip(now, before, strict=True)]
    ahead = regulariser.stop_at_kinks(ahead, now)
    return regulariser.constraints().prox(pace.geometry, ahead).primal
