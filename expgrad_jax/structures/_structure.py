"""What every structure is, and the plainest one."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from expgrad_jax._value import Value

Rebuild = Callable[[jax.Array], jax.Array]


class Entries(Value):
    """Every entry of a leaf stands alone. Other structures override these methods.

    A structure splits a leaf into *values*, whose absolute values are the sizes.

    Attributes:
        entrywise: Whether the values are the entries themselves.
        monotone: Whether no size grows when an entry moves towards 0.
    """

    entrywise: ClassVar[bool] = True
    monotone: ClassVar[bool] = True

    def count(self, leaf: jax.Array) -> Any:
        """Returns the number of sizes."""
        return np.size(leaf)

    def split(self, leaf: jax.Array) -> tuple[jax.Array, Rebuild]:
        """Returns the values, and a function that puts new ones in their place."""
        return leaf, lambda new: new

    def leading(self, leaf: jax.Array) -> jax.Array:
        """Returns the values, of which only the large ones need be accurate."""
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
        """Returns the largest of the entries that a change of one value moves."""
        return self.gather(array)

    def repeat(self, weight: jax.Array, leaf: jax.Array) -> jax.Array:
        """Gives each entry the largest weight of the values that it is part of."""
        return jnp.broadcast_to(
            self.scatter(weight, leaf) if weight.ndim else weight, leaf.shape
        )

    def check_weight(self, name: str, weight: Any, leaf: jax.Array) -> None:
        """Raises unless an array of weights gives each size one weight."""

    def check_bound(self, name: str) -> None:
        """Raises unless the leaf can have a box."""

    def stop_at_zero(self, ahead: jax.Array, now: jax.Array, kinked: Any) -> jax.Array:
        """Zeroes the ``kinked`` sizes that pass 0 between ``now`` and ``ahead``."""
        return jnp.where((jnp.sign(ahead) != jnp.sign(now)) & kinked, 0, ahead)
