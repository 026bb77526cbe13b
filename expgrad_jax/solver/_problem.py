"""A composite problem as a function of one vector."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from expgrad_jax._trees import Leaves
from expgrad_jax.geometries._euclidean import Euclidean
from expgrad_jax.numerics._sharding import placed_like, whole
from expgrad_jax.penalties._elastic_net import Terms
from expgrad_jax.penalties._regulariser import Regulariser
from expgrad_jax.solver.programs import _restrict, _rules
from expgrad_jax.solver.programs._products import Factored
from expgrad_jax.solver.programs._program import Program

Function = Callable[[jax.Array], jax.Array]
ABSENT = {"l1": 0.0, "l2": 0.0, "lower": -np.inf, "upper": np.inf}
FEW_ENTRIES = 256  # Up to here, forming and factoring the whole Hessian is cheap.


class Point(NamedTuple):
    """A vector, with the loss, its gradient and the penalty there."""

    x: jax.Array
    loss: jax.Array
    gradient: jax.Array
    penalty: jax.Array

    @property
    def objective(self) -> jax.Array:
        """The loss and the penalty."""
        return self.loss + self.penalty

    @property
    def finite(self) -> jax.Array:
        """Whether the point lies in the loss's domain."""
        return jnp.isfinite(self.objective) & jnp.isfinite(self.gradient).all()


@dataclasses.dataclass(frozen=True)
class Rough:
    """The part of the objective that is not smooth, for leaves of given shapes."""

    regulariser: Regulariser
    shapes: list[tuple[int, ...]]

    @property
    def offsets(self) -> list[int]:
        """Where each leaf starts in the vector, and where the last one ends."""
        return np.cumsum([0, *map(math.prod, self.shapes)]).tolist()

    def split(self, x: jax.Array) -> Leaves:
        """Undoes `join`."""
        rows = zip(self.offsets, self.offsets[1:], self.shapes, strict=False)
        return [x[start:end].reshape(shape) for start, end, shape in rows]

    def value(self, x: jax.Array) -> jax.Array:
        """Returns the penalty."""
        return self.regulariser.value(self.split(x)).astype(x.dtype)

    def convex_at(self, x: jax.Array) -> Self:
        """Replaces a concave part by its tangent."""
        slopes = self.regulariser.slopes(self.split(x))
        return type(self)(self.regulariser.linearised(slopes), self.shapes)

    def project(self, x: jax.Array) -> jax.Array:
        """Returns the nearest feasible point."""
        constraints = self.regulariser.constraints()
        return join(constraints.prox(Euclidean(), self.split(x)).primal)

    def pool(self, metric: jax.Array) -> jax.Array:
        """Raises the weights of entries that must share one in `prox`."""
        return join(self.regulariser.pool(self.split(metric)))

    def prox(self, z: jax.Array, metric: jax.Array) -> jax.Array:
        """Minimises ``r(y) + ½·Σ metric·(y - z)²``, for a pooled metric."""
        return join(self.regulariser.weighted_prox(self.split(z), self.split(metric)))

    def by_entry(self, name: str, absent: float, x: jax.Array) -> jax.Array:
        """Returns a field of `Terms` as a vector like ``x``."""
        return join(self.regulariser.by_entry(name, absent, self.split(x)))

    def terms(self, x: jax.Array) -> Terms:
        """Returns the weights and the bounds as vectors like ``x``."""
        return Terms(**{name: self.by_entry(name, v, x) for name, v in ABSENT.items()})


def join(leaves: Leaves) -> jax.Array:
    """Concatenates the leaves."""
    return jnp.concatenate([leaf.ravel() for leaf in leaves])


