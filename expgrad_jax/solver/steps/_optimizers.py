"""Steps that run the package's own first-order optimisers."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from expgrad_jax._trees import PyTree, select
from expgrad_jax.numerics._loops import while_loop
from expgrad_jax.optimizers._adaptive import ada_md
from expgrad_jax.optimizers._fista import FistaState, fista
from expgrad_jax.optimizers._sparse import sparse_params
from expgrad_jax.penalties._custom import from_prox
from expgrad_jax.solver._loop import Goal, Run, Step
from expgrad_jax.solver._problem import Point, Problem
from expgrad_jax.solver.models._algebra import random_signs

# The gradients in a round of `ada_md`: to check a converged run, and otherwise.
CHECK_LENGTH, ROUND_LENGTH = 8, 500
# The growth of the step size of `steady_fista`, which then rejects one trial in five.
GROWTH = 1.2
NUDGE = 1e-4  # A round starts this far, relatively, from a point that may be on a kink.
MAX_CHANGE = 4  # The largest factor by which the distance changes between rounds.


def steady_fista(problem: Problem, terms: dict[str, Any]) -> Step:
    """Returns an update of `fista`, with a step size that grows only slowly.

    Here a rejected trial costs an expensive prox, and a step size that grows below the
    rounding of the values would keep the iterate from settling.
    """
    inner = first_order(fista(**terms), problem)

    def update(run: Run, carry: Any) -> tuple[Run, Any]:
        old, (new, (params, state)) = carry[1], inner.update(run, carry)
        halvings = (state.evaluations - old.evaluations - 1).astype(old.step.dtype)
        noise = 64 * problem.eps * jnp.abs(state.objective)
        growth = jnp.where(old.objective - state.objective > noise, GROWTH, 1)
        step = jnp.minimum(state.step, old.step / 2**halvings * growth)
        state = state._replace(step=jnp.where(old.count > 0, step, state.step))
        return new, (params, state)

    return Step(inner.init, update)


def first_order(
    optimizer: optax.GradientTransformationExtraArgs, problem: Problem
) -> Step:
    """Returns one update of the optimiser. The run follows its sparse iterate."""

    def loss(params: PyTree) -> jax.Array:
        return problem.factored(jax.tree.leaves(params))

    def init(run: Run) -> tuple[PyTree, Any]:
        params = problem.params(run.point.x)
        return params, optimizer.init(params)

    def update(run: Run, carry: tuple[PyTree, Any]) -> tuple[Run, tuple[PyTree, Any]]:
        params, old = carry
        value, grads = jax.value_and_grad(loss)(params)
        updates, state = optimizer.update(
            grads, old, params, value=value, value_fn=loss
        )
        params = optax.apply_updates(params, updates)
        if isinstance(state, FistaState):
            # Momentum may leave the loss's domain. Then continue from the iterate.
            back = old.iterate, old._replace(at_iterate=jnp.ones((), bool))
            has_left = ~jnp.isfinite(state.objective) & ~old.at_iterate
            params, state = select(has_left, back, (params, state))
        x = problem.vector(sparse_params(state, params))
        if isinstance(state, FistaState):
            objective = state.objective
        else:
            objective = problem.loss(x) + problem.nonsmooth.value(x)
        return run._replace(point=_moved(run.point, x, objective)), (params, state)

    return Step(init, update)


class _Scales(NamedTuple):
    slopes: jax.Array  # The typical size of each entry's gradient.
    distance: jax.Array  # How far each entry may move, times its slope.


def subgradient_rounds(problem: Problem, goal: Goal, slack: jax.Array) -> Step:
    """Returns a whole round of accelerated `ada_md`, for a loss with kinks.

    Each round restarts from the best point, in units that the round before measured.
    A point with exact zeros is preferred if it is worse by less than ``slack``.
    """

    def init(run: Run) -> _Scales:
        size = run.point.magnitude
        return _Scales(jnp.sqrt(run.curvature) * jnp.sqrt(size), size / MAX_CHANGE)

    def update(run: Run, scales: _Scales) -> tuple[Run, _Scales]:
        length = jnp.where(run.has_converged(goal), CHECK_LENGTH, ROUND_LENGTH)
        x, objective, slopes = _round(problem, run.point, scales, length, slack)
        slopes = jnp.maximum(slopes, scales.slopes / MAX_CHANGE**3)
        distance = (jnp.abs(x - run.point.x) * slopes).max()
        limits = scales.distance / MAX_CHANGE, scales.distance * MAX_CHANGE
        run = run._replace(point=_moved(run.point, x, objective))
        return run, _Scales(slopes, jnp.clip(distance, *limits))

    return Step(init, update)


def _round(
    problem: Problem, start: Point, scales: _Scales, length: jax.Array, slack: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Returns the best point, its objective, and the gradients' root mean square."""
    convex = problem.nonsmooth.convex_at(start.x)
    slopes = convex.pool(scales.slopes)
    unit, radius = scales.distance / slopes, problem.size**0.5

    # The optimiser sees `x/unit`, and the objective over `scales.distance`.
    def prox(u: jax.Array, _: None, step: jax.Array) -> jax.Array:
        return convex.prox(u * unit, slopes / unit / step) / unit

    optimizer = ada_md(radius, penalty=from_prox(prox), accelerate=True)

    def advance(carry: Any) -> Any:
        count, u, state, squares, best, _ = carry
        # The average only nears 0, so the last point tries the iterate's exact zeros.
        is_last = (count == length - 1) & problem.is_separable
        point = problem.at(
            jnp.where(is_last & (sparse_params(state, u) == 0), 0, u * unit)
        )
        is_best = point.objective < best[1] + jnp.where(is_last, slack, 0)
        best = select(is_best, (point.x, point.objective), best)
        squares = jnp.where(point.finite, jnp.hypot(squares, point.gradient), squares)
        updates, state = optimizer.update(point.gradient / slopes, state, u)
        return count + 1, u + updates, state, squares, best, point.finite

    u = start.x / unit
    u += NUDGE * jnp.minimum(jnp.abs(u), 1) * random_signs(u)
    u = convex.project(u * unit) / unit
    # The first steps should trust the measured slopes, not a gradient near 0.
    state = optax.tree.set(optimizer.init(u), error_norm=jnp.asarray(radius, u.dtype))
    count, best = jnp.zeros((), "int32"), (start.x, start.objective)
    first = count, u, state, jnp.zeros_like(u), best, jnp.ones((), bool)
    count, _, _, squares, (x, objective), _ = while_loop(
        lambda carry: (carry[0] < length) & carry[-1], advance, first
    )
    # Rounding in the change of units may have crossed a bound.
    x = jnp.clip(x, convex.term("lower", x), convex.term("upper", x))
    return x, objective, squares / jnp.sqrt(count.astype(x.dtype))


def _moved(point: Point, x: jax.Array, objective: jax.Array) -> Point:
    """Leaves the gradient, and the objective's split, for a stopping test to renew."""
    return point._replace(x=x, loss=objective, penalty=jnp.zeros_like(objective))
