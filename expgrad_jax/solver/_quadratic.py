"""Minimises a large convex quadratic over a box, by conjugate gradients."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from expgrad_jax.numerics._loops import cond, while_loop
from expgrad_jax.solver._curvature import dot, finite
from expgrad_jax.solver._problem import Function

MAX_ROUNDS, MAX_PRODUCTS = 30, 1000  # The products are those of one round.
FAR_OUTSIDE = 3  # In gains so far: a squared distance from the box that ends a round.
SETTLED = 0.3  # The share of the gain that the steps so far would add at the last pace.
KEPT_GAIN = 0.8  # If clipping a solved round keeps this much, that will do.


class Descent(NamedTuple):
    """A point of ``q(s) = slope·s + ½·s·product(s)``.

    Attributes:
        move: The point ``s``.
        slope: The gradient there.
        value: ``q(s)``.
        free: The entries that have not been fixed on the box.
        products: The products so far.
        done: Whether this is the answer.
    """

    move: jax.Array
    slope: jax.Array
    value: jax.Array
    free: jax.Array
    products: jax.Array
    done: jax.Array


def minimise_over_box(
    product: Function,
    slope: jax.Array,
    box: tuple[jax.Array, jax.Array],
    free: jax.Array,
    enough: jax.Array,
) -> Descent:
    """Starts at 0, and aims for a squared gradient of ``enough``, for a diagonal of 1.

    Each round solves for the free entries, and fixes those that left the box. A clipped
    point may be worse than the start, but the next round mends that. To demand a
    decrease in each round would fix only a few entries at a time.
    """

    def round_(carry: tuple[Descent, jax.Array]) -> tuple[Descent, jax.Array]:
        solved = _conjugate_gradients(product, carry[0], box, enough)
        move = jnp.clip(solved.move, *box)
        is_clipped = (move != solved.move).any()
        now = cond(
            is_clipped, lambda: slope + finite(product(move)), lambda: solved.slope
        )
        value = dot(slope + now, move) / 2
        done = ~is_clipped | (solved.done & (value < KEPT_GAIN * solved.value))
        free = solved.free & (move == solved.move)
        return Descent(move, now, value, free, solved.products + 1, done), carry[1] + 1

    count, zero = jnp.zeros((), "int32"), jnp.zeros_like(slope)
    start = Descent(zero, slope, zero.sum(), free, count, jnp.zeros((), bool))
    return while_loop(
        lambda c: ~c[0].done & (c[1] < MAX_ROUNDS), round_, (start, count)
    )[0]


def _conjugate_gradients(
    product: Function,
    start: Descent,
    box: tuple[jax.Array, jax.Array],
    enough: jax.Array,
) -> Descent:
    """Stops when solved, far outside the box, or at negative curvature."""

    def advance(carry: Any) -> Any:
        at, direction, square, _ = carry
        image = finite(product(direction))
        curvature = dot(direction, image)
        length = jnp.where(curvature > 0, square / curvature, 0)
        move, slope = at.move + length * direction, at.slope + length * image
        downhill, outside = jnp.where(at.free, -slope, 0), move - jnp.clip(move, *box)
        new, gain = dot(downhill, downhill), length * square / 2
        value, steps = at.value - gain, at.products + 1 - start.products
        is_settled = steps.astype(gain.dtype) * gain <= SETTLED * jnp.abs(value)
        # At the end of a small system, the last step's gain says nothing.
        solved = (new <= enough) & (is_settled | (new <= 1e-4 * enough))
        going = ~solved & (curvature > 0) & (steps < MAX_PRODUCTS)
        going &= dot(outside, outside) <= FAR_OUTSIDE * jnp.abs(value)
        at = Descent(move, slope, value, at.free, at.products + 1, solved)
        return at, downhill + new / square * direction, new, going

    downhill = jnp.where(start.free, -start.slope, 0)
    square = dot(downhill, downhill)
    first = start._replace(done=square == 0), downhill, square, square > 0
    return while_loop(lambda carry: carry[-1], advance, first)[0]
