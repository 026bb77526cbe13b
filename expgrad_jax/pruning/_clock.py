"""When the sparsity rises, and when the zeros settle."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

RAMP = 0.25  # The share of `steps` over which the sparsity rises.
SETTLE = 0.5  # The share after which the zeros stay where they are.


class Clock(NamedTuple):
    """The number of this update, of the ramp's last, and of the last that may swap."""

    count: jax.Array  # type: ignore[assignment]
    ramp_end: jax.Array
    last_swap: jax.Array

    @classmethod
    def at(cls, count: jax.Array, steps: Any) -> Self:
        """Returns the clock of a run of ``steps`` updates."""
        ends = (jnp.maximum(jnp.float32(steps) * share, 1) for share in (RAMP, SETTLE))
        return cls(count, *(end.astype(jnp.int32) for end in ends))

    @property
    def progress(self) -> jax.Array:
        """The cubic ramp of Zhu and Gupta (2017), from 0 to 1."""
        left = jnp.maximum(self.ramp_end - self.count, 0).astype(jnp.float32)
        return 1 - (left / self.ramp_end.astype(jnp.float32)) ** 3

    @property
    def settled(self) -> jax.Array:
        """Whether the zeros are final before this update."""
        return self.count > self.last_swap
