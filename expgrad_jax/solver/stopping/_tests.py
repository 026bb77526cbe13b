"""The stopping tests. Each public function returns a `StoppingTest` for the loop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from expgrad_jax._trees import select
from expgrad_jax.solver._loop import Goal, Run, Step, StoppingTest, iterate
from expgrad_jax.solver._problem import Problem

# A run that makes no progress ends after so many Newton steps, checks or rounds.
IDLE_STEPS, IDLE_CHECKS, IDLE_ROUNDS = 12, 5, 8
# A residual is progress below these shares of the best: before `tol` is met, and after.
ANY_PROGRESS, CLEAR_PROGRESS = 0.999, 0.5
# `steps` must bound the time, so it also bounds the Hessian-vector products.
PRODUCTS_PER_STEP, FEWEST_PRODUCTS = 50, 5000
CHECK_STEPS = 12  # The most Newton steps that the check of one point may take.
FEW_ENTRIES = 256  # Up to here a check is cheap, and so is made early and often.
MAX_ROUNDS = 100  # Bounds the time spent on a loss with kinks.


class _Progress(NamedTuple):
    mark: jax.Array  # The objective when it last fell by more than rounding.
    best: jax.Array  # The least residual since then.
    idle: jax.Array  # The steps in a row without progress.


def _no_progress(run: Run) -> _Progress:
    objective = run.point.objective
    return _Progress(objective, jnp.full_like(objective, jnp.inf), 0 * run.steps)


def model_residual(
    goal: Goal, limit: int, applies: Callable[[Run], Any] = lambda run: True
) -> StoppingTest:
    """Ends Newton steps at the goal's aim, or when rounding stops their progress.

    It also ends them once their kind of step no longer ``applies``.
    """
    budget = min(max(PRODUCTS_PER_STEP * limit, FEWEST_PRODUCTS), 2**30)

    def update(run: Run, old: _Progress) -> tuple[Run, _Progress]:
        objective, estimate = run.point.objective, run.estimate
        met, fell = run.has_converged(goal), old.mark - objective > estimate.noise
        share = jnp.where(met, CLEAR_PROGRESS, ANY_PROGRESS)
        # The model may show a decrease that the values are too coarse to show.
        progress = fell | (~met & (run.decrease > goal.tol / 1000))
        progress |= estimate.residual < share * old.best
        idle = jnp.where(progress, 0, old.idle + 1)
        exact = estimate.predicted <= jnp.maximum(goal.aim, estimate.floor)
        done = (met & (exact | (idle >= 2))) | (idle >= IDLE_STEPS)
        best = jnp.fmin(estimate.residual, jnp.where(fell, jnp.nan, old.best))
        new = _Progress(jnp.where(fell, objective, old.mark), best, idle)
        done |= (run.products >= budget) | jnp.logical_not(applies(run))
        return run._replace(done=done), new

    return StoppingTest(_no_progress, update)


def by_newton_steps(problem: Problem, newton: Step, goal: Goal, run: Run) -> Run:
    """Estimates a point's residual from what Newton steps gain, or may yet gain."""
    start, inner = run.point, model_residual(goal, CHECK_STEPS)

    def update(run: Run, state: tuple[_Progress, jax.Array]) -> tuple[Run, tuple]:
        run, progress = inner.update(run, state[0])
        promised = state[1] + run.decrease * run.estimate.scale
        seen = start.objective - run.point.objective - 8 * problem.eps * start.magnitude
        gain = jnp.maximum(promised, seen if problem.regulariser.has_value else 0)
        gain = jnp.where(gain == 0, 0, gain / run.estimate.scale)
        # What the last model cannot rule out counts against `tol`, but not `aim`.
        rest = run.estimate.residual
        rest = jnp.where(rest <= goal.tol, run.estimate.predicted, rest)
        run = run._replace(done=run.done | (gain > goal.tol))
        return run.with_residual(jnp.maximum(gain, rest)), (progress, promised)

    test = StoppingTest(lambda run: (inner.init(run), run.decrease), update)
    end = iterate(newton, test, Run.starting_at(start, CHECK_STEPS), CHECK_STEPS)
    return run._replace(
        estimate=end.estimate, curvature=end.curvature, products=end.products
    )


class _Schedule(NamedTuple):
    due: jax.Array  # The first step at which the iterate is checked again.
    quiet: jax.Array  # The change of the objective that is small enough for a check.
    best: Run  # The run at its least residual so far, without its history.
    idle: jax.Array  # The checks since then.


def periodic(
    problem: Problem, check: Callable[[Run], Run], goal: Goal, limit: int
) -> StoppingTest:
    """Checks a first-order iterate when the objective rests, at growing intervals."""
    is_large = problem.size > FEW_ENTRIES

    def init(run: Run) -> _Schedule:
        huge = jnp.full_like(run.point.loss, jnp.inf)
        best = run.with_residual(huge)._replace(history=run.history[:0])
        # A small problem is checked at once, since it may start at its solution.
        quiet = jnp.zeros_like(huge) if is_large else huge
        return _Schedule(run.steps + (2 if is_large else 1), quiet, best, 0 * run.steps)

    def is_due(run: Run, schedule: _Schedule) -> jax.Array:
        now, before = run.history[run.steps - 1], run.history[run.steps - 2]
        relative = 4 * problem.eps + (goal.aim if is_large else 0)
        rests = jnp.abs(now - before) <= schedule.quiet + relative * jnp.abs(now)
        return ((run.steps >= schedule.due) & rests) | ~jnp.isfinite(now)

    def update(run: Run, old: _Schedule) -> tuple[Run, _Schedule]:
        has_failed = ~jnp.isfinite(run.point.objective)
        run = check(run._replace(point=problem.at(run.point.x)))
        residual = run.estimate.residual
        is_better = residual < old.best.estimate.residual
        best = select(is_better, run._replace(history=old.best.history), old.best)
        idle = jnp.where(is_better, 0, old.idle + 1)
        met = run.has_converged(goal) & ((idle >= IDLE_CHECKS) | is_large)
        done = met | (residual <= goal.aim) | has_failed | (run.steps >= limit)
        # Checks must cost less than the steps between them.
        due = run.steps + run.steps // 6 + 1 + (2 * run.products if is_large else 0)
        schedule = _Schedule(due, goal.aim * run.estimate.scale, best, idle)
        # Below the rounding of the values, the iterate wanders. So keep the best one.
        best = best._replace(steps=run.steps, history=run.history)
        run = select(done & best.has_converged(goal), best, run)
        return run._replace(done=done), schedule

    return StoppingTest(init, update, is_due)


def objective_decrease(
    goal: Goal, visible: jax.Array, first: jax.Array
) -> StoppingTest:
    """Ends rounds that no longer lower the objective by ``visible``.

    A converged run gets one round. If that finds a visibly lower point, the model was
    wrong, and the residual becomes 1 to say that it is unknown.
    """

    def update(run: Run, old: _Progress) -> tuple[Run, _Progress]:
        fell = old.mark - run.point.objective > visible
        run = run.with_residual(jnp.where(fell, 1, run.estimate.residual))
        idle = jnp.where(fell, 0, old.idle + 1)
        done = run.has_converged(goal) | (idle >= IDLE_ROUNDS)
        new = old._replace(
            mark=jnp.where(fell, run.point.objective, old.mark), idle=idle
        )
        return run._replace(done=done | (run.steps - first >= MAX_ROUNDS)), new

    return StoppingTest(_no_progress, update)
