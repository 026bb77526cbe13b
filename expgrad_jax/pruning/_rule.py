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
        threshold: Where the next search starts.
    """

    is_new: jax.Array
    kept: Leaves
    threshold: jax.Array


class Rule(Protocol):
    """Chooses the zeros of some leaves."""

    def revives(self, clock: Clock) -> jax.Array:
        """Whether what is pruned still learns, and so may come back."""

    def choose(
        self, dual: Leaves, params: Leaves, threshold: jax.Array, clock: Clock
    ) -> Choice:
        """Chooses by the sizes in ``dual``. ``params`` has the zeros so far."""


class Keep:
    """The zeros stay as they are."""

    def revives(self, clock: Clock) -> jax.Array:
        """Nothing comes back."""
        return jnp.array(False)

    def choose(
        self, dual: Leaves, params: Leaves, threshold: jax.Array, clock: Clock
    ) -> Choice:
        """Makes no choice."""
        return Choice(jnp.array(False), [x != 0 for x in params], threshold)
