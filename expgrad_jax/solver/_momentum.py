"""FISTA with restarts, which needs only gradients and one prox for each step.

Unlike the optimiser `fista`, it lengthens no step once values stop telling. That keeps
it converging to the rounding of the gradient, which the judge needs.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from expgrad_jax._trees import select
from expgrad_jax.geometries._euclidean import Euclidean
from expgrad_jax.numerics._loops import while_loop
from expgrad_jax.solver._certificate import Goal
from expgrad_jax.solver._curvature import dot, norm
from expgrad_jax.solver._judges import by_prox_step
from expgrad_jax.solver._problem import Problem, join
from expgrad_jax.solver._run import Outcome

GROWTH = 1.2
MARGIN = 100  # The first verdict waits until the squared slope is this far below need.
PATIENCE = 30  # Steps with no smaller slope, and a quarter of all so far.


class _Stride(NamedTuple):
    """The state between steps.

    Attributes:
        ahead: The iterate with its momentum.
        streak: The steps since the last restart.
        length: The step size.
        slope: The last step's squared slope, as a share of the objective.
        least: The least such slope.
        idle: The steps since that.
        wanted: The slope at which to ask the judge.
    """

    outcome: Outcome
    ahead: jax.Array
    streak: jax.Array
    length: jax.Array
    slope: jax.Array
    least: jax.Array
    idle: jax.Array
    wanted: jax.Array


def accelerate(problem: Problem, start: Outcome, goal: Goal, limit: int) -> Outcome:
    """Goes on from an outcome that has not met the goal."""

    def has_hope(s: _Stride) -> jax.Array:
        is_patient = s.idle < PATIENCE + (s.outcome.steps - start.steps) // 4
        return (
            is_patient & (s.outcome.steps < limit) & ~(s.outcome.residual <= goal.tol)
        )

    def advance_and_judge(s: _Stride) -> _Stride:
        s = while_loop(
            lambda s: has_hope(s) & ~(s.slope <= s.wanted),
            lambda s: _step(problem, s),
            s,
        )
        residual = by_prox_step(problem, s.outcome.x, goal).residual
        outcome = s.outcome._replace(residual=residual)
        wanted = jnp.fmin(s.slope, s.wanted) * goal.tol / residual / 2
        return s._replace(outcome=outcome, slope=s.slope + jnp.inf, wanted=wanted)

    zero, count = jnp.zeros_like(start.residual), jnp.zeros((), "int32")
    wanted = zero + goal.tol * problem.eps**0.5 / MARGIN
    first = _Stride(
        start, start.x, zero, zero, zero + jnp.inf, zero + jnp.inf, count, wanted
    )
    return while_loop(has_hope, advance_and_judge, first).outcome


def _step(problem: Problem, s: _Stride) -> _Stride:
    loss, gradient = jax.value_and_grad(problem.loss)(s.ahead)
    regulariser = problem.rough.convex_at(s.outcome.x).regulariser
    noise = 8 * problem.eps * (jnp.abs(loss) + jnp.abs(gradient * s.ahead).sum())

    def attempt(carry: Any) -> Any:
        length = carry[0] / 2
        z = problem.rough.split(s.ahead - length * gradient)
        solution = regulariser.times(length).prox(Euclidean(), z)
        x, penalty = (
            join(solution.primal),
            problem.regulariser.value(solution.primal, solution.values),
        )
        value, allowance = problem.loss(x), dot(x - s.ahead, x - s.ahead) / (2 * length)
        passes = value <= loss + dot(gradient, x - s.ahead) + allowance + noise
        return length, x, value + penalty.astype(x.dtype), allowance, passes

    # The first length would take a quadratic loss to 0, or else move by 1.
    guess = 2 * jnp.abs(loss) / dot(gradient, gradient)
    guess = jnp.where(guess > 0, guess, 1 / norm(gradient))
    first = jnp.where(s.length > 0, s.length, jnp.where(jnp.isfinite(guess), guess, 1))
    length, x, objective, allowance, passes = while_loop(
        lambda carry: ~carry[-1] & (carry[0] > 2.0**-60 * first) & jnp.isfinite(noise),
        attempt,
        (2 * first, s.ahead, loss, loss, jnp.zeros((), bool)),
    )
    old = s.outcome
    x, objective = select(passes, (x, objective), (old.x, old.history[old.steps - 1]))
    streak = jnp.where(passes & (dot(s.ahead - x, x - old.x) <= 0), s.streak + 1, 0)
    slope = jnp.where(allowance == 0, 0, allowance / jnp.abs(objective))
    slope = jnp.where(passes, slope, jnp.inf)
    return s._replace(
        outcome=old._replace(
            x=x, steps=old.steps + 1, history=old.history.at[old.steps].set(objective)
        ),
        ahead=x + streak / (streak + 3) * (x - old.x),
        streak=streak,
        length=jnp.where(
            passes, length * jnp.where(allowance > 16 * noise, GROWTH, 1), s.length
        ),
        slope=slope,
        least=jnp.fmin(slope, s.least),
        idle=jnp.where(slope < s.least, 0, s.idle + 1),
    )
