"""The sphere: an ℓ2 norm that is exactly a given radius."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from expgrad_jax import _checks
from expgrad_jax._trees import PyTree, like
from expgrad_jax.regularisers._penalty import Penalty
from expgrad_jax.regularisers._slices import Axes, as_axes, sums


def sphere(
    radius: ArrayLike = 1.0, axis: int | tuple[int, ...] | None = None
) -> Penalty:
    """The constraint ``‖x‖₂ = radius``, by default on all leaves together.

    The sphere is not convex, so `proximal` finds a stationary point on it.

    Args:
        radius: The norm.
        axis: The axis or axes that the norm runs over, as in `l2_ball`. So ``axis=1``
            gives each row of a matrix that norm.

    Examples:
        >>> x = eg.penalties.sphere(10.0).prox(jnp.array([3.0, -4.0]), 1.0)
        >>> print(jnp.array_str(x, precision=2))
        [ 6. -8.]
    """
    _checks.check_scalar("radius", radius, positive=True)
    return _Sphere(radius, as_axes(axis))


@dataclasses.dataclass(frozen=True)
class _Sphere(Penalty):
    _static: ClassVar[tuple[str, ...]] = ("axis",)
    radius: Any
    axis: Axes

    @property
    def _by_leaf(self) -> bool:  # type: ignore[override]
        return self.axis is not None

    def value(self, x: PyTree, /) -> float:
        return 0.0

    def prox(self, x: PyTree, step: jax.Array, /) -> PyTree:
        leaves = jax.tree.leaves(x)
        # All points of the sphere are equally near to 0, so take one of them.
        rows = zip(leaves, sums([abs(leaf) for leaf in leaves], self.axis), strict=True)
        scaled = [
            jnp.where(unit == 0, 1, y / jnp.where(unit == 0, 1, unit))
            for y, unit in rows
        ]
        radius = jnp.asarray(self.radius, scaled[0].dtype)
        rows = zip(scaled, sums([y * y for y in scaled], self.axis), strict=True)
        return like(x, [y * (radius / jnp.sqrt(square)) for y, square in rows])
