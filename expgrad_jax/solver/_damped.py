"""A damped proximal Newton step, for any penalty."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from expgrad_jax._trees import select
from expgrad_jax.numerics._loops import cond, while_loop
from expgrad_jax.solver._certificate import Certificate, Goal, certify, noise
from expgrad_jax.solver._curvature import ROUND_ENDS, dot, hessian_product, norm
from expgrad_jax.solver._model import Model, Step
from expgrad_jax.solver._patches import Patch
from expgrad_jax.solver._problem import Function, Point, Problem
from expgrad_jax.solver._run import FIRST_LENGTH, GROWTH, Move, Run

MAX_TRIALS = 30
SLOW_GROWTH = 1.5  # Of the length, after a step that was hard to find or gained little.
UNSOLVED_CUT = 15  # Of the length, after a model that could not be solved.
HELD_WEIGHT = 1e3  # Damping on an entry that a kink holds costs no speed.
INDEFINITE = 16  # A shift of so many least dampings is more than rounding.


class _Trial(NamedTuple):
    point: Point
    certificate: Certificate
    solved: jax.Array  # Whether this trial's model was, or an earlier one's.
    accepted: jax.Array
    length: jax.Array  # For the next trial, or the next step.
    gain: jax.Array
    count: jax.Array  # type: ignore[assignment]
    products: jax.Array


def step(problem: Problem, patch: Patch, run: Run, goal: Goal) -> Move:
    """Forms the model on a patch, and damps it until its minimiser is a lower point."""
    point = run.point
    x, gradient, metric, reach = map(
        patch.take, (point.x, point.gradient, run.metric, run.reach())
    )

    def product_at(x: jax.Array) -> Function:
        return hessian_product(problem, patch.loss, x, reach)

    product = product_at(x)
    hessian = patch.kind.of(problem, product, metric)
    # Where the loss is straight, a gradient near 0 by chance would invite any step.
    memory = jnp.where(run.length < FIRST_LENGTH, metric / 2, 0)
    memory = jnp.where(patch.take(run.last_move) != 0, memory, 0)
    model = Model.at(patch.rough, x, gradient, hessian, point.objective, memory)
    trial = _search(problem, patch, model, run)
    new, residual = (
        select(trial.accepted, trial.point, point),
        trial.certificate.residual,
    )

    # A model that flattens along a move away from 0, as `x·ln x` does, proves nothing.
    moved = patch.take(new.x)
    leaps = (x != 0) & (jnp.abs(moved) > 2 * jnp.abs(x))
    leap = jnp.where(leaps, jnp.sign(moved) * jax.lax.rsqrt(model.metric), 0)
    flattens = cond(
        leaps.any() & (residual <= goal.tol),
        lambda: (
            2 * dot(leap, product_at(moved)(leap))
            < jnp.maximum(dot(leap, product(leap)), 0)
        ),
        lambda: jnp.zeros((), bool),
    )
    residual += jnp.where(flattens | ~patch.suffices(moved), 1, 0)
    return Move(
        point=new,
        metric=patch.put(model.metric * model.share, run.metric),
        length=trial.length,
        certificate=trial.certificate._replace(residual=residual),
        gain=jnp.where(trial.accepted, trial.gain, 0),
        products=trial.products,
        noise=_noise(problem, model, point),
        is_cruising=trial.accepted
        & (trial.count == 1)
        & (run.length >= _longest(problem)),
        is_stuck=~trial.accepted,
        is_gainful=jnp.zeros((), bool),
    )


def _search(problem: Problem, patch: Patch, model: Model, run: Run) -> _Trial:
    """Adds damping until the model's minimiser lowers the objective."""
    point, longest = run.point, _longest(problem)
    first_order = model.move(-model.gradient)
    # Near a solution the kinks are settled, and little damping is needed.
    settled = norm(model.x * model.scale) / norm(first_order)
    first = jnp.where(run.length < FIRST_LENGTH, 0, settled)
    first = jnp.minimum(jnp.fmax(run.length, first), longest)
    shift = _convex_shift(model, (first_order == 0) & (model.x == 0), 1 / longest)

    def attempt(last: _Trial) -> _Trial:
        length = last.length
        # Momentum speeds up the directions that are flatter than the least damping.
        momentum = jnp.where(last.count == 0, run.streak / (run.streak + 3), 0)
        centre = momentum * patch.take(run.last_move) * model.scale
        damping = shift + 1 / length
        damped = dataclasses.replace(
            model,
            gradient=model.gradient - damping * centre,
            hessian=model.hessian.plus(shift),
        )
        step = damped.minimise(length, ~last.accepted)
        new = problem.at(patch.put(step.point, point.x))
        u = step.move
        descent = dot(u, step.bent) + dot(u, u) / length - dot(u, damping * centre)
        accepted, faithful = _judge(problem, model, point, new, step, descent)
        certificate = certify(
            model,
            point,
            step,
            held_back=damping * (u - centre),
            length=length,
            linear_gain=_linear_gain(problem, point, new),
            eps=problem.eps,
        )
        shorter = _shorter(last, step, descent, _kink(point, new))
        easy = faithful & step.solved & (4 * step.iterations <= model.hessian.patience)
        longer = jnp.minimum(jnp.where(easy, GROWTH, SLOW_GROWTH) * length, longest)
        # The least damped model that can be solved speaks for the point. A user's prox
        # may lose a very long step in rounding.
        clearer = certificate.residual < jnp.fmin(last.certificate.residual, 1)
        speaks = (last.count == 0) | (~last.solved & clearer)
        return _Trial(
            new,
            select(speaks, certificate, last.certificate),
            last.solved | step.solved,
            accepted,
            jnp.where(accepted, longer, jnp.where(momentum > 0, length, shorter)),
            jnp.maximum(descent, 0) / 2 * model.unit,
            last.count + 1,
            last.products + step.products,
        )

    count, no = jnp.zeros((), jnp.int32), jnp.zeros((), bool)
    probes = count + ROUND_ENDS[-1] * (model.hessian.forcing > 0)
    return while_loop(
        lambda t: ~t.accepted & (t.count < MAX_TRIALS) & (t.length > 0) & ~run.done,
        attempt,
        _Trial(point, run.certificate, no, no, first, run.gain, count, probes),
    )


