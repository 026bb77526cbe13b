"""In format 2, a negative ``count`` held the bits of minus a float32.

That was FTRL's mean learning rate in a `StepSizeState`, and ``beta`` in a `ProxState`.
"""

import jax
import jax.numpy as jnp
import numpy as np

from expgrad_jax import _checks


def number_in(count: np.ndarray) -> np.ndarray:
    """Returns the float that a negative count holds."""
    return -np.asarray(count, np.int32).view(np.float32)


def unless_outdated(value: jax.Array, count: jax.Array) -> jax.Array:
    """Refuses such a count. A compiled step cannot raise, so there it gives NaN."""
    if (visible := _checks.concrete(count)) is not None and np.any(visible < 0):
        raise ValueError(
            "`state` was stored by version 0.2. Go on from "
            "`eg.upgrade_state(state, optimizer.init(params))`."
        )
    return jnp.where(count < 0, jnp.nan, value)
