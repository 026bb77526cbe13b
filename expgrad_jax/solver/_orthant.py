"""A Newton step within one orthant, where ``l1`` is linear, for many entries.

It serves ``l1``, ``l2`` and a box. The Hessian is never formed, and its products read
only the columns of a working set. Entries are scaled as in `Model`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from expgrad_jax._trees import select
from expgrad_jax.numerics._loops import while_loop
from expgrad_jax.numerics._threshold import find_integer_threshold
from expgrad_jax.penalties._elastic_net import Terms
from expgrad_jax.solver import _certificate
from expgrad_jax.solver._certificate import Certificate, Goal
from expgrad_jax.solver._curvature import dot
from expgrad_jax.solver._patches import promise
from expgrad_jax.solver._problem import Point, Problem
from expgrad_jax.solver._quadratic import Descent, minimise_over_box
from expgrad_jax.solver._run import GROWTH, Move, Run
from expgrad_jax.solver._working_set import WorkingSet

FEWEST_NEWCOMERS = 64  # Otherwise a step admits two for each entry that is not 0.
FORCING = 0.1  # The largest share of the slope that a solve may leave.
MAX_HALVINGS = 40
STEADY = 4  # A curvature that fell by more in one step, as of `x·ln x`, proves nothing.


class _Orthant(NamedTuple):
    """The objective's slope in it, its bounds, and the entries that can descend."""

    slope: jax.Array
    lower: jax.Array
    upper: jax.Array
    movable: jax.Array


def least_damping(problem: Problem) -> float:
    """Curvature below this is not sought.

    In float32 the products' rounding hides it. In float64 it would cost many products.
    """
    return max((8 * problem.eps) ** 2, 1e-12)


def step(problem: Problem, goal: Goal, run: Run) -> Move:
    """Solves a damped model on a working set, and backtracks along the result."""
    point, x = run.point, run.point.x
    terms = problem.rough.convex_at(x).terms(x)
    orthant = _orthant(point, terms)
    working = WorkingSet.of(problem, _choose(point, terms, orthant))
    free = working.entries & orthant.movable

    unit = jnp.abs(point.objective) + dot(
        jnp.abs(x), jnp.abs(point.gradient) + terms.l1
    )
    unit = jnp.where(unit < jnp.finfo(x.dtype).tiny ** 0.9, 1, unit)
    hessian, diagonal = working.curvature(x, run.metric, run.reach())
    # Where the loss is straight, the slope alone must say how far is far.
    metric = diagonal + terms.l2 + (orthant.slope / jnp.sqrt(unit)) ** 2
    metric = jnp.where(working.entries & (metric > 0), metric, run.metric)
    scale = jnp.sqrt(metric) / jnp.sqrt(unit)
    slope = jnp.where(orthant.movable, orthant.slope / unit / scale, 0)
    box = (orthant.lower - x) * scale, (orthant.upper - x) * scale
    size = _certificate.size((x * scale) ** 2, point, unit, problem.eps)

    least = least_damping(problem)
    damping = jnp.maximum(1 / run.length, least)

    def product(v: jax.Array) -> jax.Array:
        bent = (hessian(v / scale) + terms.l2 * (v / scale)) / unit / scale
        return jnp.where(free, bent, 0) + damping * v

    square = dot(jnp.where(free, slope, 0), slope)
    enough = square * jnp.minimum(FORCING**2, jnp.sqrt(square))
    # With the least damping, what is left of the slope decides the claim.
    is_final = damping <= 2 * least
    enough = jnp.where(
        is_final, jnp.minimum(enough, goal.tol * size * least / 4), enough
    )
    descent = minimise_over_box(product, jnp.where(free, slope, 0), box, free, enough)
    gain, hidden = _promise_of(problem, descent, slope, box, free, damping)

    noise = _certificate.noise(problem, point, x * scale, unit)
    end = jnp.where(descent.move <= box[0], orthant.lower, x + descent.move / scale)
    end = jnp.where(descent.move >= box[1], orthant.upper, end)
    end = jnp.where(free, jnp.clip(end, orthant.lower, orthant.upper), x)
    # A move that only the damping holds back follows the gradient's rounding.
    is_rounding = gain < jnp.abs(descent.value) / 10
    is_worth = (descent.value < 0) & ~is_rounding
    new, share = _backtrack(working, point, orthant, end, noise, is_worth)

    is_steady = (run.steps > 0) & ~((x != 0) & (STEADY * metric < run.metric)).any()
    is_steady |= square == 0
    predicted, hidden = (jnp.where(p == 0, 0, p / size) for p in (gain, hidden))
    residual = predicted + jnp.minimum(hidden, 1) + jnp.where(is_steady, 0, 1)
    floor = problem.eps**2 * dot(x * scale, x * scale) / size
    # Once the zeros are settled and little is left, go straight to the final damping.
    is_near = (predicted <= goal.tol) | (gain * unit <= noise)
    is_near &= (descent.free == free).all()
    longer = jnp.where(is_near, 1 / least, GROWTH / damping)
    shorter = jnp.maximum(share, 1 / GROWTH) / 3 / damping
    shorter = jnp.where(is_rounding, jnp.minimum(shorter, 1 / problem.eps), shorter)
    return Move(
        point=new,
        metric=metric,
        length=jnp.where((share == 1) | (is_near & ~is_final), longer, shorter),
        certificate=Certificate(predicted, residual, floor, size * unit),
        gain=share * gain * unit,
        noise=noise,
        products=descent.products,
        is_cruising=jnp.zeros((), bool),
        is_stuck=jnp.zeros((), bool),
        is_gainful=(residual > goal.tol) & (share * predicted > goal.tol / 1000),
    )


