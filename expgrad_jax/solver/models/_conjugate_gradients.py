"""Conjugate gradients for the quadratic ``q(s) = slope·s + ½·s·product(s)``."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from expgrad_jax.numerics._loops import while_loop
from expgrad_jax.solver._problem import Function
from expgrad_jax.solver.models._algebra import dot, finite

# A small gradient may hide a flat direction, so the decrease must also have slowed:
# as many steps again, at the last step's pace, may add this share of it.
SLOWED = 0.3
EXACT = 1e-4  # This far below the target, a small system is solved, whatever the pace.
FAR_OUTSIDE = 3  # Beyond this squared distance from the box, per decrease, stop early.


class Descent(NamedTuple):
    """A point of the quadratic."""

    move: jax.Array  # The point `s`.
    slope: jax.Array  # The gradient there.
    value: jax.Array  # `q(s)`.
    free: jax.Array  # Flags the entries that may change.
    products: jax.Array  # The calls of `product` so far.
    solved: jax.Array  # Whether the gradient of the free entries is small enough.

    @classmethod
    def at_zero(cls, slope: jax.Array, free: jax.Array) -> Self:
        """Returns the point ``s = 0``."""
        zero, count = jnp.zeros_like(slope), jnp.zeros((), "int32")
        return cls(zero, slope, zero.sum(), free, count, jnp.zeros((), bool))


def conjugate_gradients(
    product: Function,
    start: Descent,
    target: jax.Array,
    limit: int,
    box: tuple[jax.Array, jax.Array] | None = None,
) -> Descent:
    """Lowers the squared gradient to ``target``, with at most ``limit`` products.

    Unlike JAX's routine it counts its products, and it stops at negative curvature or
    far outside ``box``. The matrix should be scaled to a diagonal near 1.
    """

    def advance(carry: Any) -> Any:
        at, direction, square, _ = carry
        image = finite(product(direction))
        curvature = dot(direction, image)
        length = jnp.where(curvature > 0, square / curvature, 0)
        move, slope = at.move + length * direction, at.slope + length * image
        downhill = jnp.where(at.free, -slope, 0)
        new, decrease = dot(downhill, downhill), length * square / 2
        value, steps = at.value - decrease, at.products + 1 - start.products
        has_slowed = steps.astype(value.dtype) * decrease <= SLOWED * jnp.abs(value)
        solved = (new <= target) & (has_slowed | (new <= EXACT * target))
        going = ~solved & (curvature > 0) & (steps < limit)
        if box is not None:
            outside = move - jnp.clip(move, *box)
            going &= dot(outside, outside) <= FAR_OUTSIDE * jnp.abs(value)
        at = Descent(move, slope, value, at.free, at.products + 1, solved)
        return at, downhill + new / square * direction, new, going

    downhill = jnp.where(start.free, -start.slope, 0)
    square = dot(downhill, downhill)
    first = start._replace(solved=square == 0), downhill, square, square > 0
    return while_loop(lambda carry: carry[-1], advance, first)[0]
