"""Norms of a list of arrays that neither overflow nor hide a NaN."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from expgrad_jax._trees import Leaves, largest, total, working_dtype
from expgrad_jax.numerics._elementary import LARGE_LEAF, divide_or_zero


def peak(leaf: jax.Array) -> jax.Array:
    """Returns an array with the same largest absolute value. It may drop a NaN."""
    # On CPUs, two plain reductions are up to three times faster than one of `abs`.
    return leaf if leaf.size < LARGE_LEAF else jnp.maximum(leaf.max(), -leaf.min())


def max_norm(leaves: Leaves) -> jax.Array:
    """The largest size of an entry, or NaN if one is not finite."""
    # XLA's fast maximum on CPUs can skip a NaN. In a small leaf, the fused `minimum`
    # turns NaN into `huge`. In a large leaf, a separate sum detects it.
    huge = jnp.finfo(working_dtype(leaves)).max
    sizes = [jnp.minimum(jnp.abs(peak(leaf)), huge) for leaf in leaves]
    dropped = [jnp.isnan(leaf.sum()) for leaf in leaves if leaf.size >= LARGE_LEAF]
    norm = largest(sizes + [jnp.where(nan, huge, 0) for nan in dropped])
    return jnp.where(norm < huge, norm, jnp.nan)


def power_norm(leaves: Leaves, power: ArrayLike) -> jax.Array:
    """The ``power``-norm of all entries together."""
    unit = jax.lax.stop_gradient(max_norm(leaves))
    powers = total([divide_or_zero(jnp.abs(leaf), unit) ** power for leaf in leaves])
    return unit * jnp.where(unit == 0, 1, powers) ** (1 / power)
