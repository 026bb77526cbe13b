"""Geometries: each is a pair of mirror maps and a rule for the step size."""

import abc
import dataclasses
import math
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from expgrad_jax import _checks
from expgrad_jax._trees import Leaves, largest, total
from expgrad_jax.kernels._elementary import clip, fast_expm1
from expgrad_jax.kernels._norms import max_norm, power_norm
from expgrad_jax.kernels._spectral import dimension, leading_values

ADAGRAD_FLOOR = math.sqrt(1e-6)


class Geometry(abc.ABC):
    """The mirror map ``m`` of a potential ``φ``, and the rule for the weight ``α``.

    ``α = sqrt(Σ error_size²) / step_scale``. The maps are odd, so they are stated
    for sizes, which are non-negative: absolute entries, or singular values.
    Every subclass is a pytree of its attributes, so that they may be traced.
    """

    def __init_subclass__(cls) -> None:
        # Under `register_dataclass`, classes with as many fields have equal structures,
        # and on a hash collision `jit` runs one geometry in place of another.
        def flatten(geometry: Geometry) -> tuple[Any, Any]:
            return tuple(vars(geometry).values()), (cls, tuple(vars(geometry)))

        def unflatten(static: Any, values: Any) -> Geometry:
            geometry = object.__new__(cls)
            vars(geometry).update(zip(static[1], values, strict=True))
            return geometry

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)

    def check(self) -> None:  # noqa: B027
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
        return jnp.sqrt(jnp.log1p(radius) + math.log(dimension))


@dataclasses.dataclass(frozen=True)
class Exponentiated(Geometry):
    """A geometry with ``m⁻¹(u) = β·grow(u)``, where ``grow`` is exponential.

    A subclass gives ``grow``, which has slope 1 at 0, and its inverse.

    Attributes:
        beta: The size below which steps are additive. By default ``1/d``.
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
        beta = 1 / dimension if self.beta is None else self.beta
        return dataclasses.replace(self, beta=jnp.asarray(beta, dtype))

    def to_dual(self, sizes: Leaves) -> Leaves:
        return [self.grow_inverse(size / self.beta) for size in sizes]

    def to_primal(self, sizes: Leaves) -> Leaves:
        return [self.beta * self.grow(size) for size in sizes]

    @jax.jit  # So that leaves of one shape are traced once.
    def shrink(self, size: jax.Array, l2: jax.Array) -> jax.Array:
        # The paper's Lambert W solution, without its overflow and cancellation.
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
        """Returns a rough root, and the steps that float32 needs from there."""
        # The linear term rules below the knee, and the exponential one above it.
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


@dataclasses.dataclass(frozen=True)
class Euclidean(Geometry):
    """``m(x) = x``, with AdaGrad's ``α = sqrt(1e-6 + Σ e²)`` for each entry.

    In spectral mode there is one ``α``, from Frobenius norms.
    """

    def to_dual(self, sizes: Leaves) -> Leaves:
        return sizes

    def to_primal(self, sizes: Leaves) -> Leaves:
        return sizes

    def shrink(self, size: jax.Array, l2: jax.Array) -> jax.Array:
        return size / (1 + l2)

    def initial_error_norm(self, leaves: Leaves, spectral: bool) -> Any:
        if spectral:
            return ADAGRAD_FLOOR
        return [jnp.full_like(leaf, ADAGRAD_FLOOR) for leaf in leaves]

    def error_size(self, errors: Leaves, spectral: bool) -> jax.Array | Leaves:
        return power_norm(errors, 2) if spectral else errors

    def step_scale(self, dimension: int, radius: jax.Array) -> ArrayLike:
        return 1.0


@dataclasses.dataclass(frozen=True)
class PNorm(Geometry):
    """``φ = ½‖x‖ₚ²``, whose dual exponent is ``q = max(2·ln d, 2)``."""

    def to_dual(self, sizes: Leaves) -> Leaves:
        q = self._dual_exponent(dimension(sizes, False))
        return self._half_square_gradient(sizes, q / (q - 1))

    def to_primal(self, sizes: Leaves) -> Leaves:
        q = self._dual_exponent(dimension(sizes, False))
        return self._half_square_gradient(sizes, q)

    def error_size(self, errors: Leaves, spectral: bool) -> jax.Array:
        q = self._dual_exponent(dimension(errors, spectral))
        return power_norm(leading_values(errors, spectral), q)

    def step_scale(self, dimension: int, radius: jax.Array) -> ArrayLike:
        # The potential is 1/(q - 1)-strongly convex, and at most radius²/2.
        return radius / math.sqrt(self._dual_exponent(dimension) - 1)

    @staticmethod
    def _dual_exponent(dimension: int) -> float:
        return max(2 * math.log(dimension), 2.0)

    @staticmethod
    def _half_square_gradient(sizes: Leaves, power: float) -> Leaves:
        norm = power_norm(sizes, power)
        unit = jnp.where(norm == 0, 1, norm)
        return [norm * (size / unit) ** (power - 1) for size in sizes]


@dataclasses.dataclass(frozen=True)
class SignedSimplex(Geometry):
    """EG±: ``x = w⁺ - w⁻`` with ``w± ∝ exp(±z)``, and all weights sum to ``radius``.

    Hence ``x = radius·sinh(z) / Σ cosh(z)``.
    """

    radius: Any

    def sized(self, dimension: int, dtype: jnp.dtype) -> Self:
        return dataclasses.replace(self, radius=jnp.asarray(self.radius, dtype))

    def to_dual(self, sizes: Leaves) -> Leaves:
        # The ball's surface is infinitely far in the dual, so start just inside it.
        tiny = jnp.finfo(self.radius.dtype).tiny
        unit = jnp.maximum(jnp.maximum(self.radius, total(sizes) / 0.9999), tiny)
        shares = [size / unit for size in sizes]

        def newton(_: int, floor: jax.Array) -> jax.Array:
            """Solves ``Σ (w⁺ + w⁻) = 1`` for ``floor = 1 / Σ cosh(z)``."""
            pairs = [jnp.hypot(share, floor) for share in shares]
            return floor - (total(pairs) - 1) / total([floor / p for p in pairs])

        start = jnp.full_like(unit, 1 / dimension(sizes, False))
        floor = jax.lax.fori_loop(0, 30, newton, start)
        return [jnp.arcsinh(share / floor) for share in shares]

    def to_primal(self, sizes: Leaves) -> Leaves:
        top = jax.lax.stop_gradient(largest(sizes))
        pairs = [(jnp.exp(size - top), jnp.expm1(-2 * size)) for size in sizes]
        mass = total([plus * (2 + ratio) for plus, ratio in pairs])
        return [self.radius * (plus * -ratio / mass) for plus, ratio in pairs]

    def step_scale(self, dimension: int, radius: jax.Array) -> ArrayLike:
        return math.sqrt(math.log(2 * dimension))
