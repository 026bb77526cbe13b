"""The base class of all structures, which treats each entry separately."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from expgrad_jax._value import Value

Rebuild = Callable[[jax.Array], jax.Array]


class Entries(Value):
    """The structure in which each entry is a size. Other structures subclass it.

    A structure splits a leaf into *values*: its entries, group norms or singular
    values. The sizes are the absolute values of these.

    Attributes:
        entrywise: Whether the values are the entries themselves.
        monotone: Whether moving an entry towards 0 can never increase a size.
        can_join: Whether `Stacks` may join leaves of this structure.
        joined: Whether the leaf is such a stack, whose first axis indexes the leaves.
    """

    _static: ClassVar[tuple[str, ...]] = ("joined",)
    entrywise: ClassVar[bool] = True
    monotone: ClassVar[bool] = True
    can_join: ClassVar[bool] = True
    joined = False

    def count(self, leaf: jax.Array) -> Any:
        """Returns the number of sizes."""
        return np.size(leaf)

    def split(self, leaf: jax.Array) -> tuple[jax.Array, Rebuild]:
        """Returns the values, and a function that puts new ones in their place."""
        return leaf, lambda new: new

    def leading(self, leaf: jax.Array, largest_only: bool = False) -> jax.Array:
        """Returns the values, or just about the largest. Small ones may be inexact."""
        return self.split(leaf)[0]

    def scatter(self, values: jax.Array, leaf: jax.Array) -> jax.Array:
        """Repeats each value for its entries, which is how a state stores it."""
        return values

    def gather(self, array: jax.Array) -> jax.Array:
        """Undoes `scatter`."""
        return array

    def shared(self, array: jax.Array) -> jax.Array:
        """Like `gather`, with NaN where the entries of one size disagree."""
        return array

    def pool(self, array: jax.Array) -> jax.Array:
        """Returns, for each value, the maximum over the entries that depend on it."""
        return self.gather(array)

    def repeat(self, weight: jax.Array, leaf: jax.Array) -> jax.Array:
        """Gives each entry the largest weight of the values that it is part of."""
        return jnp.broadcast_to(
            self.scatter(weight, leaf) if weight.ndim else weight, leaf.shape
        )

    def check_weight(self, name: str, weight: Any, leaf: jax.Array) -> None:
        """Raises unless an array of weights gives each size one weight."""
