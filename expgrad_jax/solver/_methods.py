"""Runs a method on a problem, until the certificate lets it stop."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from expgrad_jax._trees import PyTree, select
from expgrad_jax.numerics._loops import while_loop
from expgrad_jax.numerics._sharding import placed_like
from expgrad_jax.optimizers._fista import FistaState
from expgrad_jax.optimizers._sparse import sparse_params
from expgrad_jax.solver._certificate import Goal
from expgrad_jax.solver._newton import newton
from expgrad_jax.solver._problem import Problem
from expgrad_jax.solver._run import Run

MAX_HALVINGS = 200
JUDGE_STEPS = 12  # The most Newton steps that it takes to judge a point.


class Outcome(NamedTuple):
    """A solution as a vector, with the fields of `MinimizeResult` that describe it."""

    x: jax.Array
    steps: jax.Array
    residual: jax.Array
    history: jax.Array


def second_order(problem: Problem, goal: Goal, steps: int) -> Outcome:
    """Runs the method ``"auto"``."""
    start = _approach(problem, problem.vector(problem.start))
    run = newton(
        problem,
        Run.begin(problem.at(start), jnp.int32(0), jnp.zeros(steps, start.dtype)),
        goal,
    )
    history = run.history.at[0].set(
        jnp.where(run.steps == 0, run.point.objective, run.history[0])
    )
    x = _round_inwards(problem, run.point.x)
    return Outcome(x, jnp.maximum(run.steps, 1), run.certificate.residual, history)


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
    """Runs an optimiser. At growing intervals, Newton steps judge its iterate."""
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
        moving = jnp.abs(now - before) > walk.quiet + 4 * problem.eps * jnp.abs(now)
        waiting = (walk.steps < walk.due) | moving
        return waiting & (walk.steps < steps) & jnp.isfinite(now) & ~walk.done

    def advance_and_judge(walk: _Walk) -> _Walk:
        walk = while_loop(busy, advance, walk)
        residual, scale = _judge(problem, iterate(walk), goal)
        idle = jnp.where(residual < walk.best, 0, walk.idle + 1)
        met = (residual <= goal.aim) | ((residual <= goal.tol) & (idle >= 5))
        failed = ~jnp.isfinite(walk.history[walk.steps - 1])
        return walk._replace(
            due=walk.steps + walk.steps // 6 + 1,
            quiet=goal.aim * scale,
            residual=residual,
            best=jnp.fmin(residual, walk.best),
            best_x=jnp.where(residual < walk.best, iterate(walk), walk.best_x),
            idle=idle,
            done=met | failed | (walk.steps >= steps),
        )

    params, count = tree.unflatten(problem.start), jnp.zeros((), jnp.int32)
    huge = jnp.full((), jnp.inf, problem.dtype)
    start = _Walk(
        params=params,
        state=optimizer.init(params),
        steps=count,
        history=jnp.zeros(steps, problem.dtype),
        due=count + 1,
        quiet=huge,
        residual=huge,
        best=huge,
        best_x=problem.vector(problem.start),
        idle=count,
        done=jnp.zeros((), bool),
    )
    end = while_loop(lambda walk: ~walk.done, advance_and_judge, start)
    # Once values stop telling, the iterate wanders, so an earlier one may be better.
    x, residual = select(
        end.best <= goal.tol, (end.best_x, end.best), (iterate(end), end.residual)
    )
    return Outcome(x, end.steps, residual, end.history)


def _judge(problem: Problem, x: jax.Array, goal: Goal) -> tuple[jax.Array, jax.Array]:
    """Returns the share that Newton steps gain or may yet gain, and its scale."""
    start = problem.at(x)

    def gained(run: Run) -> jax.Array:
        seen = start.objective - run.point.objective
        seen -= 8 * problem.eps * (jnp.abs(start.loss) + jnp.abs(start.penalty))
        gain = jnp.maximum(run.gain, seen if problem.regulariser.has_value else 0)
        return jnp.where(gain == 0, 0, gain / run.certificate.scale)

    run = newton(
        problem,
        Run.begin(start, jnp.int32(0), jnp.zeros(JUDGE_STEPS, x.dtype)),
        goal,
        lambda run: gained(run) > goal.tol,
    )
    # What the last model only fears counts against `tol`, but not against `aim`.
    feared = run.certificate.residual
    rest = jnp.where(feared <= goal.tol, run.certificate.predicted, feared)
    return jnp.maximum(gained(run), rest), run.certificate.scale
