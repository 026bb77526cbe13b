"""Minimises the damped model under any penalty, through that penalty's prox.

For a guess ``u`` at the step, the prox of ``-length·(gradient + hessian·u)`` gives a
step ``s(u)``. The minimiser has ``s(u) = u``, which is where a concave dual function
peaks. Semismooth Newton iterations with a line search find that peak from anywhere.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from expgrad_jax._trees import select
from expgrad_jax.numerics._elementary import divide_or_zero
from expgrad_jax.numerics._loops import cond, while_loop
from expgrad_jax.solver._problem import Function, Nonsmooth, Point, Problem, join
from expgrad_jax.solver.models._algebra import dot, finite, is_positive_definite, norm
from expgrad_jax.solver.models._hessian import Dense, Implicit
from expgrad_jax.solver.models._model import Model, Proposal
from expgrad_jax.solver.models._working_set import SMALL
from expgrad_jax.solver.steps._orthant import GROWTH
from expgrad_jax.solver.stopping._residual import FLATTEST

UNSOLVED_CUT, MAX_CUTS = 30, 12  # More damping makes a model easier to solve.
SLOW_GROWTH = 1.5  # Replaces `GROWTH` after a model that took many iterations.
HELD_WEIGHT = 1e3  # Extra damping on an entry that stays at 0 costs no progress.
SEARCH_STEPS = 30  # Bounds the line search on the dual.
MAX_PRODUCTS = 300  # Bounds the conjugate gradients of one iteration.
FEW_PRODUCTS = 100  # These cost about as much as to factorise the matrix.


class _Guess(NamedTuple):
    """``u``, ``hessian·u`` and ``s(u)``, and how well they solve the model."""

    u: jax.Array
    curved: jax.Array
    s: jax.Array
    end: jax.Array
    error: jax.Array
    solved: jax.Array
    going: jax.Array
    iterations: jax.Array
    products: jax.Array

    @classmethod
    def first(cls, model: Model, s: jax.Array) -> "_Guess":
        zero, count, yes = jnp.zeros_like(s), jnp.zeros((), "int32"), jnp.ones((), bool)
        return cls(zero, zero, s, model.x, zero.sum(), ~yes, yes, count, count)


def propose(
    problem: Problem, model: Model, point: Point, length: jax.Array, may_jump: jax.Array
) -> Proposal:
    """Minimises the model plus ``‖s‖²/(2·length)``, for a ``length`` that it adapts."""
    eps, x = problem.eps, model.x * model.scale
    model = _with_even_weights(problem, model, point)
    # Less damping than this would drown in the rounding of the Hessian.
    longest = 1 / (30 * float(jnp.finfo(x.dtype).eps))
    # Near a solution the active set is settled, and little damping is needed.
    first_order = model.prox_step(-model.gradient)
    settled = norm(x) / norm(first_order)
    length = jnp.where(may_jump, jnp.fmax(length, settled), length)
    length = jnp.minimum(length, longest)
    # An iteration with conjugate gradients costs far more than one with a matrix.
    limit = 60 if isinstance(model.hessian, Dense) else 20
    model, shift = _made_convex(model, (first_order == 0) & (x == 0), 1 / longest)

    def attempt(carry: Any) -> Any:
        length = jnp.where(carry[2] == 0, carry[1], carry[1] / UNSOLVED_CUT)
        return _solve(model, length, limit), length, carry[2] + 1

    found, length, tries = while_loop(
        lambda carry: ~carry[0].solved & (carry[2] <= MAX_CUTS),
        attempt,
        (_Guess.first(model, model.x), length, jnp.zeros((), "int32")),
    )

    u, share = found.u, model.share
    predicted = jnp.abs(dot(u, found.curved) / 2 + dot(u, u) / length)
    if problem.regulariser.has_value:  # At a kink of the prox, only values show a gain.
        linear = point.penalty - problem.nonsmooth.value(found.end)
        linear -= dot(point.gradient, found.end - point.x)
        sizes = jnp.abs(point.penalty) + jnp.abs(point.gradient * point.x).sum()
        predicted = jnp.maximum(predicted, (linear - 64 * eps * sizes) / model.unit)
    held_back = (shift + 1 / length) * u
    slopes = dot(held_back, held_back / share) + found.error**2 / share.min()
    # The step of an entry with a shared scale may vanish in the entry's rounding.
    unseen = eps * x / length
    is_easy = (4 * found.iterations <= limit) & (tries == 1)
    return Proposal(
        end=found.end,
        slope=-(found.curved + u / length) * model.scale * model.unit,
        predicted=predicted,
        hidden=slopes * (FLATTEST / eps) + dot(unseen, unseen / share),
        is_usable=found.solved,
        longer=jnp.where(is_easy, GROWTH, SLOW_GROWTH) * length,
        shorter=lambda factor: factor * length,
        products=found.products,
    )


def _with_even_weights(problem: Problem, model: Model, point: Point) -> Model:
    """Gives the singular values of a matrix one weight, and the gradient the rest.

    A concave penalty's tangent weighs small singular values more than large ones. That
    is not convex: its prox jumps when a long step reorders them, and the search fails.
    """
    regulariser, split = problem.regulariser, problem.nonsmooth.split
    layout, slopes = regulariser.layout, regulariser.slopes(split(model.x))
    if slopes is None or not layout.is_spectral:
        return model
    values, rebuild = layout.split(split(model.x))
    weights, rests = [], []
    rows = zip(layout.structures, values, slopes, split(point.gradient), strict=True)
    for structure, value, slope, gradient in rows:
        weight = slope
        if not structure.entrywise:
            # More weight than holds a 0 would stiffen the model, and may be infinite.
            is_zero = value <= 64 * problem.eps * value.max()
            slope = jnp.where(is_zero, jnp.minimum(slope, 2 * norm(gradient)), slope)
            weight = jnp.broadcast_to(slope.max(-1, keepdims=True), slope.shape)
        weights.append(weight)
        rests.append(jnp.where(slope < weight, slope - weight, 0))
    return dataclasses.replace(
        model,
        nonsmooth=Nonsmooth(regulariser.linearised(weights), model.nonsmooth.shapes),
        gradient=model.gradient + join(rebuild(rests)) / model.unit / model.scale,
    )


def _made_convex(model: Model, held: jax.Array, least: float) -> tuple[Model, Any]:
    """Adds a diagonal that makes a formed Hessian positive definite, and returns both.

    With products alone, negative curvature spoils a step, which raises the damping.
    """
    if not isinstance(model.hessian, Dense):
        return model, 0.0
    weights = model.share * jnp.where(held, HELD_WEIGHT, 1).astype(model.x.dtype)
    matrix = model.hessian.scaled(jax.lax.rsqrt(weights)).matrix

    def attempt(carry: Any) -> Any:
        shift = 4 * carry[0]
        shifted = matrix + jnp.diag(jnp.full_like(weights, shift))
        return shift, ~is_positive_definite(shifted) & jnp.isfinite(shift)

    start = jnp.full_like(weights[0], least / 4), jnp.ones((), bool)
    shift = while_loop(lambda carry: carry[1], attempt, start)[0]
    shift *= jnp.where(shift > 16 * least, weights, model.share)  # Else it is rounding.
    hessian = Dense(model.hessian.matrix + jnp.diag(shift))
    return dataclasses.replace(model, hessian=hessian), shift


def _solve(model: Model, length: jax.Array, limit: int) -> _Guess:
    eps, zero = jnp.finfo(model.x.dtype).eps, jnp.zeros_like(model.x)
    sizes, short = jnp.abs(model.x * model.scale), jnp.minimum(length, 1)

    def beyond_rounding(difference: jax.Array) -> jax.Array:
        if model.nonsmooth.regulariser.searches:  # A multiplier spreads its error.
            return norm(difference) - 32 * eps * norm(sizes)
        rounding = 16 * eps * model.nonsmooth.pool(sizes)
        return norm(jnp.maximum(jnp.abs(difference) - rounding, 0))

    def step_for(curved: jax.Array) -> jax.Array:
        return model.prox_step(-length * (model.gradient + curved), length)

    first = step_for(zero)
    # Inexact linear solves may leave a thousandth of the first error.
    allowed = 0 if isinstance(model.hessian, Dense) else 1e-3 * norm(first) / length

    def advance(old: _Guess) -> _Guess:
        u, curved, s = old[:3]
        jacobian = model.prox_jacobian(s - model.gradient - curved - s / length)
        lag = jacobian(s - u)
        direction, products = _direction(
            model, jacobian, 1 / length, s - u - lag + lag / length
        )
        # A prox may have no derivative here. Then follow the dual's gradient.
        direction = jnp.where(jnp.isfinite(direction).all(), direction, s - u)
        image = finite(model.hessian(direction))
        size, s = _line_search(step_for, old, direction, image)
        u, curved = u + size * direction, curved + size * image

        # Unlike `s`, a short prox step from `u` does not magnify rounding.
        end = model.prox_point(
            u - short * (u / length + model.gradient + curved), short
        )
        error = jnp.maximum(
            beyond_rounding(s - u) / length,
            beyond_rounding((end - model.x) * model.scale - u) / short,
        )
        error -= 8 * eps * (norm(model.gradient) + norm(u) + norm(curved))
        solved = error <= 0.3 * norm(u) / length + allowed
        going = ~solved & (size > 0) & (old.iterations + 1 < limit)
        counts = old.iterations + 1, old.products + products + 1
        return _Guess(u, curved, s, end, jnp.maximum(error, 0), solved, going, *counts)

    return while_loop(lambda guess: guess.going, advance, _Guess.first(model, first))


def _direction(
    model: Model, jacobian: Function, damping: jax.Array, target: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Solves the system of one iteration, and counts its Hessian-vector products."""
    hessian, system = model.hessian, (jacobian, damping, target, 1e-2)
    is_costly = model.nonsmooth.regulariser.layout.is_spectral and target.size > SMALL
    if not (is_costly and isinstance(hessian, Dense)):
        return hessian.solve(*system, MAX_PRODUCTS)
    # A few products mostly suffice, and LAPACK's threads crawl on a busy machine.
    quick, _ = Implicit(hessian, hessian.diagonal).solve(*system, FEW_PRODUCTS, True)
    return cond(
        jnp.isfinite(quick).all(),
        lambda: (quick, jnp.zeros((), "int32")),
        lambda: hessian.solve(*system),
    )


