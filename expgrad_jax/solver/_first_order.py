"""Runs an optimiser on a problem, until a judge lets it stop."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from expgrad_jax._trees import PyTree, select
from expgrad_jax.numerics._loops import while_loop
from expgrad_jax.optimizers._fista import FistaState
from expgrad_jax.optimizers._sparse import sparse_params
from expgrad_jax.solver import _judges
from expgrad_jax.solver._certificate import Goal
from expgrad_jax.solver._problem import FEW_ENTRIES, Problem
from expgrad_jax.solver._run import Outcome

IDLE_VERDICTS = 5  # Past `tol`, a small problem goes on until so many are no better.
GRADIENTS_PER_PRODUCT = 2  # Between verdicts, so that judging costs less than running.


class _Walk(NamedTuple):
    params: PyTree
    state: Any
    steps: jax.Array
    history: jax.Array
    due: jax.Array  # The first step at which the iterate is judged again.
    quiet: jax.Array  # The change of the objective that is small enough for that.
    residual: jax.Array
    best: jax.Array  # The least residual so far.
    best_x: jax.Array
    idle: jax.Array
    done: jax.Array


def first_order(
    optimizer: optax.GradientTransformationExtraArgs,
    problem: Problem,
    goal: Goal,
    steps: int,
) -> Outcome:
    """Judges the iterate when the objective has come to rest, at growing intervals."""
    judge = (
        _judges.by_newton_steps if problem.has_prox_derivative else _judges.by_prox_step
    )
    is_large = problem.rough.offsets[-1] > FEW_ENTRIES
    tree = problem.regulariser.layout.tree

    def loss(params: PyTree) -> jax.Array:
        return problem.factored(jax.tree.leaves(params))

    def iterate(walk: _Walk) -> jax.Array:
        return problem.vector(jax.tree.leaves(sparse_params(walk.state, walk.params)))

    def advance(walk: _Walk) -> _Walk:
        value, grads = jax.value_and_grad(loss)(walk.params)
        updates, state = optimizer.update(
            grads, walk.state, walk.params, value=value, value_fn=loss
        )
        new = walk._replace(
            params=optax.apply_updates(walk.params, updates), state=state
        )
        if isinstance(state, FistaState):
            # Momentum may leave the loss's domain. Then go on from the iterate.
            back = walk.state._replace(at_iterate=jnp.ones((), bool))
            strayed = ~jnp.isfinite(state.objective) & ~walk.state.at_iterate
            new = select(strayed, walk._replace(params=back.iterate, state=back), new)
            objective = new.state.objective
        else:
            objective = problem.loss(iterate(new)) + problem.rough.value(iterate(new))
        history = walk.history.at[walk.steps].set(objective)
        return new._replace(steps=walk.steps + 1, history=history)

    def busy(walk: _Walk) -> jax.Array:
        now, before = walk.history[walk.steps - 1], walk.history[walk.steps - 2]
        quiet = walk.quiet + (
            4 * problem.eps + (goal.aim if is_large else 0)
        ) * jnp.abs(now)
        moving = jnp.abs(now - before) > quiet
        waiting = (walk.steps < walk.due) | moving
        return waiting & (walk.steps < steps) & jnp.isfinite(now) & ~walk.done

    def advance_and_judge(walk: _Walk) -> _Walk:
        walk = while_loop(busy, advance, walk)
        residual, scale, products = judge(problem, iterate(walk), goal)
        idle = jnp.where(residual < walk.best, 0, walk.idle + 1)
        is_enough = (idle >= IDLE_VERDICTS) | is_large
        met = (residual <= goal.aim) | ((residual <= goal.tol) & is_enough)
        wait = (
            walk.steps // 6 + 1 + (GRADIENTS_PER_PRODUCT * products if is_large else 0)
        )
        failed = ~jnp.isfinite(walk.history[walk.steps - 1])
        return walk._replace(
            due=walk.steps + wait,
            quiet=goal.aim * scale,
            residual=residual,
            best=jnp.fmin(residual, walk.best),
            best_x=jnp.where(residual < walk.best, iterate(walk), walk.best_x),
            idle=idle,
            done=met | failed | (walk.steps >= steps),
        )

    params, count = tree.unflatten(problem.start), jnp.zeros((), jnp.int32)
    huge = jnp.full((), jnp.inf, problem.dtype)
    first = _Walk(
        params=params,
        state=optimizer.init(params),
        steps=count,
        history=jnp.zeros(steps, problem.dtype),
        # A small problem is judged at once, since it may start at its solution.
        due=count + (2 if is_large else 1),
        quiet=jnp.zeros_like(huge) if is_large else huge,
        residual=huge,
        best=huge,
        best_x=problem.vector(problem.start),
        idle=count,
        done=jnp.zeros((), bool),
    )
    end = while_loop(lambda walk: ~walk.done, advance_and_judge, first)
    # Once values stop telling, the iterate wanders, so an earlier one may be better.
    x, residual = select(
        end.best <= goal.tol, (end.best_x, end.best), (iterate(end), end.residual)
    )
    return Outcome(x, end.steps, residual, end.history)
