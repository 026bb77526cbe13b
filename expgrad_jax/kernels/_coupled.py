"""The geometries of `pnorm` and `eg_pm`, whose mirror maps couple the entries."""

import dataclasses
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from expgrad_jax._trees import Leaves, largest, total
from expgrad_jax.kernels._geometry import Geometry
from expgrad_jax.numerics._elementary import log_count, raised
from expgrad_jax.numerics._norms import power_norm
from expgrad_jax.regularisers.structures._layout import measuring_layout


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
        return power_norm(measuring_layout(errors, spectral).leading(errors), self.q)

    def step_scale(self, dimension: int, radius: jax.Array) -> ArrayLike:
        # The potential is 1/(q - 1)-strongly convex, and at most radius²/2.
        return radius / jnp.sqrt(self.q - 1)


def _half_square_gradient(sizes: Leaves, power: jax.Array) -> Leaves:
    norm = power_norm(sizes, power)
    unit = jnp.where(norm == 0, 1, norm)
    return [norm * raised(size / unit, power - 1) for size in sizes]


@dataclasses.dataclass(frozen=True)
class SignedSimplex(Geometry):
    """EG±: ``x = w⁺ - w⁻`` with ``w± ∝ exp(±z)``, and all weights sum to ``radius``.

    Hence ``x = radius·sinh(z) / Σ cosh(z)``.
    """

    separable: ClassVar[bool] = False
    radius: Any
    dimension: Any = None

    def sized(self, dimension: int, dtype: jnp.dtype) -> Self:
        return self._with(
            radius=jnp.asarray(self.radius, dtype),
            dimension=jnp.asarray(dimension, dtype),
        )

    def _padding(self, sizes: Leaves) -> jax.Array:
        """Counts the zeros that pad the arrays when the group labels are traced."""
        return sum(size.size for size in sizes) - self.dimension

    def to_dual(self, sizes: Leaves) -> Leaves:
        # The ball's surface is infinitely far in the dual, so start just inside it.
        tiny = jnp.finfo(self.radius.dtype).tiny
        unit = jnp.maximum(jnp.maximum(self.radius, total(sizes) / 0.9999), tiny)
        shares = [size / unit for size in sizes]

        def newton(_: int, floor: jax.Array) -> jax.Array:
            """Solves ``Σ (w⁺ + w⁻) = 1`` for ``floor = 1 / Σ cosh(z)``."""
            pairs = [jnp.hypot(share, floor) for share in shares]
            mass = total(pairs) - self._padding(sizes) * floor
            slope = total([floor / pair for pair in pairs]) - self._padding(sizes)
            return floor - (mass - 1) / slope

        floor = jax.lax.fori_loop(0, 30, newton, (0 * unit + 1) / self.dimension)
        return [jnp.arcsinh(share / floor) for share in shares]

    def to_primal(self, sizes: Leaves) -> Leaves:
        top = jax.lax.stop_gradient(largest(sizes))
        pairs = [(jnp.exp(size - top), jnp.expm1(-2 * size)) for size in sizes]
        mass = total([plus * (2 + ratio) for plus, ratio in pairs])
        mass -= self._padding(sizes) * 2 * jnp.exp(-top)
        return [self.radius * (plus * -ratio / mass) for plus, ratio in pairs]

    def step_scale(self, dimension: int, radius: jax.Array) -> ArrayLike:
        return jnp.sqrt(log_count(2 * dimension, radius))
