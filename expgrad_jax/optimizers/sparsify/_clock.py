"""The pruning schedule: when the sparsity rises, and when the zeros become fixed."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

# The sparsity rises over this fraction of `steps`.
RAMP = 0.25
# After this fraction of `steps`, the positions of the zeros are fixed.
SETTLE = 0.5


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

    @property
    def settled(self) -> jax.Array:
        """Whether the positions of the zeros were fixed before this update."""
        return self.count > self.last_swap