def _line_search(
    step_for: Function, at: _Guess, direction: jax.Array, image: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Returns the step size at which the dual peaks, and ``s`` there.

    The dual's slope is close to piecewise linear, and plunges at a kink. So the secant
    through two points beyond the peak is better than a secant across the peak.
    """
    weights = divide_or_zero(image, jnp.abs(image).max())
    first = dot(weights, at.s - at.u)

    def advance(carry: Any) -> Any:
        size, _, low, low_slope, high, high_slope, steps, _ = carry
        s = step_for(at.curved + size * image)
        slope = dot(weights, s - at.u - size * direction)
        done = (slope >= -0.2 * first) & ((size == 1) | (slope <= 0.2 * first))
        beyond = size - slope * (high - size) / (high_slope - slope)
        short = slope > 0
        low, low_slope = select(short, (size, slope), (low, low_slope))
        high, high_slope = select(short, (high, high_slope), (size, slope))
        across = low + low_slope * (high - low) / (low_slope - high_slope)
        trial = jnp.where((steps % 2 == 1) & (across > low), across, (low + high) / 2)
        trial = jnp.where(~short & (low < beyond) & (beyond < high), beyond, trial)
        # Where rounding hides the dual's slope, the whole step is the best guess.
        done |= (steps >= SEARCH_STEPS) | ~(first > 0)
        size = jnp.where(done, size, trial)
        return size, s, low, low_slope, high, high_slope, steps + 1, done

    one = jnp.ones_like(first)
    count, no = jnp.zeros((), "int32"), jnp.zeros((), bool)
    start = one, at.s, 0 * one, first, one, one * jnp.nan, count, no
    return while_loop(lambda carry: ~carry[-1], advance, start)[:2]
