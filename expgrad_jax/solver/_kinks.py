"""Accelerated subgradient steps, for a loss on which a second-order model stalls.

This is the rule of accelerated `ada_md`, in rounds that restart from the best point.
Each round takes every entry's unit, and the distance to go, from the round before. It
goes by values, so it also checks a claim of convergence.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from expgrad_jax._trees import select
from expgrad_jax.numerics._loops import while_loop
from expgrad_jax.solver._certificate import Goal
from expgrad_jax.solver._curvature import finite, random_signs
from expgrad_jax.solver._problem import Problem
from expgrad_jax.solver._run import Outcome, Run

CHECK_LENGTH, ROUND_LENGTH = 8, 500  # In gradients.
MAX_ROUNDS, IDLE_ROUNDS = 100, 8
NUDGE = 1e-4  # A round starts by this share beside its point, which may be on a kink.
PACE = 4  # The most by which the distance changes from one round to the next.


class _Search(NamedTuple):
    """The state between rounds.

    Attributes:
        objective: That of ``outcome.x``.
        slopes: The typical size of each entry's gradient.
        distance: How far each entry may go, times its slope.
        mark: The objective when it last fell visibly.
        idle: The rounds since then.
    """

    outcome: Outcome
    objective: jax.Array
    slopes: jax.Array
    distance: jax.Array
    mark: jax.Array
    idle: jax.Array
    rounds: jax.Array


def descend(problem: Problem, outcome: Outcome, run: Run, goal: Goal) -> Outcome:
    """Goes on from an outcome. A claim stands unless a short round visibly gains."""
    loss, penalty = problem.loss(outcome.x), problem.rough.value(outcome.x)
    objective, size = loss + penalty, jnp.abs(loss) + jnp.abs(penalty)
    claims, scale = outcome.residual <= goal.tol, jnp.fmin(run.certificate.scale, size)
    visible = goal.tol * jnp.where(claims, scale, size / 100) + 8 * problem.eps * size

    def stands(search: _Search) -> jax.Array:
        return claims & ~(objective - search.objective > visible)

    def going(search: _Search) -> jax.Array:
        has_room = search.outcome.steps < outcome.history.size
        is_busy = (search.idle < IDLE_ROUNDS) & (search.rounds < MAX_ROUNDS) & has_room
        return jnp.where(stands(search), search.rounds == 0, is_busy) & jnp.isfinite(
            size
        )

    def advance(search: _Search) -> _Search:
        length = jnp.where(stands(search), CHECK_LENGTH, ROUND_LENGTH)
        new = _round(problem, search, length, visible)
        fell = search.mark - new.objective > visible
        return new._replace(
            mark=jnp.where(fell, new.objective, search.mark),
            idle=jnp.where(fell, 0, search.idle + 1),
            rounds=search.rounds + 1,
        )

    slopes, count = jnp.sqrt(run.metric) * jnp.sqrt(size), jnp.zeros((), "int32")
    start = _Search(outcome, objective, slopes, size / PACE, objective, count, count)
    end = while_loop(going, advance, start)
    # No model vouches for this point, so nothing is known of its residual.
    found = end.outcome._replace(residual=jnp.ones_like(size))
    return select(objective - end.objective > visible, found, outcome)


def _round(
    problem: Problem, search: _Search, length: jax.Array, slack: jax.Array
) -> _Search:
    """Exact zeros may cost ``slack``."""
    outcome, rough = search.outcome, problem.rough.convex_at(search.outcome.x)
    reach = search.distance / search.slopes

    def advance(carry: Any) -> Any:
        count, z, mean, last, errors, squares, best = carry
        t = count.astype(z.dtype) + 1
        mean += 2 / (t + 1) * (z - mean)
        # The mean only nears 0, so the last point tries the iterate's exact zeros.
        is_last = (count == length - 1) & rough.regulariser.is_cheap
        point = problem.at(jnp.where(is_last & (z == 0), 0, mean))
        is_best = point.objective < best[1] + jnp.where(is_last, slack, 0)
        best = select(is_best, (point.x, point.objective), best)
        gradient = finite(point.gradient)
        error = t * (gradient - last)
        errors = jnp.hypot(errors, error)
        metric = rough.pool(errors / reach)
        z = rough.prox(z - (error + (t + 1) * gradient) / metric, metric / (t + 1))
        z, mean = select(point.finite, (z, mean), (best[0], best[0]))
        return count + 1, z, mean, gradient, errors, jnp.hypot(squares, gradient), best

    x, zero = outcome.x, jnp.zeros_like(outcome.x)
    z = rough.project(x + NUDGE * jnp.minimum(jnp.abs(x), reach) * random_signs(x))
    start = (
        jnp.zeros((), "int32"),
        z,
        z,
        zero,
        search.slopes,
        zero,
        (x, search.objective),
    )
    *_, squares, (x, objective) = while_loop(lambda c: c[0] < length, advance, start)
    slopes = squares / jnp.sqrt(length.astype(x.dtype))
    slopes = jnp.maximum(slopes, search.slopes / PACE**3)
    moves = jnp.abs(x - outcome.x) * slopes
    distance = jnp.clip(moves.max(), search.distance / PACE, search.distance * PACE)
    steps = jnp.minimum(outcome.steps + 1, outcome.history.size)
    outcome = outcome._replace(
        x=x, steps=steps, history=outcome.history.at[steps - 1].set(objective)
    )
    return search._replace(
        outcome=outcome, objective=objective, slopes=slopes, distance=distance
    )
