"""What every geometry is: a pair of mirror maps and a rule for the step size."""

import abc
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from expgrad_jax._trees import Leaves, total
from expgrad_jax._value import Value
from expgrad_jax.numerics._elementary import log_count, with_sign
from expgrad_jax.numerics._norms import max_norm
from expgrad_jax.structures._layout import Layout
from expgrad_jax.structures._singular import leading_values


class Geometry(Value, abc.ABC):
    """The mirror map ``m`` of a potential ``φ``, and the rule for the weight ``α``.

    ``α = sqrt(Σ error_size²) / step_scale``. The maps are odd, so they are stated
    for sizes, which are non-negative: absolute entries, group norms or singular
    values. Every subclass is a pytree of its attributes, so that they may be traced.

    Attributes:
        separable: Whether the maps act on each size alone.
    """

    separable: ClassVar[bool] = True

    def check(self) -> None:
        """Raises if the geometry's own numbers are invalid."""

    def sized(self, dimension: int, dtype: jnp.dtype) -> Self:
        """Returns the geometry with its defaults filled in for a given problem."""
        return self

    @abc.abstractmethod
    def to_dual(self, sizes: Leaves) -> Leaves:
        """Applies ``m``."""

    @abc.abstractmethod
    def to_primal(self, sizes: Leaves) -> Leaves:
        """Applies the inverse of ``m``."""

    def mirror(self, points: Leaves, layout: Layout) -> Leaves:
        """Applies `to_dual` to the sizes of whole leaves."""
        values, rebuild = layout.split(points)
        sizes = self.to_dual([jnp.abs(value) for value in values])
        return rebuild(list(map(with_sign, sizes, values)))

    def primal_norm(self, sizes: Leaves) -> jax.Array:
        """Returns the sum of `to_primal`."""
        return total(self.to_primal(sizes))

    def shrink(self, size: jax.Array, l2: jax.Array) -> jax.Array:
        """Returns the dual size ``u`` that solves ``u + l2·m⁻¹(u) = size``."""
        raise NotImplementedError(f"{type(self).__name__} takes no `l2`; leave it out.")

    def initial_error_norm(self, leaves: Leaves, spectral: bool) -> Any:
        """Returns ``sqrt(Σ error_size²)`` before the first round."""
        return 0.0

    def error_size(self, errors: Leaves, spectral: bool) -> jax.Array | Leaves:
        """Measures one round's error, as one number or entry by entry."""
        return max_norm(leading_values(errors, spectral))

    def step_scale(self, dimension: int, radius: jax.Array) -> ArrayLike:
        """Returns the theory's constant for a ball of this radius."""
        return jnp.sqrt(jnp.log1p(radius) + log_count(dimension, radius))
