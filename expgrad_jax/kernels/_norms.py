"""Norms of a list of arrays that neither overflow nor hide a NaN."""

import jax
import jax.numpy as jnp

from expgrad_jax._trees import Leaves, largest, total, working_dtype
from expgrad_jax.kernels._elementary import divide_or_zero


def max_norm(leaves: Leaves) -> jax.Array:
    """The largest size of an entry, or NaN if one is not finite."""
    # XLA's fast CPU reduction skips NaN, but its fused `minimum` turns NaN to `huge`.
    huge = jnp.finfo(working_dtype(leaves)).max
    norm = largest([jnp.minimum(jnp.abs(leaf), huge) for leaf in leaves])
    return jnp.where(norm < huge, norm, jnp.nan)


def power_norm(leaves: Leaves, power: float) -> jax.Array:
    """The ``power``-norm of all entries together."""
    unit = jax.lax.stop_gradient(max_norm(leaves))
    powers = total([divide_or_zero(jnp.abs(leaf), unit) ** power for leaf in leaves])
    return unit * jnp.where(unit == 0, 1, powers) ** (1 / power)
