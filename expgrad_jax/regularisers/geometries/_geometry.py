"""The base class of all geometries."""

import abc
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from expgrad_jax._trees import Leaves, total
from expgrad_jax._value import Value
from expgrad_jax.numerics._elementary import log_count, with_sign
from expgrad_jax.numerics._norms import max_norm
from expgrad_jax.regularisers.structures._layout import Layout
from expgrad_jax.regularisers.structures._singular import leading_values


class Geometry(Value, abc.ABC):
    """The base class of geometries: a mirror map and a rule for the step size.

    The mirror map ``m`` is the gradient of a potential ``φ``. A subclass defines ``m``
    in `to_dual`, and its inverse in `to_primal`. Both maps are odd, so they are defined
    only on non-negative *sizes*: absolute values of entries, norms of groups, or
    singular values. They take and return a list with one array for each leaf.

    The inverse step size is ``α = sqrt(Σ error_size²) / step_scale``, where the sum
    runs over the rounds so far.

    Every subclass is registered as a pytree, so its attributes can be traced.

    Attributes:
        separable: Whether the maps act on each size separately. A box, the simplex and
            the ℓ2 ball need this.
    """

    separable: ClassVar[bool] = True

    def check(self) -> None:
        """Raises an error if an attribute of the geometry is invalid."""

    def sized(self, dimension: int, dtype: jnp.dtype) -> Self:
        """Returns a copy with the defaults that depend on the dimension filled in."""
        return self

    @abc.abstractmethod
    def to_dual(self, sizes: Leaves) -> Leaves:
        """Applies the mirror map ``m`` to non-negative sizes."""

    @abc.abstractmethod
    def to_primal(self, sizes: Leaves) -> Leaves:
        """Applies the inverse of ``m``."""

    def mirror(self, points: Leaves, layout: Layout) -> Leaves:
        """Returns the dual of a point, by applying `to_dual` to its sizes."""
        values, rebuild = layout.split(points)
        sizes = self.to_dual([jnp.abs(value) for value in values])
        return rebuild(list(map(with_sign, sizes, values)))

    def primal_norm(self, sizes: Leaves) -> jax.Array:
        """Returns the ℓ1 norm of the primal point that has these dual sizes."""
        return total(self.to_primal(sizes))

    def shrink(self, size: jax.Array, l2: jax.Array) -> jax.Array:
        """Applies the ``l2`` penalty: solves ``u + l2·m⁻¹(u) = size`` for ``u``."""
        raise NotImplementedError(
            f"{type(self).__name__} takes no `l2`. Leave `l2` out, or define `shrink` "
            "in the geometry."
        )

    def initial_error_norm(self, leaves: Leaves, spectral: bool) -> Any:
        """Returns ``sqrt(Σ error_size²)`` before the first round."""
        return 0.0

    def error_size(self, errors: Leaves, spectral: bool) -> jax.Array | Leaves:
        """Measures the error of one round's hint, by default in the maximum norm.

        Return one number for a shared step size, or a list of arrays to give each entry
        its own.
        """
        return max_norm(leading_values(errors, spectral))

    def step_scale(self, dimension: int, radius: jax.Array) -> ArrayLike:
        """Returns the constant factor in the step size, for a ball of this radius."""
        return jnp.sqrt(jnp.log1p(radius) + log_count(dimension, radius))
