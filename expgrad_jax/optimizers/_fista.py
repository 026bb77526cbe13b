"""The optimisers that set their step size by a line search."""

import functools
from typing import Any, NamedTuple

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
    inner,
    like,
    select,
    widened_copy,
    working_dtype,
)
from expgrad_jax.kernels._net import Net
from expgrad_jax.numerics._checksum import are_replaced, no_checksum, with_checksum
from expgrad_jax.numerics._elementary import nan_unless_finite
from expgrad_jax.numerics._landing import rest_while_idle
from expgrad_jax.numerics._loops import cond
from expgrad_jax.numerics._norms import max_norm
from expgrad_jax.numerics._sharding import check_not_mapped
from expgrad_jax.optimizers._line_search import Loss, Trial, backtrack, minus, read_loss
from expgrad_jax.optimizers._pace import EntropicPace, Pace, first_step
from expgrad_jax.regularisers._joint import Ball
from expgrad_jax.regularisers._options import Options
from expgrad_jax.regularisers._regulariser import Regulariser
from expgrad_jax.regularisers.structures._groups import Tied
from expgrad_jax.regularisers.structures._layout import Spectral
from expgrad_jax.regularisers.structures._singular import Diagonal

GROWTH = 2.2
SUFFICIENT_DECREASE = 1e-4


class FistaState(NamedTuple):
    """The best point so far, and the step size for the next line search.

    Attributes:
        count: The number of updates so far.
        iterate: ``x``, the result of the last proximal step that was accepted.
        objective: The loss plus the penalty at ``x``.
        step: The next step size, in units that do not depend on ``beta``.
        beta: The entropy's ``β``, or ``None`` in the Euclidean geometry.
        at_iterate: Whether the parameters equal ``x``, with no momentum added.
        evaluations: The number of trials that the line searches have made so far.
        checksum: A checksum of the parameters after the last update.
    """

    count: jax.Array  # type: ignore[assignment]
    iterate: PyTree
    objective: jax.Array
    step: jax.Array
    beta: jax.Array | None
    at_iterate: jax.Array
    evaluations: jax.Array
    checksum: jax.Array | None = None  # The default lets earlier pickles open.


