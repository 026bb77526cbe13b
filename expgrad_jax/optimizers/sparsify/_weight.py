"""One leaf of the parameters, measured from its centre."""

from typing import Any, NamedTuple

import jax

from expgrad_jax._trees import working_dtype
from expgrad_jax.numerics._landing import rounded

# These are by the position of a leaf in the flattened parameters.
ByLeaf = dict[int, jax.Array]
Weights = dict[int, "Weight"]


class Weight(NamedTuple):
    """A leaf, its gradient, and its centre, or ``None`` if that is 0."""

    param: jax.Array
    grad: jax.Array
    center: Any

    @property
    def x(self) -> jax.Array:
        """``params - center``, which is what becomes sparse."""
        if self.center is None:
            return self.param
        return self.param.astype(self.center.dtype) - self.center

    def wide(self, array: jax.Array) -> jax.Array:
        """Casts an array to the dtype in which updates are computed."""
        return array.astype(working_dtype((self.param, self.center)))

    def masked_grad(self, is_trained: jax.Array) -> jax.Array:
        """Multiplying by the mask, unlike selecting with it, lets a NaN propagate."""
        return self.grad * is_trained.astype(self.grad.dtype)

    def update_to(self, target: jax.Array) -> jax.Array:
        """Returns the update that makes `x` the target."""
        if self.center is not None:
            target = rounded(self.center + target, self.param.dtype)
        return (target - self.wide(self.param)).astype(self.param.dtype)
