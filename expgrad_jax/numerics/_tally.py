"""Running sums that still take up small terms after millions of steps in float32."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from expgrad_jax._trees import PyTree
from expgrad_jax.numerics._elementary import FIBONACCI, clip
from expgrad_jax.numerics._landing import last_place
from expgrad_jax.numerics._loops import cond

CHECK_INTERVAL = 4096  # `is_too_coarse` measures once in so many steps.
COARSEST = 2e-4  # The largest relative error that rounding may cause in a weight.


class Tally(NamedTuple):
    """A sum, and the part of it that rounding has left out of ``total`` so far."""

    total: PyTree
    remainder: PyTree


def add(tally: Tally, terms: PyTree) -> Tally:
    """Adds to each leaf, by Kahan's summation."""
    owed = jax.tree.map(lambda term, rest: term + rest, terms, tally.remainder)
    total = jax.tree.map(lambda old, term: old + term, tally.total, owed)
    remainder = jax.tree.map(
        lambda term, new, old: term - (new - old), owed, total, tally.total
    )
    return Tally(total, remainder)


@jax.jit
def add_unbiased(total: jax.Array, term: jax.Array, count: jax.Array) -> jax.Array:
    """Adds by stochastic rounding, which unlike `add` needs no second array.

    Rounding to the nearest would drop the same part of a steady term at every step.
    Here the step ``count`` gives a number in (0, 1), and the sum moves one more unit in
    the last place if the dropped part is a larger share of that unit.
    """
    draw = ((count.astype("uint32") * FIBONACCI) >> 9).astype(total.dtype) + 0.5
    nearest = total + term
    dropped, unit = term - (nearest - total), last_place(nearest, total.dtype)
    return nearest + jax.lax.stop_gradient(clip(dropped * (2**22 / draw), -unit, unit))


def is_too_coarse(count: jax.Array, cancellation: Callable[[], jax.Array]) -> jax.Array:
    """Returns whether sums have grown so large that a run should restart them.

    A weight is the difference between the sums of its gradients and of its penalty.
    ``cancellation`` returns the ratio of those sums to the difference. It becomes large
    only if the gradients have almost no noise, so a restart then loses nothing.
    """

    def measured() -> jax.Array:
        ratio = cancellation()
        return ratio * jnp.finfo(ratio.dtype).eps > COARSEST

    is_due = (count > 0) & (count % CHECK_INTERVAL == 0)
    return cond(is_due, measured, lambda: jnp.zeros((), bool))
