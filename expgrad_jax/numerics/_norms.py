"""Norms of a list of arrays that neither overflow nor hide a NaN."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from expgrad_jax._trees import Leaves, largest, total, working_dtype
from expgrad_jax.numerics._bits import reduce_pair
from expgrad_jax.numerics._elementary import LARGE_LEAF, divide_or_zero, raised


def peak(leaf: jax.Array) -> jax.Array:
    """Returns an array with the same largest absolute value. It may drop a NaN."""
    # On CPUs, two plain reductions are up to three times faster than one of `abs`.
    return leaf if leaf.size < LARGE_LEAF else jnp.maximum(leaf.max(), -leaf.min())


def max_norm(leaves: Leaves) -> jax.Array:
    """The largest size of an entry, or NaN if one is not finite."""
    # XLA's fast maximum on CPUs can skip a NaN, so `minimum` turns it into `huge`.
    huge = jnp.finfo(working_dtype(leaves)).max
    sizes = [abs(x) if x.size < LARGE_LEAF else _largest_size(x) for x in leaves]
    norm = largest([jnp.minimum(size, huge) for size in sizes])
    return jnp.where(norm < huge, norm, jnp.nan)


@jax.custom_jvp
@jax.jit
def _largest_size(leaf: jax.Array) -> jax.Array:
    """Sizes are ordered as their bits are, with NaN above infinity."""
    bits = abs(leaf).view(f"uint{8 * leaf.itemsize}")
    size = reduce_pair(bits, bits >> 1, jax.lax.max).view(leaf.dtype)
    return jnp.where(jnp.isnan(size), jnp.inf, size)


_largest_size.defjvps(
    lambda change, _, leaf: jax.jvp(lambda x: abs(x).max(), (leaf,), (change,))[1]
)


def unit_sized(leaf: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Returns a leaf with entries of at most 1, and its scale.

    A leaf that is not finite gives zeros and a NaN scale, as LAPACK can hang on it.
    """
    scale = jax.lax.stop_gradient(max_norm([leaf]))
    return jnp.where(jnp.isnan(scale), 0, divide_or_zero(leaf, scale)), scale


def power_norm(leaves: Leaves, power: ArrayLike) -> jax.Array:
    """The ``power``-norm of all entries together."""
    unit = jax.lax.stop_gradient(max_norm(leaves))
    powers = total([raised(divide_or_zero(abs(leaf), unit), power) for leaf in leaves])
    return unit * jnp.where(unit == 0, 1, powers) ** (1 / power)