def _orthant(point: Point, terms: Terms) -> _Orthant:
    """An entry at 0 takes the side on which the loss falls."""
    x = point.x
    side = jnp.sign(jnp.where(x == 0, -point.gradient, x))
    slope = point.gradient + terms.l1 * side + terms.l2 * x
    is_kinked = terms.l1 > 0
    lower = jnp.where(is_kinked & (side >= 0), jnp.maximum(terms.lower, 0), terms.lower)
    upper = jnp.where(is_kinked & (side <= 0), jnp.minimum(terms.upper, 0), terms.upper)
    is_held = ((x <= lower) & (slope >= 0)) | ((x >= upper) & (slope <= 0))
    return _Orthant(slope, lower, upper, ~is_held)


def _choose(point: Point, terms: Terms, orthant: _Orthant) -> jax.Array:
    """Flags the entries that nothing holds at 0, and the others that pull hardest."""
    is_edge = (orthant.lower == 0) | (orthant.upper == 0)
    inside = (point.x != 0) | ~is_edge
    pulls = jnp.maximum(promise(point.gradient, terms, coupled=False), 0)
    keys = jnp.where(orthant.movable & ~inside, pulls.view("int32"), -1)
    room = jnp.maximum(2 * inside.sum(dtype="int32"), FEWEST_NEWCOMERS)
    is_crowded = (keys >= 0).sum(dtype="int32") > room
    level, _ = find_integer_threshold(
        lambda level: (keys > level).sum(dtype="int32"),
        room,
        keys.max(),
        keys.max(),
        is_crowded,
    )
    return inside | (keys >= jnp.where(is_crowded, jnp.maximum(level, 0), 0))


def _promise_of(
    problem: Problem,
    descent: Descent,
    slope: jax.Array,
    box: tuple[jax.Array, jax.Array],
    free: jax.Array,
    damping: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """Returns the model's gain, and what the slopes that are left may hide."""
    least, move = least_damping(problem), descent.move
    square = dot(move, move)
    # Along equal columns, the slope is rounding alone, and promises nothing.
    rounding = (2 * problem.eps) ** 2 * free.sum(dtype=move.dtype) / damping
    gain = jnp.abs(descent.value) - jnp.minimum(damping * square, rounding) / 2
    unsolved = jnp.where(descent.free, descent.slope - (damping - least) * move, 0)
    at_edge = jnp.where(free, descent.slope, slope)
    is_held = ((move <= box[0]) & (at_edge > 0)) | ((move >= box[1]) & (at_edge < 0))
    at_edge = jnp.where(descent.free | is_held, 0, at_edge)
    flattest = max(least, problem.eps / _certificate.FLATTEST)
    return jnp.abs(gain), dot(unsolved, unsolved) / least + dot(
        at_edge, at_edge
    ) / flattest


def _backtrack(
    working: WorkingSet,
    old: Point,
    orthant: _Orthant,
    end: jax.Array,
    noise: jax.Array,
    active: jax.Array,
) -> tuple[Point, jax.Array]:
    """Returns the first lower point towards ``end``, and its share of the way."""

    def attempt(carry: Any) -> Any:
        share = carry[2] / 2
        x = jnp.where(share == 1, end, old.x + share * (end - old.x))
        new, slopes = working.at(x)
        descent = -dot(orthant.slope, x - old.x)
        gain = old.objective - new.objective
        # Where rounding hides the gain in the values, the gradients give it.
        by_gradients = descent - dot(new.gradient - old.gradient, x - old.x) / 2
        gain = jnp.where(jnp.abs(gain) > noise, gain, by_gradients)
        return new, slopes, share, new.finite & (gain >= 0.01 * jnp.abs(descent))

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(working.at, old.x))
    new, slopes, share, found = while_loop(
        lambda carry: active & ~carry[3] & (carry[2] > 2.0**-MAX_HALVINGS),
        attempt,
        (old, blank[1], jnp.full_like(old.loss, 2), jnp.zeros((), bool)),
    )
    return select(found, working.completed(new, slopes), old), jnp.where(
        found, share, 0
    )
