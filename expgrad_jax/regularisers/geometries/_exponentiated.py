"""The geometries whose steps are additive near 0, and multiplicative beyond."""

import abc
import dataclasses
import math
from typing import Any, Self

import jax
import jax.numpy as jnp

from expgrad_jax import _checks
from expgrad_jax._trees import Leaves, total
from expgrad_jax.numerics._elementary import as_count, clip, fast_expm1
from expgrad_jax.regularisers.geometries._geometry import Geometry


@dataclasses.dataclass(frozen=True)
class Exponentiated(Geometry):
    """The base class of geometries whose inverse mirror map grows exponentially.

    The inverse map is ``m⁻¹(u) = β·grow(u)``. A subclass defines ``grow``, which must
    have slope 1 at 0, and its inverse ``grow_inverse``.

    Attributes:
        beta: The scale ``β``. Steps are additive on smaller entries, and multiplicative
            on larger ones. The default is 1 over the number of entries.
    """

    beta: Any = None

    @staticmethod
    @abc.abstractmethod
    def grow(u: jax.Array, /) -> jax.Array:
        """The inverse mirror map at ``β = 1``."""

    @staticmethod
    @abc.abstractmethod
    def grow_inverse(x: jax.Array, /) -> jax.Array:
        """The mirror map at ``β = 1``."""

    def check(self) -> None:
        if self.beta is not None:
            _checks.check_scalar("beta", self.beta, positive=True)

    def sized(self, dimension: int, dtype: jnp.dtype) -> Self:
        beta = 1 / as_count(dimension, dtype) if self.beta is None else self.beta
        return dataclasses.replace(self, beta=jnp.asarray(beta, dtype))

    def to_dual(self, sizes: Leaves) -> Leaves:
        return [self.grow_inverse(size / self.beta) for size in sizes]

    def to_primal(self, sizes: Leaves) -> Leaves:
        return [self.beta * self.grow(size) for size in sizes]

    @jax.jit  # So that leaves of one shape are traced once.
    def shrink(self, size: jax.Array, l2: jax.Array) -> jax.Array:
        # This equals the paper's solution by Lambert W, but solving for the dual size
        # directly avoids overflow and cancellation.
        info = jnp.finfo(size.dtype)
        weight = jnp.minimum(l2 * self.beta, info.max**0.75)
        u, steps = self._first_guess(size, jnp.maximum(weight, info.tiny))
        u = jax.lax.stop_gradient(u)

        def with_slope(u: jax.Array) -> tuple[jax.Array, jax.Array]:
            return jax.jvp(self.grow, (u,), (jnp.ones_like(u),))

        for _ in range(steps + (info.bits > 32)):  # Halley's method triples the digits.
            finite = clip(u, None, math.log(info.max) - 8)
            (value, first), (_, second) = jax.jvp(
                with_slope, (finite,), (jnp.ones_like(u),)
            )
            residual, slope = u - size + weight * value, 1 + weight * first
            u -= residual / (slope - residual * (0.5 * weight * second / slope))
        return u

    def _first_guess(self, size: jax.Array, weight: jax.Array) -> tuple[jax.Array, int]:
        """Returns a rough root, and how many Halley steps float32 needs after it."""
        # The linear term dominates below `knee`, and the exponential term above it.
        knee = jnp.maximum(-jnp.log(weight), 0)
        beyond = jnp.maximum(size - knee, jnp.minimum(size, 1))
        return jnp.minimum(size / (1 + weight), self.grow_inverse(beyond / weight)), 2


@dataclasses.dataclass(frozen=True)
class Entropic(Exponentiated):
    """The paper's geometry, ``m(x) = sgn(x)·ln(1 + |x|/β)``."""

    grow = staticmethod(fast_expm1)
    grow_inverse = staticmethod(jnp.log1p)

    def primal_norm(self, sizes: Leaves) -> jax.Array:
        # Unlike `fast_expm1`, the built-in one fuses into the sum.
        return self.beta * total([jnp.expm1(size) for size in sizes])

    def _first_guess(self, size: jax.Array, weight: jax.Array) -> tuple[jax.Array, int]:
        # The root is ln W(exp(a)) - ln(weight). A cubic and a ratio, fitted to
        # W(exp(a)) on either side of 0, give that to about 0.02.
        log_weight = jnp.log(weight)
        a = size + (weight + log_weight)
        log_w = jnp.where(
            a < 0,
            a - 0.00583 * clip(a + 4.6, 0, None) ** 3,
            jnp.log(a - 4.18 + 36.05 / (a + 7.6)),
        )
        linear = size * (1 / (1 + weight))
        return clip(log_w - log_weight, linear * (1 - linear / 2), linear), 1


@dataclasses.dataclass(frozen=True)
class Hyperbolic(Exponentiated):
    """The geometry of Ghai, Hazan and Singer (2020), ``m(x) = asinh(x/β)``."""

    grow = staticmethod(jnp.sinh)
    grow_inverse = staticmethod(jnp.arcsinh)
