"""The method ``"auto"``: Newton steps, and first-order ones where those fail."""

from typing import Any

import jax
import jax.numpy as jnp

from expgrad_jax._trees import select
from expgrad_jax.numerics._loops import while_loop
from expgrad_jax.numerics._sharding import placed_like
from expgrad_jax.solver import _kinks
from expgrad_jax.solver._certificate import Goal
from expgrad_jax.solver._curvature import DENSE_LIMIT
from expgrad_jax.solver._momentum import accelerate
from expgrad_jax.solver._newton import newton
from expgrad_jax.solver._problem import Problem
from expgrad_jax.solver._run import Outcome, Run

MAX_HALVINGS = 200


def auto(problem: Problem, goal: Goal, steps: int) -> Outcome:
    """Runs each stage that suits the problem, unless an earlier one has solved it."""
    regulariser, start = problem.regulariser, problem.vector(problem.start)
    outcome = Outcome.before(_approach(problem, start), steps)
    has_kinks = not problem.program.is_smooth and regulariser.has_value
    limit = steps - steps // 10 if has_kinks else steps
    if not problem.has_prox_derivative:
        outcome = accelerate(problem, outcome, goal, limit)
    # One decomposition for each step is cheaper than a Newton step's dozens.
    elif regulariser.layout.is_spectral and start.size > DENSE_LIMIT:
        outcome = accelerate(problem, outcome, goal, limit // 2)
    run = Run.begin(problem.at(outcome.x), outcome.steps, outcome.history)
    if problem.has_prox_derivative:
        is_solved = outcome.residual <= goal.tol
        run = newton(problem, run._replace(done=run.done | is_solved), goal, limit)
        outcome = select(is_solved, outcome, run.outcome())
        if regulariser.is_custom:  # Its prox may be too inexact for Newton's model.
            outcome = accelerate(problem, outcome, goal, limit)
    if has_kinks:
        outcome = _kinks.descend(problem, outcome, run, goal)
    x = _round_inwards(problem, outcome.x)
    return outcome._replace(x=x, steps=jnp.maximum(outcome.steps, 1))


def _approach(problem: Problem, x: jax.Array) -> jax.Array:
    """Makes the start feasible, and halves it while it is absurdly far out.

    There a saturated loss has no curvature to go by, an exponential one so much that
    Newton's steps crawl, and a quadratic one drowns the penalty in rounding. Each
    shows in how the value scales.
    """

    def halve(carry: Any) -> Any:
        x, loss, count, _ = carry
        trial = problem.rough.project(jnp.where(count == 0, x, x / 2))
        value = problem.loss(trial)
        ratio = value / loss
        homogeneous = (jnp.abs(ratio - 0.5) < 0.02) | (jnp.abs(ratio - 0.25) < 0.01)
        wall = jnp.abs(ratio) < 2.0**-10
        far = (count == 0) | (loss == jnp.inf) | ((loss > 0) & (homogeneous | wall))
        x, loss = select(far, (trial, value), (x, loss))
        return x, loss, count + 1, far & (count < MAX_HALVINGS) & x.any()

    start = x, jnp.zeros((), x.dtype), jnp.zeros((), jnp.int32), jnp.ones((), bool)
    return while_loop(lambda carry: carry[-1], halve, start)[0]


def _round_inwards(problem: Problem, x: jax.Array) -> jax.Array:
    """Rounds to narrower leaves without leaving the constraints."""
    if all(leaf.dtype == x.dtype for leaf in problem.start):
        return x
    rows = zip(problem.rough.split(x), problem.start, strict=True)
    target = [placed_like(leaf, like) for leaf, like in rows]
    zeros = list(map(jnp.zeros_like, problem.start))
    return problem.vector(problem.regulariser.updates(zeros, target))
