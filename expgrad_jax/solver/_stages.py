"""Chooses the steps and stopping tests for a problem, and confirms their result."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from expgrad_jax._trees import Leaves, select
from expgrad_jax.numerics._loops import while_loop
from expgrad_jax.numerics._sharding import independent_shards, placed_like
from expgrad_jax.solver._loop import Goal, Run, iterate
from expgrad_jax.solver._problem import Point, Problem
from expgrad_jax.solver._result import MinimizeResult
from expgrad_jax.solver.models._hessian import DENSE_LIMIT
from expgrad_jax.solver.steps import _small_support
from expgrad_jax.solver.steps._newton import newton
from expgrad_jax.solver.steps._optimizers import (
    first_order,
    steady_fista,
    subgradient_rounds,
)
from expgrad_jax.solver.steps._orthant import Orthant
from expgrad_jax.solver.stopping import _conditioning, _residual, _tests

MAX_HALVINGS = 200  # Of a start that is far out. This spans the range of float32.


def auto(problem: Problem, terms: dict[str, Any], goal: Goal, steps: int) -> Run:
    """Runs each stage that suits the problem, unless an earlier one has solved it."""
    regulariser = problem.regulariser
    has_kinks = not problem.is_smooth and regulariser.has_value
    limit = steps - steps // 10 if has_kinks else steps

    def resumed(run: Run) -> Run:
        return run._replace(done=run.has_converged(goal) | ~run.point.finite)

    def by_fista(run: Run, limit: int) -> Run:
        check = functools.partial(_residual.by_prox_step, problem)
        test = _tests.periodic(problem, check, goal, limit)
        with independent_shards():
            return iterate(steady_fista(problem, terms), test, run, limit)

    run = Run.starting_at(problem.at(_feasible_start(problem)), steps)
    # FISTA takes a few decompositions for each step, and a Newton step takes dozens.
    if regulariser.layout.is_spectral and problem.size > DENSE_LIMIT:
        run = resumed(by_fista(run, limit // 2))
    if _small_support.suits(problem):
        step = _small_support.newton_on_few(problem, goal)
        test = _tests.model_residual(goal, limit, _small_support.has_room)
        run = run._replace(done=run.done | ~_small_support.has_room(run))
        run = resumed(iterate(step, test, run, limit))
    if problem.has_prox_derivative:
        test = _tests.model_residual(goal, limit)
        run = resumed(iterate(newton(problem, goal), test, run, limit))
    # A user's prox may have no derivative, or be too inexact for Newton's model.
    if regulariser.is_custom:
        run = by_fista(run, limit)
    if has_kinks:
        run = _past_kinks(problem, goal, run)
    return run._replace(steps=jnp.clip(run.steps, 1, steps))


def named(
    problem: Problem,
    optimizer: optax.GradientTransformationExtraArgs,
    goal: Goal,
    steps: int,
) -> Run:
    """Runs the optimiser that the user named, under the test of `auto` if possible."""
    check: Callable[[Run], Run] = functools.partial(_residual.by_prox_step, problem)
    if problem.has_prox_derivative:
        step = newton(problem, goal)
        check = functools.partial(_tests.by_newton_steps, problem, step, goal)
    x = problem.vector(problem.start)
    run = Run.starting_at(Point(x, x[0] * 0, x * 0, x[0] * 0), steps)
    run = run._replace(done=jnp.zeros((), bool))
    test = _tests.periodic(problem, check, goal, steps)
    return iterate(first_order(optimizer, problem), test, run, steps)


def confirm(
    problem: Problem, as_written: Callable[[Leaves], Any], goal: Goal, run: Run
) -> MinimizeResult:
    """Evaluates the result by ``jax.value_and_grad`` of the user's own function.

    If that disagrees with what the solver saw, the residual becomes 1. If the loss is
    too flat for the residual to bound the decrease, it becomes infinite.
    """
    seen, x = run.point, _round_inwards(problem, run.point.x)
    loss, gradient = as_written(problem.leaves(problem.beside_zero(seen.x)))
    true = seen._replace(gradient=problem.vector(gradient))
    error = true.gradient - seen.gradient
    if problem.is_separable:  # An entry that stays on a bound has no say.
        movable = [Orthant.around(problem, point).movable for point in (seen, true)]
        error = jnp.where(movable[0] | movable[1], error, 0)
    cost = ((error / jnp.sqrt(run.curvature)) ** 2).sum() / 2
    agrees = cost <= goal.tol * run.estimate.scale + run.estimate.noise
    if x is not seen.x or not problem.is_smooth:
        loss, _ = as_written(problem.leaves(x))
    value = loss.astype(x.dtype) + problem.nonsmooth.value(x)
    is_refuted = run.has_converged(goal) & ~(agrees & jnp.isfinite(value))
    residual = jnp.where(is_refuted, 1, run.estimate.residual)
    # A user's prox may supply curvature that the loss lacks, and 16 bits are too few.
    is_known = problem.has_second_derivative and not problem.regulariser.is_custom
    if is_known and problem.eps <= jnp.finfo("float32").eps:
        is_blind = _conditioning.hides_decrease(problem, goal, run)
        residual = jnp.where(is_blind, jnp.inf, residual)
    params, converged = problem.params(x), residual <= goal.tol
    return MinimizeResult(params, value, run.steps, converged, residual, run.history)


def _past_kinks(problem: Problem, goal: Goal, run: Run) -> Run:
    """Continues with subgradient steps, and keeps their result if it is lower."""
    size, has_converged = run.point.magnitude, run.has_converged(goal)
    scale = jnp.where(has_converged, jnp.fmin(run.estimate.scale, size), size / 100)
    visible = goal.tol * scale + 8 * problem.eps * size
    # A converged run is checked even if it has used all its steps.
    limit = run.history.size + has_converged.astype("int32")
    with independent_shards():
        end = iterate(
            subgradient_rounds(problem, goal, visible),
            _tests.objective_decrease(goal, visible, run.steps),
            run._replace(done=~jnp.isfinite(size)),
            limit,
        )
    return select(run.point.objective - end.point.objective > visible, end, run)


def _feasible_start(problem: Problem) -> jax.Array:
    """Projects the start, and halves it while it is extremely far out.

    Far out, a saturated loss has no curvature, an exponential loss has so much that
    Newton's steps crawl, and a quadratic loss drowns the penalty in rounding. Halving
    the point then halves the loss, cuts it a thousandfold, or quarters it.
    """

    def halve(carry: Any) -> Any:
        x, loss, count, _ = carry
        trial = problem.nonsmooth.project(jnp.where(count == 0, x, x / 2))
        value = problem.loss(trial)
        ratio = value / loss
        homogeneous = (jnp.abs(ratio - 0.5) < 0.02) | (jnp.abs(ratio - 0.25) < 0.01)
        steep = jnp.abs(ratio) < 2.0**-10
        far = (count == 0) | (loss == jnp.inf) | ((loss > 0) & (homogeneous | steep))
        x, loss = select(far, (trial, value), (x, loss))
        return x, loss, count + 1, far & (count < MAX_HALVINGS) & x.any()

    x = problem.vector(problem.start)
    start = x, jnp.zeros((), x.dtype), jnp.zeros((), "int32"), jnp.ones((), bool)
    return while_loop(lambda carry: carry[-1], halve, start)[0]


def _round_inwards(problem: Problem, x: jax.Array) -> jax.Array:
    """Rounds to narrower leaves without leaving the constraints."""
    if all(leaf.dtype == x.dtype for leaf in problem.start):
        return x
    rows = zip(problem.nonsmooth.split(x), problem.start, strict=True)
    target = [placed_like(leaf, like) for leaf, like in rows]
    zeros = list(map(jnp.zeros_like, problem.start))
    return problem.vector(problem.regulariser.updates(zeros, target))
