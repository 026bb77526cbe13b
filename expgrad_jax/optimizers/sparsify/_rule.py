"""The interface of a pruning rule, and the rule that preserves existing zeros."""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp

from expgrad_jax._trees import Leaves
from expgrad_jax.optimizers.sparsify._clock import Clock


class Choice(NamedTuple):
    """The zeros that a rule chose in one update.

    Attributes:
        is_new: Whether the rule chose zeros in this update. If it did not, the previous
            zeros stay and ``kept`` is ignored.
        kept: For each leaf, a mask of the entries to keep.
        threshold: The threshold from which the next search starts.
    """

    is_new: jax.Array
    kept: Leaves
    threshold: jax.Array


class Rule(Protocol):
    """Chooses which entries of some leaves are zero."""

    def revives(self, clock: Clock) -> jax.Array:
        """Returns whether pruned entries still receive updates, and so may return."""

    def choose(
        self, dual: Leaves, params: Leaves, threshold: jax.Array, clock: Clock
    ) -> Choice:
        """Chooses by the magnitudes in ``dual``. ``params`` has the current zeros."""


class Keep:
    """The rule for ``sparsity="keep"``, which preserves the existing zeros."""

    def revives(self, clock: Clock) -> jax.Array:
        """A pruned entry never returns."""
        return jnp.array(False)

    def choose(
        self, dual: Leaves, params: Leaves, threshold: jax.Array, clock: Clock
    ) -> Choice:
        """Leaves the zeros as they are."""
        return Choice(jnp.array(False), [x != 0 for x in params], threshold)
