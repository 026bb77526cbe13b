"""What the dense and the lazy learner both do around the rule."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from expgrad_jax._composite import Composite
from expgrad_jax._trees import PyTree, like, widened_copy, working_dtype
from expgrad_jax.numerics import _tally
from expgrad_jax.numerics._elementary import clip
from expgrad_jax.numerics._tally import Tally
from expgrad_jax.streams import _sums


def begin(
    composite: Composite, params: PyTree
) -> tuple[list[_sums.Sums], _sums.Totals]:
    """Checks the options, and starts from the point of the box nearest ``params``."""
    composite.check(params)
    leaves = jax.tree.leaves(widened_copy(params))
    rows = zip(leaves, composite.bind(params).net.terms, strict=True)
    start = [clip(leaf, terms.lower, terms.upper) for leaf, terms in rows]
    return _sums.begin(start, working_dtype(params))


def no_penalties(weights: PyTree) -> Tally:
    """Returns empty sums for ``l1`` and ``l2``."""
    return Tally(*(jax.tree.map(jnp.zeros_like, weights) for _ in Tally._fields))


def charge(penalties: Tally, weights: PyTree, rate: jax.Array) -> Tally:
    """Adds one round's ``l1`` and ``l2``."""
    # `nnx.Optimizer` unwraps the variables in a state, but not those in an option.
    terms = [rate * weight for weight in jax.tree.leaves(weights)]
    return _tally.add(penalties, like(penalties.total, terms))


def rate_at(rate: optax.ScalarOrSchedule, count: jax.Array, dtype: Any) -> jax.Array:
    """Reads the learning rate."""
    return jnp.asarray(rate(count) if callable(rate) else rate, dtype)


def checked_value(value: Any, dtype: Any) -> jax.Array | None:
    """Readies the loss that a caller passed."""
    if value is None:
        return None
    if jnp.shape(value):
        raise ValueError(
            f"`value` must be the one number whose gradient you pass, but has shape "
            f"{jnp.shape(value)}. Reduce it as the loss does."
        )
    return jnp.asarray(value, dtype)
