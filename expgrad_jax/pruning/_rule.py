"""What every way to choose zeros offers, and the one that keeps those it finds."""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp

from expgrad_jax._trees import Leaves
from expgrad_jax.pruning._clock import Clock


class Choice(NamedTuple):
    """The zeros after an update.

    Attributes:
        is_new: Whether they were chosen in this update. If not, those of before stay.
        kept: For each leaf, the entries that a new choice keeps.
        ratios: For each leaf, the threshold over each entry's size.
        threshold: Where the next search starts.
    """

    is_new: jax.Array
    kept: Leaves
    ratios: Leaves
    threshold: jax.Array


class Rule(Protocol):
    """Chooses the zeros of some leaves."""

    def revives(self, clock: Clock) -> jax.Array:
        """Whether what is pruned still learns, and so may come back."""

    def choose(
        self, dual: Leaves, alive: Leaves, threshold: jax.Array, clock: Clock
    ) -> Choice:
        """Chooses by the sizes in ``dual``. ``alive`` flags what is kept so far."""


class Keep:
    """The zeros stay as they are."""

    def revives(self, clock: Clock) -> jax.Array:
        """Nothing comes back."""
        return jnp.array(False)

    def choose(
        self, dual: Leaves, alive: Leaves, threshold: jax.Array, clock: Clock
    ) -> Choice:
        """Makes no choice."""
        return Choice(jnp.array(False), alive, [jnp.float32(0)] * len(dual), threshold)
