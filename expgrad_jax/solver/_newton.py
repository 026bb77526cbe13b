"""Chooses the kind of Newton step that suits a problem, and takes such steps."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from expgrad_jax._trees import select
from expgrad_jax.numerics._loops import while_loop
from expgrad_jax.solver import _damped, _orthant
from expgrad_jax.solver._certificate import Goal
from expgrad_jax.solver._patches import Patches
from expgrad_jax.solver._problem import Problem
from expgrad_jax.solver._run import Run

PRODUCTS_PER_STEP = 50  # Times the step limit, the Hessian products of a large run.
FEWEST_PRODUCTS = 5000


def newton(
    problem: Problem,
    run: Run,
    goal: Goal,
    limit: int,
    stop: Callable[[Run], Any] = lambda run: False,
) -> Run:
    """Steps until the goal is met, rounding is the limit, or ``limit`` is."""
    patches = Patches(problem)
    budget = max(PRODUCTS_PER_STEP * limit, FEWEST_PRODUCTS)

    def going(run: Run) -> jax.Array:
        is_spent = (run.steps >= limit) | (run.products >= min(budget, 2**30))
        return ~(run.done | is_spent | stop(run))

    def fits(size: int, run: Run) -> jax.Array:
        return going(run) & (patches.cheapest(run.point.x) == size)

    def damped(size: int, run: Run) -> Run:
        patch = patches.around(run.point, size)
        return run.after(_damped.step(problem, patch, run, goal), goal)

    def each_size(run: Run) -> Run:
        # Unlike a `switch`, a loop that no problem needs costs nothing under `vmap`.
        for size in patches.sizes:
            run = while_loop(partial(fits, size), partial(damped, size), run)
        return run

    def in_orthants(run: Run) -> Run:
        return while_loop(
            going, lambda r: r.after(_orthant.step(problem, goal, r), goal), run
        )

    run = (
        each_size(run) if problem.needs_orthants else while_loop(going, each_size, run)
    )
    if not (problem.regulariser.is_cheap and problem.eps > 1e-10):
        return in_orthants(run) if problem.needs_orthants else run

    # In float32 a formed Hessian loses the directions between nearly equal columns.
    # Products keep them, so a claim stands only if those find no lower value.
    claims = run.done & (run.certificate.residual <= goal.tol) & (run.steps < limit)
    length = jnp.where(claims, 1 / _orthant.least_damping(problem), run.length)
    checked = in_orthants(run._replace(done=run.done & ~claims, length=length))
    gain = run.point.objective - checked.point.objective
    rounding = 8 * problem.eps * (jnp.abs(run.point.loss) + jnp.abs(run.point.penalty))
    stands = claims & ~(gain > goal.tol * run.certificate.scale + rounding)
    return select(stands, run, checked)
