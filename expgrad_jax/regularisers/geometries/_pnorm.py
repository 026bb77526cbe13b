"""The geometry of the p-norm algorithm."""

import dataclasses
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from expgrad_jax._trees import Leaves
from expgrad_jax.numerics._elementary import log_count
from expgrad_jax.numerics._norms import power_norm
from expgrad_jax.regularisers.geometries._geometry import Geometry
from expgrad_jax.regularisers.structures._singular import leading_values


@dataclasses.dataclass(frozen=True)
class PNorm(Geometry):
    """``φ = ½‖x‖ₚ²``, whose dual exponent is ``q = max(2·ln d, 2)``."""

    separable: ClassVar[bool] = False
    q: Any = None

    def sized(self, dimension: int, dtype: jnp.dtype) -> Self:
        two = jnp.asarray(2, dtype)
        return self._with(q=jnp.maximum(2 * log_count(dimension, two), two))

    def to_dual(self, sizes: Leaves) -> Leaves:
        return _half_square_gradient(sizes, self.q / (self.q - 1))

    def to_primal(self, sizes: Leaves) -> Leaves:
        return _half_square_gradient(sizes, self.q)

    def error_size(self, errors: Leaves, spectral: bool) -> jax.Array:
        return power_norm(leading_values(errors, spectral), self.q)

    def step_scale(self, dimension: int, radius: jax.Array) -> ArrayLike:
        # The potential is 1/(q - 1)-strongly convex, and at most radius²/2.
        return radius / jnp.sqrt(self.q - 1)


def _half_square_gradient(sizes: Leaves, power: jax.Array) -> Leaves:
    norm = power_norm(sizes, power)
    unit = jnp.where(norm == 0, 1, norm)
    return [norm * _power(size / unit, power - 1) for size in sizes]


def _power(base: jax.Array, exponent: jax.Array) -> jax.Array:
    """``base**exponent``, with a finite slope at 0 also for an exponent below 1."""
    zero = base == 0
    linear = jnp.where(exponent == 1, base, 0)
    return jnp.where(zero, linear, jnp.where(zero, 1, base) ** exponent)
