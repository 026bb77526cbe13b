"""The interface of a rule for single entries, and the rule that keeps the zeros."""

from typing import ClassVar, NamedTuple, Protocol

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
    """Chooses which entries of some leaves are zero.

    Attributes:
        revives: Whether pruned entries go on learning until the zeros are fixed.
    """

    revives: ClassVar[bool]

    def choose(self, dual: Leaves, threshold: jax.Array, clock: Clock) -> Choice:
        """Chooses by the magnitudes in ``dual``. A 0 in it is never kept."""


class Part(NamedTuple):
    """The leaves whose entries one value of ``sparsity`` applies to.

    Attributes:
        number: The position of that value.
        indices: The positions of the leaves in the flattened parameters.
        rule: How their zeros are chosen.
    """

    number: int
    indices: list[int]
    rule: Rule


class Keep:
    """The rule for ``sparsity="keep"``, which preserves the existing zeros."""

    revives: ClassVar[bool] = False

    def choose(self, dual: Leaves, threshold: jax.Array, clock: Clock) -> Choice:
        """Leaves the zeros as they are."""
        return Choice(jnp.array(False), [z != 0 for z in dual], threshold)
