"""The damped proximal Newton step.

It builds the quadratic model, minimises it with damping, and backtracks along the
result. The damping falls after a whole step, and rises after a shortened one.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from expgrad_jax._trees import select
from expgrad_jax.numerics._loops import while_loop
from expgrad_jax.solver._loop import Goal, Run, Step
from expgrad_jax.solver._problem import Point, Problem
from expgrad_jax.solver.models._algebra import dot
from expgrad_jax.solver.models._hessian import Implicit, hessian_product, whole_hessian
from expgrad_jax.solver.models._model import Model, Proposal
from expgrad_jax.solver.models._working_set import SMALL, WorkingSet, violations
from expgrad_jax.solver.steps import _dual, _orthant
from expgrad_jax.solver.stopping import _residual

FIRST_LENGTH = 30.0  # The first damping is a thirtieth of the Hessian's diagonal.
MAX_HALVINGS = 40  # Bounds the line search. After that, the damping rises instead.
SUFFICIENT_DECREASE = 0.01  # Armijo's constant.
# If the curvature falls by more than this factor in one step, as that of `x·ln x` does
# near 0, the model understates the remaining decrease.
STEADY = 4


class _State(NamedTuple):
    length: jax.Array  # The inverse of the damping.
    was_whole: jax.Array  # Whether the line search accepted the last step whole.
    has_curvature: jax.Array  # Whether `run.curvature` comes from an earlier model.


def newton(problem: Problem, goal: Goal) -> Step:
    """Returns the step. It also updates ``run.estimate``, for the step's start."""

    def init(run: Run) -> _State:
        length = jnp.full_like(run.point.loss, FIRST_LENGTH)
        return _State(length, jnp.ones((), bool), jnp.zeros((), bool))

    def update(run: Run, state: _State) -> tuple[Run, _State]:
        model, proposal, new, size = _attempt(problem, goal, run, state)
        old, curvature = run.point, model.metric * model.share
        flattens = ((old.x != 0) & (STEADY * curvature < run.curvature)).any()
        is_exact = (proposal.predicted == 0) & (proposal.hidden == 0)
        is_trusted = (state.has_curvature & ~flattens) | is_exact
        estimate = _residual.of_proposal(problem, model, old, proposal, is_trusted)
        run = run._replace(
            point=new,
            curvature=curvature,
            estimate=estimate,
            decrease=size * estimate.predicted,
            products=run.products + proposal.products,
        )
        shorter = proposal.shorter(jnp.maximum(size, 1 / _orthant.GROWTH) / 3)
        length = jnp.where(size == 1, proposal.longer, shorter)
        return run, _State(length, size == 1, jnp.ones((), bool))

    return Step(init, update)


def _attempt(
    problem: Problem, goal: Goal, run: Run, state: _State
) -> tuple[Model, Proposal, Point, jax.Array]:
    """Returns the model, its minimiser, the new point, and the step size to that."""
    point, typical = run.point, run.typical_move()
    orthant = _orthant.Orthant.around(problem, point) if problem.is_separable else None
    evaluate: Any
    complete: Any
    if orthant and problem.size > SMALL:
        entries = orthant.working_set(point.x, violations(problem, point))
        working = WorkingSet.of(problem, entries)
        hessian: Any = working.hessian(point.x, run.curvature, typical)
        evaluate, complete = working.at, working.completed
    else:
        entries = jnp.ones(problem.size, bool)
        product = hessian_product(problem, problem.loss, point.x, typical)
        hessian = whole_hessian(problem, product, run.curvature)
        if orthant and problem.eps > jnp.finfo("float64").eps:
            # Forming the matrix can round away its smallest eigenvalues.
            hessian = Implicit(product, hessian.diagonal)
        evaluate, complete = lambda x: (problem.at(x), None), lambda new, _: new

    slope = jnp.where(entries, orthant.slope, 0) if orthant else None
    model = Model.at(problem.nonsmooth, point, hessian, slope)
    noise = _residual.noise(problem, model, point)
    if orthant:
        tolerance = goal.tol * _residual.size(problem, model, point)
        proposal = _orthant.propose(
            model, orthant, entries, state.length, tolerance, noise, problem.eps
        )
    else:
        proposal = _dual.propose(problem, model, point, state.length, state.was_whole)
    found, size = _backtrack(problem, evaluate, point, proposal, noise * model.unit)
    return model, proposal, select(size > 0, complete(*found), point), size


def _backtrack(
    problem: Problem,
    evaluate: Callable[[jax.Array], tuple[Point, Any]],
    old: Point,
    proposal: Proposal,
    noise: jax.Array,
) -> tuple[tuple[Point, Any], jax.Array]:
    """Returns the first sufficiently lower point, and its step size, or else 0."""

    def attempt(carry: Any) -> Any:
        size = carry[1] / 2
        x = jnp.where(size == 1, proposal.end, old.x + size * (proposal.end - old.x))
        new, extra = evaluate(x)
        # The penalty and the linearised loss fall by at least `linear`, so the rest
        # of the loss must rise by less. Where rounding hides that rest in the values,
        # the change of the gradient gives it.
        move = x - old.x
        linear = -dot(proposal.slope, move)
        by_values = new.loss - old.loss - dot(old.gradient, move)
        rest = dot(new.gradient - old.gradient, move) / 2
        rest = jnp.where(jnp.abs(by_values - rest) > noise, by_values, rest)
        passes = linear - rest >= SUFFICIENT_DECREASE * jnp.abs(linear)
        if problem.regulariser.has_value:
            decrease = old.objective - new.objective
            enough = decrease >= SUFFICIENT_DECREASE * jnp.abs(linear)
            passes = jnp.where(jnp.abs(decrease) > noise, enough, passes)
        return (new, extra), size, passes & new.finite

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(evaluate, old.x)[1])
    found, size, passes = while_loop(
        lambda c: proposal.is_usable & ~c[2] & (c[1] > 2.0**-MAX_HALVINGS),
        attempt,
        ((old, blank), jnp.full_like(old.loss, 2), jnp.zeros((), bool)),
    )
    return found, jnp.where(passes, size, 0)