def exp_fista(
    *,
    l1: PyTree = 0.0,
    l2: PyTree = 0.0,
    radius: ArrayLike | None = None,
    lower: PyTree = None,
    upper: PyTree = None,
    spectral: Spectral = False,
    groups: PyTree = None,
    penalty: PyTree = None,
    follow: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """Accelerated proximal gradient descent in the exponentiated geometry.

    Use it when the loss and its gradient have no noise. Each update takes the proximal
    step of `exp_md` from ``params``, with a step size that a backtracking line search
    finds, and then adds momentum to the dual point. ``β`` adapts to the size of the
    iterate, so the scale of the solution does not matter. The momentum is reset
    whenever the objective fails to decrease, so the method converges on smooth convex
    problems.

    Call ``update(grads, state, params, value=loss, value_fn=loss_fn)``. Leave the
    penalty out of both ``value`` and ``value_fn``. Any other keyword argument of
    ``update`` that ``loss_fn`` accepts is passed on to it. The parameters include
    momentum, so read the solution with `sparse_params`. The arguments are described in
    `exp_md`.

    Put it last in an ``optax.chain``, and never after another optimiser.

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
    composite = Options(l1, l2, radius, lower, upper, spectral, groups, penalty)
    return _fista(composite, EntropicPace, follow)


def fista(
    *,
    l1: PyTree = 0.0,
    l2: PyTree = 0.0,
    radius: ArrayLike | None = None,
    lower: PyTree = None,
    upper: PyTree = None,
    spectral: Spectral = False,
    groups: PyTree = None,
    penalty: PyTree = None,
    follow: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """FISTA (Beck and Teboulle, 2009), with restarts and a step size that can grow.

    This is `exp_fista` in the Euclidean geometry, and you call it in the same way.
    Between restarts the momentum coefficient is 1, as in Liang, Luo and Schönlieb
    (2022).

    Put it last in an ``optax.chain``, and never after another optimiser.

    Examples:
        >>> optimizer, x = eg.fista(lower=0.0), jnp.ones(2)
        >>> updates, state = optimizer.update(
        ...     jnp.ones(2), optimizer.init(x), x, value=2.0, value_fn=jnp.sum
        ... )
        >>> print(optax.apply_updates(x, updates))
        [0. 0.]
    """
    composite = Options(l1, l2, radius, lower, upper, spectral, groups, penalty)
    return _fista(composite, Pace, follow)


def _fista(
    composite: Options, paced: type[Pace], follow: bool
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
            checksum=no_checksum(),
        )

    def update(
        updates: PyTree, state: Any, params: PyTree = None, **extra_args: Any
    ) -> tuple[PyTree, FistaState]:
        _checks.check_update(updates, params)
        if not jax.tree.leaves(params):
            return updates, state
        is_new = are_replaced(params, state)
        _checks.check_alike("state", state.iterate, params)
        check_not_mapped(jax.tree.leaves(updates))
        regulariser = composite.bind(params, composite.weights(state.count, params))
        loss, layout = read_loss(params, updates, extra_args), regulariser.layout
        is_new |= state.count == 0
        beta = cond(
            is_new, lambda: paced.first(layout, loss.point).beta, lambda: state.beta
        )
        pace, state = paced(beta), select(is_new, _forgotten(state, params), state)
        old = jax.tree.leaves(cast(state.iterate, working_dtype(params)))
        convex = regulariser.linearised(regulariser.slopes(loss.point))
        steepness = max_norm(loss.grads)
        loss = loss._replace(noise=nan_unless_finite(loss.noise, steepness))
        first = functools.partial(
            first_step, layout, loss.point, convex.centred(loss.grads)
        )
        step = (
            cond(state.count == 0, first, lambda: jnp.asarray(state.step)) / pace.unit
        )
        dual = pace.geometry.mirror(loss.point, layout)
        trial, trials = backtrack(convex, pace.geometry, loss, dual, step)
        verdict = _judge(trial, regulariser, loss, dual, old, state)
        verdict = verdict._replace(restart=verdict.restart | is_new)

        next_pace = pace.following(layout, trial.solution)
        ahead = _extrapolate(convex, next_pace, verdict.iterate, old, state.count)
        ahead, iterate = (
            rest_while_idle(x, loss.point, idle=steepness == 0)
            for x in (select(verdict.restart, verdict.iterate, ahead), verdict.iterate)
        )
        step = trial.step * pace.unit * verdict.growth
        updates, checksum = with_checksum(regulariser.updates(params, ahead), params)
        return updates, FistaState(
            count=jnp.asarray(optax.safe_increment(state.count)),
            # The update from 0 equals the point, rounded so that it stays feasible.
            iterate=regulariser.updates(optax.tree.zeros_like(params), iterate),
            objective=verdict.objective,
            step=jnp.minimum(step, jnp.finfo(step.dtype).max ** 0.9),
            beta=next_pace.beta,
            at_iterate=verdict.restart,
            evaluations=state.evaluations + trials,
            checksum=checksum,
        )

    return optax.GradientTransformationExtraArgs(init, update)


def _forgotten(state: FistaState, params: PyTree) -> FistaState:
    """Forgets the best point so far, and keeps the step size."""
    return state._replace(
        iterate=like(state.iterate, jax.tree.leaves(copy(params))),
        objective=jnp.full_like(state.objective, jnp.inf),
        at_iterate=jnp.ones((), bool),
    )


class _Verdict(NamedTuple):
    """The point to keep, whether to reset momentum, and the step size's growth."""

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

    # If the change in the objective is unknown or within rounding error, decide by the
    # direction of the step instead.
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
    return _Verdict(iterate, objective, restart, growth)


def _extrapolate(
    regulariser: Regulariser, pace: Pace, new: Leaves, old: Leaves, count: jax.Array
) -> Leaves:
    """Adds momentum from ``old`` to ``new`` in the dual, and projects the result."""
    now, before = (pace.geometry.mirror(x, regulariser.layout) for x in (new, old))
    momentum = pace.momentum(count.astype(new[0].dtype))
    ahead = [a + momentum * (a - b) for a, b in zip(now, before, strict=True)]
    ahead = _stopped_at_kinks(regulariser, ahead, now)
    return pace.projected(regulariser, ahead)


def _stopped_at_kinks(r: Regulariser, ahead: Leaves, now: Leaves) -> Leaves:
    """Stops momentum at 0, since the next prox would mostly undo a sign change."""

    def stopped(structure: Any, net: Net, term: Any, y: jax.Array, x: jax.Array) -> Any:
        in_l1_ball = type(term) is Ball
        if isinstance(structure, Diagonal | Tied) or not (
            in_l1_ball or net.l1 is not None
        ):
            return y
        crossed = (
            jnp.sign(y) != jnp.sign(x)
            if structure.entrywise
            else structure.sum(y * x) <= 0
        )
        return jnp.where(
            structure.scatter(crossed & (in_l1_ball or net.l1 > 0), y), 0, y
        )

    return list(map(stopped, r.layout.structures, r.nets, r.terms, ahead, now))