def _convex_shift(model: Model, held: jax.Array, least: float) -> jax.Array:
    """Returns a diagonal that makes the model convex."""
    weights = model.share * jnp.where(held, HELD_WEIGHT, 1).astype(model.x.dtype)
    shift = model.hessian.convex_shift(least, weights)
    return shift * jnp.where(shift > INDEFINITE * least, weights, model.share)


def _shorter(
    last: _Trial, step: Step, descent: jax.Array, kink: jax.Array
) -> jax.Array:
    """Returns the length to try after a failure. Each one cuts it by more."""
    most = 0.5 ** jnp.maximum(last.count - 1, 1).astype(last.length.dtype)
    # Damping that is small beside the curvature would change nothing.
    felt = jnp.fmin(last.length, jnp.abs(dot(step.move, step.move) / descent))
    return jnp.where(
        step.solved, felt * jnp.minimum(kink, most), last.length * most / UNSOLVED_CUT
    )


def _judge(
    problem: Problem,
    model: Model,
    old: Point,
    new: Point,
    step: Step,
    descent: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """Returns whether a step lowers the objective, and whether by much.

    The penalty and the linearised loss fall by at least ``descent``. So it is enough
    that the rest of the loss rises by less. Where rounding hides that rest in the
    values, the change of the gradient gives it.
    """
    move, noise = new.x - old.x, _noise(problem, model, old)
    by_values = new.loss - old.loss - dot(old.gradient, move)
    by_gradients = dot(new.gradient - old.gradient, move) / 2
    rest = jnp.where(jnp.abs(by_values - by_gradients) > noise, by_values, by_gradients)
    x = model.x * model.scale
    rest = rest / model.unit - 4 * problem.eps**2 * dot(model.share * x, x)
    accepted = step.solved & (rest <= 0.99 * descent)
    if problem.regulariser.has_value:
        gain = old.objective - new.objective
        accepted = (accepted & (gain >= -2 * noise)) | (gain > noise)
    return accepted & new.finite, rest <= 0.75 * descent


def _kink(old: Point, new: Point) -> jax.Array:
    """Returns the share of a step at which the loss's tangents at its ends meet."""
    before, after = (dot(p.gradient, new.x - old.x) for p in (old, new))
    share = (after - (new.loss - old.loss)) / (after - before)
    return jnp.where(share > 0, jnp.maximum(share, 1e-3), 0.25)


def _linear_gain(problem: Problem, old: Point, new: Point) -> jax.Array:
    if not problem.regulariser.has_value:
        return jnp.zeros_like(old.loss)
    gain = old.penalty - new.penalty - dot(old.gradient, new.x - old.x)
    sizes = jnp.abs(old.penalty) + jnp.abs(old.gradient * old.x).sum()
    return gain - 64 * problem.eps * sizes


def _noise(problem: Problem, model: Model, point: Point) -> jax.Array:
    scaled = model.x * model.scale * jnp.sqrt(model.share)
    return noise(problem, point, scaled, model.unit)


def _longest(problem: Problem) -> float:
    """Less damping than this would drown in the rounding of the Hessian."""
    return 1 / (30 * float(jnp.finfo(problem.dtype).eps))
