"""The geometries: each is a mirror map together with a rule for the step size."""

import abc
import dataclasses
import math
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from expgrad_jax import _checks
from expgrad_jax._trees import Leaves, total
from expgrad_jax._value import Value
from expgrad_jax.kernels._entropy import dual_size, primal_size
from expgrad_jax.kernels._lambert import lambert_step
from expgrad_jax.numerics._elementary import (
    as_count,
    clip,
    fast_expm1,
    log_count,
    with_sign,
)
from expgrad_jax.numerics._norms import max_norm, power_norm
from expgrad_jax.regularisers.structures._layout import Layout, measuring_layout

ADAGRAD_FLOOR = math.sqrt(1e-6)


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

    def initial_error_norm(self, leaves: Leaves, spectral: Any) -> Any:
        """Returns ``sqrt(Σ error_size²)`` before the first round."""
        return 0.0

    def error_size(self, errors: Leaves, spectral: Any) -> jax.Array | Leaves:
        """Measures the error of one round's hint, by default in the maximum norm.

        Return one number for a shared step size, or a list of arrays to give each entry
        its own. ``spectral`` is true if any leaf has that option.
        """
        layout = measuring_layout(errors, spectral)
        return max_norm(layout.leading(errors, largest_only=True))

    def step_scale(self, dimension: int, radius: jax.Array) -> ArrayLike:
        """Returns the constant factor in the step size, for a ball of this radius."""
        return jnp.sqrt(jnp.log1p(radius) + log_count(dimension, radius))


@dataclasses.dataclass(frozen=True)
class Euclidean(Geometry):
    """The Euclidean geometry, ``m(x) = x``, with AdaGrad's step sizes.

    Each entry or group has its own inverse step size ``α = sqrt(1e-6 + Σ e²)``. With
    ``spectral=True`` there is a single ``α``, computed from Frobenius norms.
    """

    def to_dual(self, sizes: Leaves) -> Leaves:
        return sizes

    def to_primal(self, sizes: Leaves) -> Leaves:
        return sizes

    def mirror(self, points: Leaves, layout: Layout) -> Leaves:
        return points

    def shrink(self, size: jax.Array, l2: jax.Array) -> jax.Array:
        return size / (1 + l2)

    def initial_error_norm(self, leaves: Leaves, spectral: Any) -> Any:
        if spectral:
            return ADAGRAD_FLOOR
        return [jnp.full_like(leaf, ADAGRAD_FLOOR) for leaf in leaves]

    def error_size(self, errors: Leaves, spectral: Any) -> jax.Array | Leaves:
        return power_norm(errors, 2) if spectral else errors

    def step_scale(self, dimension: int, radius: jax.Array) -> ArrayLike:
        return 1.0


@dataclasses.dataclass(frozen=True)
class Isotropic(Euclidean):
    """`Euclidean` with one ``α`` for the whole tree, as a user's prox needs."""

    def initial_error_norm(self, leaves: Leaves, spectral: Any) -> Any:
        return ADAGRAD_FLOOR

    def error_size(self, errors: Leaves, spectral: Any) -> jax.Array:
        return power_norm(errors, 2)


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
        return lambert_step(size, l2 * self.beta, self.grow, self._first_guess)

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

    def to_dual(self, sizes: Leaves) -> Leaves:
        return [dual_size(size, self.beta) for size in sizes]

    def to_primal(self, sizes: Leaves) -> Leaves:
        return [primal_size(size, self.beta) for size in sizes]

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
