"""Damped proximal Newton steps: the method ``"auto"``, and the judge of the others."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from expgrad_jax._trees import select
from expgrad_jax.numerics._loops import cond, while_loop
from expgrad_jax.solver._certificate import Certificate, Goal, certify
from expgrad_jax.solver._curvature import ROUND_ENDS, dot, hessian_product, norm
from expgrad_jax.solver._model import Model, Step
from expgrad_jax.solver._patches import Patch, Patches
from expgrad_jax.solver._problem import Point, Problem

FIRST_LENGTH, GROWTH = 30.0, 10.0
MAX_TRIALS = 30
IDLE_STEPS = 12  # With no progress, before a run gives up.
PRODUCTS_PER_STEP = 50  # Times the step limit, the Hessian products of a large run.


class Run(NamedTuple):
    """The state between steps.

    Attributes:
        point: The iterate.
        metric: The last estimate of each entry's curvature.
        length: The inverse of the damping. When short, it gives a first-order step.
        last_move: The last step, which momentum repeats.
        streak: The steps in a row at the longest length.
        certificate: That of the last step's start, which was no better than ``point``.
        mark: The objective when it last fell visibly.
        best: The least residual since then.
        gain: The decrease so far that the models promise.
        idle: The steps in a row without progress.
    """

    point: Point
    metric: jax.Array
    length: jax.Array
    last_move: jax.Array
    streak: jax.Array
    certificate: Certificate
    mark: jax.Array
    best: jax.Array
    gain: jax.Array
    idle: jax.Array
    steps: jax.Array
    products: jax.Array
    done: jax.Array
    history: jax.Array


class _Trial(NamedTuple):
    point: Point
    certificate: Certificate
    solved: jax.Array  # Whether this trial's model was, or an earlier one's.
    accepted: jax.Array
    length: jax.Array  # For the next trial, or the next step.
    gain: jax.Array
    count: jax.Array  # type: ignore[assignment]
    products: jax.Array


def newton(
    problem: Problem,
    start: Point,
    goal: Goal,
    steps: int,
    stop: Callable[[Run], Any] = lambda run: False,
) -> Run:
    """Steps from a feasible point until the goal is met, or rounding is the limit."""
    patches, zero = Patches(problem), jnp.zeros_like(start.loss)
    count, unknown = jnp.zeros((), jnp.int32), zero + jnp.nan
    reach = jnp.where(start.x == 0, 1, start.x)
    metric = jnp.where(start.loss == 0, 1, jnp.abs(start.loss)) / reach / reach
    info = jnp.finfo(zero.dtype)
    run = Run(
        point=start,
        metric=jnp.clip(metric, info.tiny**0.25, info.max**0.25),
        length=zero + FIRST_LENGTH,
        last_move=jnp.zeros_like(start.x),
        streak=zero,
        certificate=Certificate(unknown, unknown, unknown, unknown),
        mark=start.objective,
        best=zero + jnp.inf,
        gain=zero,
        idle=count,
        steps=count,
        products=count,
        done=~start.finite,
        history=jnp.zeros(steps, zero.dtype),
    )

    def going(run: Run) -> jax.Array:
        spent = run.products // PRODUCTS_PER_STEP >= max(steps, 100)
        return ~(run.done | spent | stop(run)) & (run.steps < steps)

    def advance(size: int, run: Run) -> Run:
        return _advance(problem, patches.around(run.point, size), goal, run)

    def fits(size: int, run: Run) -> jax.Array:
        return going(run) & (patches.cheapest(run.point.x) == size)

    def each_size(run: Run) -> Run:
        # Unlike a `switch`, a loop that no problem needs costs nothing under `vmap`.
        for size in patches.sizes:
            run = while_loop(partial(fits, size), partial(advance, size), run)
        return run

    return while_loop(going, each_size, run)


def _advance(problem: Problem, patch: Patch, goal: Goal, run: Run) -> Run:
    point = run.point
    x, gradient, metric = map(patch.take, (point.x, point.gradient, run.metric))
    reach = jnp.abs(x) + jnp.sqrt(jnp.abs(point.objective) / metric)
    reach = jnp.where(reach > 0, reach, 1)
    product = hessian_product(problem, patch.loss, x, reach)
    hessian = patch.kind.of(problem, product, metric)
    # Where the loss is straight, a gradient near 0 by chance would invite any step.
    memory = jnp.where(run.length < FIRST_LENGTH, metric / 2, 0)
    memory = jnp.where(patch.take(run.last_move) != 0, memory, 0)
    model = Model.at(patch.rough, x, gradient, hessian, point.objective, memory)
    trial = _search(problem, patch, model, run)
    new, certificate = select(trial.accepted, trial.point, point), trial.certificate

    # A model that flattens along a move away from 0, as `x·ln x` does, proves nothing.
    moved = patch.take(new.x)
    leaps = (x != 0) & (jnp.abs(moved) > 2 * jnp.abs(x))
    leap = jnp.where(leaps, jnp.sign(moved) * jax.lax.rsqrt(model.metric), 0)
    flattens = cond(
        leaps.any() & (certificate.residual <= goal.tol),
        lambda: (
            dot(leap, hessian_product(problem, patch.loss, moved, reach)(leap))
            < 0.5 * jnp.maximum(dot(leap, product(leap)), 0)
        ),
        lambda: jnp.zeros((), bool),
    )
    doubt = flattens | ~patch.suffices(moved)
    residual = jnp.where(doubt, certificate.residual + 1, certificate.residual)

    met = residual <= goal.tol
    fell = run.mark - new.objective > _noise(problem, model, point)
    progress = fell | (residual < jnp.where(met, 0.5, 0.999) * run.best)
    idle = jnp.where(progress, 0, run.idle + 1)
    exact = certificate.predicted <= jnp.maximum(goal.aim, certificate.floor)
    cruising = trial.accepted & (trial.count == 1) & (run.length >= _longest(problem))
    return Run(
        point=new,
        metric=patch.put(model.metric * model.share, run.metric),
        length=trial.length,
        last_move=new.x - point.x,
        streak=jnp.where(cruising, run.streak + 1, 0),
        certificate=certificate._replace(residual=residual),
        mark=jnp.where(fell, new.objective, run.mark),
        best=jnp.where(fell, residual, jnp.fmin(residual, run.best)),
        gain=run.gain + jnp.where(trial.accepted, trial.gain, 0),
        idle=idle,
        steps=run.steps + 1,
        products=run.products + trial.products,
        done=(met & (exact | (idle >= 2))) | (idle >= IDLE_STEPS) | ~trial.accepted,
        history=run.history.at[run.steps].set(new.objective),
    )


def _search(problem: Problem, patch: Patch, model: Model, run: Run) -> _Trial:
    """Adds damping until the model's minimiser lowers the objective."""
    point, longest = run.point, _longest(problem)
    first_order = model.move(-model.gradient)
    # Near a solution the kinks are settled, and little damping is needed.
    settled = norm(model.x * model.scale) / norm(first_order)
    first = jnp.where(run.length < FIRST_LENGTH, 0, settled)
    first = jnp.minimum(jnp.fmax(run.length, first), longest)
    # Damping on an entry that a kink holds costs no speed.
    held = (first_order == 0) & (model.x == 0)
    weights = model.share * jnp.where(held, 1e3, 1).astype(model.x.dtype)
    least_shift = model.hessian.convex_shift(1 / longest, weights)

    def attempt(last: _Trial) -> _Trial:
        length = last.length
        shift = model.share * least_shift
        shift = jnp.where(least_shift > 16 / longest, weights * least_shift, shift)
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
        # Damping that is small beside the curvature would change nothing.
        felt = jnp.fmin(length, jnp.abs(dot(u, u) / descent))
        most = 0.5 ** jnp.maximum(last.count - 1, 1).astype(length.dtype)
        shorter = felt * jnp.minimum(_kink(point, new), most)
        shorter = jnp.where(step.solved, shorter, length * most / 15)
        easy = faithful & step.solved & (4 * step.iterations <= model.hessian.patience)
        longer = jnp.minimum(jnp.where(easy, GROWTH, 1.5) * length, longest)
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
    """Returns how far rounding, of the objective and inside the loss, can move it."""
    stiffness = norm(model.x * model.scale * jnp.sqrt(model.share))
    size = (jnp.abs(point.loss) + jnp.abs(point.penalty)) / model.unit
    return problem.eps * model.unit * (8 + stiffness * jnp.sqrt(size))


def _longest(problem: Problem) -> float:
    """Less damping than this would drown in the rounding of the Hessian."""
    return 1 / (30 * float(jnp.finfo(problem.dtype).eps))
