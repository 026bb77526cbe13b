"""Tells from one stored number whether the caller has replaced the parameters.

A state that determines the weights keeps a checksum of the parameters that its last
update leads to. A checksum of 0 stands for none, as before the first update.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from expgrad_jax import _checks
from expgrad_jax._trees import PyTree, like
from expgrad_jax.numerics._bits import reduce_pair
from expgrad_jax.numerics._elementary import FIBONACCI, stored_on_cpu
from expgrad_jax.numerics._landing import rounded
from expgrad_jax.numerics._sharding import summed_over_shards


def no_checksum() -> jax.Array:
    """Returns the checksum of a new state."""
    return jnp.zeros((), jnp.uint32)


def are_replaced(params: PyTree, state: Any) -> jax.Array:
    """Returns whether ``params`` differ in any bit from the last update's result."""
    _checks.check_state(getattr(state, "checksum", None) is not None)
    hashes = list(map(_leaf_hash, jax.tree.leaves(params)))
    return (state.checksum != 0) & (state.checksum != _combined(hashes))


def with_checksum(updates: PyTree, params: PyTree) -> tuple[PyTree, jax.Array]:
    """Returns the updates to apply, and the checksum of the parameters after them."""
    changes = jax.tree.leaves(updates)
    # XLA may round two copies of an expression differently, so it must make only one.
    wide = jax.lax.platform_dependent(
        list(map(_widened, changes)),
        cpu=lambda leaves: list(map(stored_on_cpu, leaves)),
        default=jax.lax.optimization_barrier,
    )
    hashes = list(map(_landed_hash, wide, jax.tree.leaves(params)))
    narrow = [x.astype(change.dtype) for x, change in zip(wide, changes, strict=True)]
    return like(updates, narrow), _combined(hashes)


@jax.jit
def _landed_hash(update: jax.Array, param: jax.Array) -> jax.Array:
    return _hash(rounded(_widened(param) + update, param.dtype))


@jax.jit
def _leaf_hash(param: jax.Array) -> jax.Array:
    return _hash(_widened(param))


def _widened(leaf: jax.Array) -> jax.Array:
    return rounded(leaf.astype("float32"), leaf.dtype) if leaf.itemsize < 4 else leaf


def _combined(hashes: list[jax.Array]) -> jax.Array:
    checksum = summed_over_shards(_hash(jnp.stack(hashes or [no_checksum()])))
    # 24 bits survive a mean over copies of the state, which goes through float32.
    return checksum >> 8 | 1


def _hash(array: jax.Array) -> jax.Array:
    """Sums each entry's bits, mixed with its position so that the order counts."""
    bits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(array), jnp.uint32)
    position: Any = np.uint32(0)
    for axis in range(bits.ndim):
        index = jax.lax.broadcasted_iota("uint32", bits.shape, axis)
        position = (position + index) * FIBONACCI
    bits = bits ^ position
    bits = (bits ^ (bits >> 16)) * FIBONACCI
    return reduce_pair(bits, bits * (bits >> 16), jax.lax.add)
