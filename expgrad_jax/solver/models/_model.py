"""The quadratic model of the objective at a point.

A model is stated in scaled entries, in which the Hessian's diagonal is at most 1, and
in units of the objective's size. So nothing that uses it depends on the user's units.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from expgrad_jax.solver._problem import Function, Nonsmooth, Point
from expgrad_jax.solver.models._algebra import dot
from expgrad_jax.solver.models._hessian import Dense, Implicit


@dataclasses.dataclass(frozen=True)
class Model:
    """``gradient·s + ½·s·hessian·s + r(x + s/scale)/unit``, for a scaled step ``s``.

    Attributes:
        nonsmooth: ``r``, with a concave part replaced by its tangent.
        scale: The factor from a step in the user's units to ``s``.
        share: Each entry's curvature, over the curvature by which it is scaled. This
            is below 1 where the prox needs one scale for several entries, and where
            the curvature is close to underflow.
    """

    nonsmooth: Nonsmooth
    x: jax.Array
    gradient: jax.Array
    hessian: Dense | Implicit
    unit: jax.Array
    scale: jax.Array
    share: jax.Array

    @classmethod
    def at(
        cls,
        nonsmooth: Nonsmooth,
        point: Point,
        hessian: Dense | Implicit,
        slope: jax.Array | None = None,
    ) -> Self:
        """Scales the derivatives. ``slope`` is the objective's, where that is known."""
        x, info, fixed = point.x, jnp.finfo(point.x.dtype), jax.lax.stop_gradient
        nonsmooth = nonsmooth.convex_at(x)
        steepest = jnp.abs(point.gradient) + nonsmooth.term("l1", x)
        unit = jnp.abs(point.objective) + dot(jnp.abs(x), steepest)
        unit = fixed(jnp.where(unit < info.tiny**0.9, 1, unit))
        # Where the loss is linear, the slope alone must give an entry its scale.
        own = ((steepest if slope is None else slope) / jnp.sqrt(unit)) ** 2
        own = fixed(own + hessian.diagonal + nonsmooth.term("l2", x))
        least = jnp.min(own, where=own > 0, initial=jnp.inf)
        stand_in = jnp.where(jnp.isfinite(least), least, unit)
        metric = nonsmooth.pool(jnp.where(own > 0, own, stand_in))
        metric = jnp.clip(metric, info.tiny**0.75, info.max**0.9)
        share = jnp.where((own > 0) | (steepest > 0), own / metric, 1)
        root = jnp.sqrt(metric)
        return cls(
            nonsmooth,
            x,
            point.gradient / root / jnp.sqrt(unit),
            hessian.scaled(1 / root),
            unit,
            root / jnp.sqrt(unit),
            jnp.clip(share, info.tiny**0.75, 1),
        )

    @property
    def metric(self) -> jax.Array:
        """The curvature, in the user's units, that is 1 for a scaled entry."""
        return (self.scale * jnp.sqrt(self.unit)) ** 2

    @property
    def energies(self) -> jax.Array:
        """Twice what the model's diagonal would lose if each entry were set to 0."""
        return self.share * (self.x * self.scale) ** 2

    def prox_point(self, offset: jax.Array, length: Any = 1.0) -> jax.Array:
        """Returns the prox, for a step size ``length``, at a scaled offset from x."""
        return self.nonsmooth.prox(self.x + offset / self.scale, self.metric / length)

    def prox_step(self, offset: jax.Array, length: Any = 1.0) -> jax.Array:
        """Returns the scaled step to `prox_point`."""
        return (self.prox_point(offset, length) - self.x) * self.scale

    def prox_jacobian(self, offset: jax.Array) -> Function:
        """Returns the derivative of `prox_step`, a symmetric map between 0 and I."""
        return jax.linearize(self.prox_step, offset)[1]


class Proposal(NamedTuple):
    """The approximate minimiser of a damped model."""

    end: jax.Array  # The minimiser, in the user's units.
    slope: jax.Array  # A subgradient of the penalty and the linearised loss, likewise.
    predicted: jax.Array  # The model's decrease, in the model's unit.
    hidden: jax.Array  # A bound on the further decrease that damping and errors hide.
    is_usable: jax.Array  # Whether the line search should try it.
    longer: jax.Array  # The inverse of the next damping, if the whole step succeeds.
    shorter: Function  # Returns that inverse otherwise, given a factor to cut it by.
    products: jax.Array  # The Hessian-vector products that it took.
