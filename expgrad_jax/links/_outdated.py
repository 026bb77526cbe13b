"""Detects a state from version 0.2 that has not been through `upgrade_state`."""

import jax
import jax.numpy as jnp
import numpy as np

from expgrad_jax import _checks


def unless_outdated(value: jax.Array, count: jax.Array) -> jax.Array:
    """Returns ``value``, unless a negative ``count`` shows that the state is outdated.

    An outdated state raises an error. A compiled step cannot raise, so it gives NaN.
    """
    if (visible := _checks.concrete(count)) is not None and np.any(visible < 0):
        raise ValueError(
            "`state` was stored by version 0.2. Continue from "
            "`eg.upgrade_state(state, optimizer.init(params))`."
        )
    return jnp.where(count < 0, jnp.nan, value)
