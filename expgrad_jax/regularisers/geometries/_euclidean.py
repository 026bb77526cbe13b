"""The Euclidean geometry, with AdaGrad's steps."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from expgrad_jax._trees import Leaves
from expgrad_jax.numerics._norms import power_norm
from expgrad_jax.regularisers.geometries._geometry import Geometry
from expgrad_jax.regularisers.structures._layout import Layout

ADAGRAD_FLOOR = math.sqrt(1e-6)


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

    def initial_error_norm(self, leaves: Leaves, spectral: bool) -> Any:
        if spectral:
            return ADAGRAD_FLOOR
        return [jnp.full_like(leaf, ADAGRAD_FLOOR) for leaf in leaves]

    def error_size(self, errors: Leaves, spectral: bool) -> jax.Array | Leaves:
        return power_norm(errors, 2) if spectral else errors

    def step_scale(self, dimension: int, radius: jax.Array) -> ArrayLike:
        return 1.0


@dataclasses.dataclass(frozen=True)
class Isotropic(Euclidean):
    """`Euclidean` with one ``α`` for the whole tree, as a user's prox needs."""

    def initial_error_norm(self, leaves: Leaves, spectral: bool) -> Any:
        return ADAGRAD_FLOOR

    def error_size(self, errors: Leaves, spectral: bool) -> jax.Array:
        return power_norm(errors, 2)