@dataclasses.dataclass(frozen=True)
class Problem:
    """``factored + regulariser``, for parameters like the leaves of ``start``.

    The vector has the working dtype, and every device holds all of it.
    """

    factored: Factored
    regulariser: Regulariser
    start: Leaves
    dtype: jnp.dtype

    @property
    def program(self) -> Program:
        """The loss as it was traced."""
        return self.factored.program

    @property
    def needs_orthants(self) -> bool:
        """Whether its Hessian is dear, and its penalty allows steps within orthants."""
        is_dear = self.rough.offsets[-1] > FEW_ENTRIES or self.factored.is_sparse
        return self.regulariser.is_cheap and is_dear

    @property
    def rough(self) -> Rough:
        """The part that is not smooth."""
        return Rough(self.regulariser, [leaf.shape for leaf in self.start])

    @property
    def eps(self) -> float:
        """The coarsest rounding among the parameters and the loss."""
        arrays: list[Any] = [*self.start, *self.program.types]
        return max(float(jnp.finfo(array.dtype).eps) for array in arrays)

    @functools.cached_property
    def has_second_derivative(self) -> bool:
        """Whether JAX can differentiate the loss's gradient."""
        x = self.vector(self.start)
        try:
            jax.eval_shape(lambda x: jax.jvp(jax.grad(self.loss), (x,), (x,)), x)
        except _rules.NOT_DIFFERENTIABLE:
            return False
        return True

    @functools.cached_property
    def has_prox_derivative(self) -> bool:
        """Whether JAX can differentiate the penalty's prox."""
        if not self.regulariser.is_custom:
            return True
        x = self.vector(self.start)
        try:
            jax.eval_shape(
                lambda x: jax.linearize(lambda z: self.rough.prox(z, x), x)[0], x
            )
        except _rules.NOT_DIFFERENTIABLE:
            return False
        return True

    def vector(self, leaves: Leaves) -> jax.Array:
        """Undoes `leaves`."""
        return join([whole(leaf).astype(self.dtype) for leaf in leaves])

    def leaves(self, x: jax.Array) -> Leaves:
        """Returns leaves with the shapes, dtypes and shardings of the start's."""
        rows = zip(self.rough.split(x), self.start, strict=True)
        return [placed_like(leaf.astype(like.dtype), like) for leaf, like in rows]

    def loss(self, x: jax.Array) -> jax.Array:
        """Returns the smooth part."""
        return jnp.asarray(self.factored(self.leaves(x)), self.dtype)

    def at(self, x: jax.Array) -> Point:
        """Evaluates the problem."""
        if self.program.is_smooth:
            return Point(x, *jax.value_and_grad(self.loss)(x), self.rough.value(x))
        # Where 0 is optimal, a gradient taken a hair beside it leads as far back.
        lower = self.rough.by_entry("lower", -jnp.inf, x)
        upper = self.rough.by_entry("upper", jnp.inf, x)
        x = jnp.where((jnp.abs(x) < 4 * _hair(x)) & (lower <= 0) & (upper >= 0), 0, x)
        return Point(x, self.loss(x), self.gradient_off_zero(x), self.rough.value(x))

    def gradient_off_zero(self, x: jax.Array) -> jax.Array:
        """Returns the gradient, with each 0 of ``x`` raised by a hair.

        A smooth loss may be written with kinks that cancel, as ``max(z, 0)`` and
        ``|z|`` do in the cross-entropy. Exactly on them, autodiff is wrong.
        """
        hairs = 1.5 + jnp.sin(jnp.arange(x.size, dtype=x.dtype))  # No two cancel.
        hairs *= _hair(x)
        hairs = jnp.where(self.rough.by_entry("upper", jnp.inf, x) > 0, hairs, -hairs)
        return jax.grad(self.loss)(jnp.where(x == 0, hairs, x))

    def loss_on(self, entries: jax.Array) -> Function:
        """Returns the loss as a function of some entries, with the others at 0."""

        def loss(values: jax.Array) -> jax.Array:
            is_split = any(any(jax.typeof(leaf).sharding.spec) for leaf in self.start)
            if is_split or not self.program.code.is_understood:
                zeros = jnp.zeros(self.rough.offsets[-1], self.dtype)
                return self.loss(zeros.at[entries].set(values))
            leaves = [
                _restrict.few_of(
                    like.shape, entries - offset, values.astype(like.dtype)
                )
                for like, offset in zip(self.start, self.rough.offsets, strict=False)
            ]
            return jnp.asarray(self.program.run(_restrict.run, leaves), self.dtype)

        return loss


def _hair(x: jax.Array) -> float:
    """Returns a size that no solution has, but whose square is still a number."""
    return float(jnp.finfo(x.dtype).tiny) ** 0.4
