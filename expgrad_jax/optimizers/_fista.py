"""The optimisers that set their step size by a line search."""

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
    total,
    widened_copy,
    working_dtype,
)
from expgrad_jax.kernels._geometry import Entropic, Euclidean, Geometry
from expgrad_jax.kernels._net import Net
from expgrad_jax.numerics._checksum import are_replaced, no_checksum, with_checksum
from expgrad_jax.numerics._elementary import as_count, nan_unless_finite
from expgrad_jax.numerics._landing import rest_while_idle
from expgrad_jax.numerics._loops import cond
from expgrad_jax.numerics._norms import max_norm
from expgrad_jax.numerics._sharding import check_not_mapped
from expgrad_jax.optimizers._line_search import Loss, Trial, backtrack, minus, read_loss
from expgrad_jax.regularisers._joint import Ball
from expgrad_jax.regularisers._options import Options
from expgrad_jax.regularisers._penalty import Solution
from expgrad_jax.regularisers._regulariser import Regulariser
from expgrad_jax.regularisers.structures._groups import Tied
from expgrad_jax.regularisers.structures._layout import Layout, Spectral
from expgrad_jax.regularisers.structures._singular import Diagonal

GROWTH = 2.2
SUFFICIENT_DECREASE = 1e-4
# The length of the first trial step, as a multiple of max(largest starting size, 1).
FIRST_REACH = 2.0**10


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
    return _fista(composite, follow, is_entropic=True)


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
    return _fista(composite, follow, is_entropic=False)


def _fista(
    composite: Options, follow: bool, is_entropic: bool
) -> optax.GradientTransformationExtraArgs:
    composite.adapt(Entropic() if is_entropic else Euclidean())
    _checks.check_choice("follow", follow, (False, True))

    def first_beta(layout: Layout, start: Leaves) -> Any:
        # With so large a β the first step is Euclidean. Its result shows the scale of
        # the solution, from which the next β is set.
        return FIRST_REACH**2 * _reach(layout, start) if is_entropic else None

    def init(params: PyTree) -> FistaState:
        composite.check(params)
        dtype, start = working_dtype(params), jax.tree.leaves(widened_copy(params))
        return FistaState(
            count=jnp.zeros((), jnp.int32),
            iterate=copy(params),
            objective=jnp.full((), jnp.inf, dtype),
            step=jnp.zeros((), dtype),
            beta=first_beta(composite.layout(params), start),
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
        beta = cond(is_new, lambda: first_beta(layout, loss.point), lambda: state.beta)
        geometry = Entropic(beta) if is_entropic else Euclidean()
        unit = beta if is_entropic else 1.0  # The slope of the inverse mirror map at 0.
        state = select(is_new, _forgotten(state, params), state)
        old = jax.tree.leaves(cast(state.iterate, working_dtype(params)))
        convex = regulariser.linearised(regulariser.slopes(loss.point))
        steepness = max_norm(loss.grads)
        loss = loss._replace(noise=nan_unless_finite(loss.noise, steepness))
        grads = convex.centred(loss.grads)
        step = cond(
            state.count == 0,
            lambda: _first_step(layout, loss.point, grads),
            lambda: jnp.asarray(state.step),
        )
        dual = geometry.mirror(loss.point, layout)
        trial, trials = backtrack(convex, geometry, loss, dual, step / unit)
        verdict = _judge(trial, regulariser, loss, dual, old, state)
        restart = verdict.restart | is_new

        momentum: Any = 1.0
        if is_entropic:
            beta = _next_beta(beta, layout, trial.solution)
            geometry = Entropic(beta)
            # The exponentiated step overshoots unless its momentum builds up gradually.
            momentum = 1 - 3 / (state.count.astype(old[0].dtype) + 7)
        ahead = _extrapolate(convex, geometry, verdict.iterate, old, momentum)
        ahead, iterate = (
            rest_while_idle(x, loss.point, idle=steepness == 0)
            for x in (select(restart, verdict.iterate, ahead), verdict.iterate)
        )
        step = trial.step * unit * verdict.growth
        updates, checksum = with_checksum(regulariser.updates(params, ahead), params)
        return updates, FistaState(
            count=jnp.asarray(optax.safe_increment(state.count)),
            # The update from 0 equals the point, rounded so that it stays feasible.
            iterate=regulariser.updates(optax.tree.zeros_like(params), iterate),
            objective=verdict.objective,
            step=jnp.minimum(step, jnp.finfo(step.dtype).max ** 0.9),
            beta=beta,
            at_iterate=restart,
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


def _first_step(layout: Layout, start: Leaves, grads: Leaves) -> jax.Array:
    """Returns a generous first step size, which backtracking then reduces."""
    steepness = max_norm(layout.leading(grads))
    return FIRST_REACH * _reach(layout, start) / jnp.where(steepness > 0, steepness, 1)


def _reach(layout: Layout, point: Leaves) -> jax.Array:
    return jnp.maximum(max_norm(layout.leading(point)), 1).astype(working_dtype(point))


def _next_beta(beta: jax.Array, layout: Layout, solution: Solution) -> jax.Array:
    """β is about the mean size of the non-zero values, and larger if few are zero."""
    norm = total([jnp.abs(leaf) for leaf in solution.values])
    nonzeros = total([(leaf != 0).astype(beta.dtype) for leaf in solution.values])
    dimension = as_count(layout.dimension(solution.primal), beta.dtype)
    size = norm * (0.6 / jnp.maximum(nonzeros, 1) + 0.5 / dimension)
    return jnp.where(size > jnp.finfo(beta.dtype).tiny ** 0.5, size, beta)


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
    r: Regulariser, geometry: Geometry, new: Leaves, old: Leaves, momentum: Any
) -> Leaves:
    """Adds momentum from ``old`` to ``new`` in the dual, and projects the result."""

    def advanced(structure: Any, net: Net, term: Any, x: Any, before: Any) -> jax.Array:
        y, in_l1_ball = x + momentum * (x - before), type(term) is Ball
        has_kink = in_l1_ball or net.l1 is not None
        if isinstance(structure, Diagonal | Tied) or not has_kink:
            return y
        # Momentum stops at 0, since the next prox would mostly undo a sign change.
        if structure.entrywise:
            crossed = jnp.sign(y) != jnp.sign(x)
        else:
            crossed = structure.sum(y * x) <= 0
        stops = crossed & (in_l1_ball or net.l1 > 0)
        return jnp.where(structure.scatter(stops, y), 0, y)

    duals = [geometry.mirror(x, r.layout) for x in (new, old)]
    ahead = list(map(advanced, r.layout.structures, r.nets, r.terms, *duals))
    if isinstance(geometry, Euclidean) and not r.has_constraints:
        return ahead  # The prox would decompose each matrix, only to rebuild it.
    return r.project(geometry, ahead)
