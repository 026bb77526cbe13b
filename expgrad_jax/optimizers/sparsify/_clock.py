"""The pruning schedule: when the sparsity rises, and when the zeros become fixed."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from expgrad_jax import _checks

# The sparsity rises over this fraction of `steps`.
RAMP = 0.25
# After this fraction of `steps`, the positions of the zeros are fixed.
SETTLE = 0.5
# Whole units start to go after this fraction of `steps`, and go until the zeros are
# fixed. They never return, so they need time to show what they are worth.
UNITS_START = 0.125
# Choosing the zeros is costly, so it is not done at every step. This is the longest
# interval between two searches.
MAX_INTERVAL = 64
# The rising phase has at least this many searches, or one at every step if it is
# shorter.
RAMP_SEARCHES = 50


class Clock(NamedTuple):
    """The position of an update in the pruning schedule.

    Attributes:
        count: The number of this update, counted from 1.
        ramp_end: The update at which the sparsity reaches its target.
        last_swap: The last update that may change the positions of the zeros.
        end: The last update of the run.
    """

    count: jax.Array  # type: ignore[assignment]
    ramp_end: jax.Array
    last_swap: jax.Array
    end: jax.Array

    @classmethod
    def at(cls, count: jax.Array, steps: Any) -> Self:
        """Returns the position of update ``count`` in a run of ``steps`` updates."""
        ramp_end, last_swap = (
            jnp.maximum(jnp.float32(steps) * share, 1).astype(jnp.int32)
            for share in (RAMP, SETTLE)
        )
        return cls(count, ramp_end, last_swap, jnp.int32(steps))

    @property
    def progress(self) -> jax.Array:
        """The fraction of the target sparsity, by Zhu and Gupta's (2017) cubic ramp."""
        left = jnp.maximum(self.ramp_end - self.count, 0).astype(jnp.float32)
        return 1 - (left / self.ramp_end.astype(jnp.float32)) ** 3

    def unit_progress(self, count: jax.Array) -> jax.Array:
        """Like `progress`, for whole units and after ``count`` updates."""
        end = self.last_swap.astype(jnp.float32)
        left = (end - count) / (end * (1 - UNITS_START / SETTLE))
        return 1 - jnp.clip(left, 0, 1) ** 3

    @property
    def interval(self) -> jax.Array:
        """The number of updates between two searches for the zeros."""
        rising = jnp.clip(self.ramp_end // RAMP_SEARCHES, 1, MAX_INTERVAL)
        return jnp.where(self.settled, MAX_INTERVAL, rising)

    @property
    def settled(self) -> jax.Array:
        """Whether the positions of the zeros were fixed before this update."""
        return self.count > self.last_swap


def final_zeros(total: Any, sparsity: Any) -> Any:
    """Returns how many of ``total`` entries or units are 0 in the end."""
    share = _checks.concrete(sparsity)
    if share is None or isinstance(total, jax.Array):
        return jnp.round(jnp.float32(sparsity) * jnp.float32(total)).astype(jnp.int32)
    return np.round(share * total).astype("int32")


def zeros_among(total: Any, sparsity: Any, progress: jax.Array) -> jax.Array:
    """Returns the number of zeros that the schedule requires at this ``progress``."""
    final = jnp.asarray(final_zeros(total, sparsity))
    return final - (final.astype(jnp.float32) * (1 - progress)).astype(jnp.int32)
