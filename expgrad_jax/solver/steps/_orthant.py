"""Minimises the damped model under ``l1``, ``l2`` and a box.

Within one orthant ``l1`` is linear, so the model is a quadratic over a box. Conjugate
gradients minimise it over a working set of entries.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from expgrad_jax.numerics._loops import cond, while_loop
from expgrad_jax.numerics._threshold import find_integer_threshold
from expgrad_jax.solver._problem import Function, Point, Problem
from expgrad_jax.solver.models._algebra import dot, finite
from expgrad_jax.solver.models._conjugate_gradients import Descent, conjugate_gradients
from expgrad_jax.solver.models._model import Model, Proposal
from expgrad_jax.solver.stopping._residual import FLATTEST

FEWEST_NEWCOMERS = 64  # A step may admit this many entries, or twice the support.
FORCING = 0.1  # The largest share of the gradient that an inexact solve may leave.
MAX_ROUNDS, MAX_PRODUCTS = 30, 1000  # Bound a step's rounds, and a round's products.
KEPT_DECREASE = 0.8  # If clipping keeps this share of the decrease, skip more rounds.
GROWTH = 10.0  # The fall of the damping after a whole step, as in Levenberg-Marquardt.


class Orthant(NamedTuple):
    """The objective's gradient in it, its bounds, and the entries that can descend."""

    slope: jax.Array
    lower: jax.Array
    upper: jax.Array
    movable: jax.Array

    @classmethod
    def around(cls, problem: Problem, point: Point) -> Self:
        """Puts each entry at 0 on the side on which the loss falls."""
        x, convex = point.x, problem.nonsmooth.convex_at(point.x)
        l1, l2, lower, upper = (
            convex.term(name, x) for name in ("l1", "l2", "lower", "upper")
        )
        side = jnp.sign(jnp.where(x == 0, -point.gradient, x))
        slope = point.gradient + l1 * side + l2 * x
        lower = jnp.where((l1 > 0) & (side >= 0), jnp.maximum(lower, 0), lower)
        upper = jnp.where((l1 > 0) & (side <= 0), jnp.minimum(upper, 0), upper)
        is_held = ((x <= lower) & (slope >= 0)) | ((x >= upper) & (slope <= 0))
        return cls(slope, lower, upper, ~is_held)

    def working_set(self, x: jax.Array, violations: jax.Array) -> jax.Array:
        """Flags the support, and the entries at 0 that violate optimality most."""
        inside = (x != 0) | ((self.lower != 0) & (self.upper != 0))
        keys = jnp.maximum(violations, 0).view("int32")  # These keep the order.
        keys = jnp.where(self.movable & ~inside, keys, -1)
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


def propose(
    model: Model,
    orthant: Orthant,
    entries: jax.Array,
    length: jax.Array,
    tolerance: jax.Array,
    noise: jax.Array,
    eps: float,
) -> Proposal:
    """Minimises the model plus ``‖s‖²/(2·length)`` over the flagged entries.

    ``tolerance`` and ``noise`` are negligible decreases, in the model's unit.
    """
    x, scale, free = model.x, model.scale, entries & orthant.movable
    # In float32, rounding hides flatter directions. In float64 they cost many products.
    least = max((8 * eps) ** 2, 1e-12)
    # A run that still gains at that damping may go on to the Hessian's own rounding.
    damping = jnp.maximum(1 / length, min(least, 4 * eps))
    diagonal = model.nonsmooth.term("l2", x) / model.metric + damping
    slope = jnp.where(orthant.movable, orthant.slope / model.unit / scale, 0)
    box = (orthant.lower - x) * scale, (orthant.upper - x) * scale

    def product(v: jax.Array) -> jax.Array:
        return jnp.where(free, model.hessian(v) + diagonal * v, 0)

    start = Descent.at_zero(jnp.where(free, slope, 0), free)
    square = dot(start.slope, start.slope)
    target = square * jnp.minimum(FORCING**2, jnp.sqrt(square))
    # At the least damping, the gradient that is left decides about convergence.
    is_final = damping <= 2 * least
    target = jnp.where(is_final, jnp.minimum(target, tolerance * least / 4), target)
    found = _minimise_over_box(product, start, box, target)

    move, decrease = found.move, jnp.abs(found.value)
    end = jnp.where(move <= box[0], orthant.lower, x + move / scale)
    end = jnp.where(move >= box[1], orthant.upper, end)
    end = jnp.where(free, jnp.clip(end, orthant.lower, orthant.upper), x)

    # Along exactly equal columns, the gradient is only rounding and promises nothing.
    rounding = (2 * eps) ** 2 * free.sum(dtype=x.dtype) / damping
    predicted = jnp.abs(decrease - jnp.minimum(damping * dot(move, move), rounding) / 2)
    is_rounding = predicted < decrease / 10
    unsolved = jnp.where(
        found.free, found.slope - jnp.maximum(damping - least, 0) * move, 0
    )
    fixed = jnp.where(free, found.slope, slope)
    is_held = ((move <= box[0]) & (fixed > 0)) | ((move >= box[1]) & (fixed < 0))
    fixed = jnp.where(found.free | is_held, 0, fixed)
    hidden = dot(unsolved, unsolved) / least
    hidden += dot(fixed, fixed) / max(least, eps / FLATTEST)
    # Where the curvature underflows, the scaled gradient is small for no good reason.
    is_lost = free & (orthant.slope != 0) & (model.share < 0.5)
    hidden = jnp.where(is_lost.any(), jnp.inf, hidden)

    # Once the zeros are settled and little is left, go straight to the least damping.
    is_near = (predicted <= jnp.maximum(tolerance, noise)) & (found.free == free).all()
    # If negative curvature blocked the very first move, more damping is needed instead.
    is_near &= (found.value < 0) | (square == 0)
    longer = jnp.where(is_near, 1 / least, GROWTH / damping)

    def shorter(factor: jax.Array) -> jax.Array:
        cut = factor / damping
        cut = jnp.where(is_rounding, jnp.minimum(cut, 1 / eps), cut)
        return jnp.where(is_near & ~is_final, longer, cut)

    is_usable = (found.value < 0) & ~is_rounding
    return Proposal(
        end,
        orthant.slope,
        predicted,
        hidden,
        is_usable,
        longer,
        shorter,
        found.products,
    )


def _minimise_over_box(
    product: Function,
    start: Descent,
    box: tuple[jax.Array, jax.Array],
    target: jax.Array,
) -> Descent:
    """In each round, solves for the free entries and fixes those that left the box.

    A clipped point may be worse than the start, but the next round repairs that. To
    demand a decrease in each round would fix only a few entries at a time.
    """

    def advance(carry: tuple[Descent, jax.Array]) -> tuple[Descent, jax.Array]:
        inner = conjugate_gradients(product, carry[0], target, MAX_PRODUCTS, box)
        move = jnp.clip(inner.move, *box)
        is_clipped = (move != inner.move).any()
        slope = cond(
            is_clipped, lambda: start.slope + finite(product(move)), lambda: inner.slope
        )
        value = dot(start.slope + slope, move) / 2
        solved = ~is_clipped | (inner.solved & (value < KEPT_DECREASE * inner.value))
        free = inner.free & (move == inner.move)
        clipped = Descent(move, slope, value, free, inner.products + 1, solved)
        return clipped, carry[1] + 1

    first = start, jnp.zeros((), "int32")
    return while_loop(lambda c: ~c[0].solved & (c[1] < MAX_ROUNDS), advance, first)[0]
