"""A composite problem as a function of one vector."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from expgrad_jax._trees import Leaves, PyTree
from expgrad_jax.kernels._geometry import Euclidean
from expgrad_jax.numerics._sharding import placed_like, whole
from expgrad_jax.optimizers._euclidean import euclidean_prox, shared_steps
from expgrad_jax.regularisers._regulariser import Regulariser
from expgrad_jax.solver.programs._products import Factored
from expgrad_jax.solver.programs._rules import NOT_DIFFERENTIABLE

Function = Callable[[jax.Array], jax.Array]
ABSENT = {"l1": 0.0, "l2": 0.0, "lower": -np.inf, "upper": np.inf}


class Point(NamedTuple):
    """A vector, with the loss, its gradient and the penalty there."""

    x: jax.Array
    loss: jax.Array
    gradient: jax.Array
    penalty: jax.Array

    @property
    def objective(self) -> jax.Array:
        """The sum of the loss and the penalty."""
        return self.loss + self.penalty

    @property
    def magnitude(self) -> jax.Array:
        """The size of the objective before its two terms cancel."""
        return jnp.abs(self.loss) + jnp.abs(self.penalty)

    @property
    def finite(self) -> jax.Array:
        """Whether the point lies in the loss's domain."""
        return jnp.isfinite(self.objective) & jnp.isfinite(self.gradient).all()


@dataclasses.dataclass(frozen=True)
class Nonsmooth:
    """The penalty and the constraints, on a vector that joins leaves of ``shapes``."""

    regulariser: Regulariser
    shapes: list[tuple[int, ...]]

    def split(self, x: jax.Array) -> Leaves:
        """Undoes `join`."""
        ends = np.cumsum([0, *map(math.prod, self.shapes)]).tolist()
        rows = zip(ends, ends[1:], self.shapes, strict=False)
        return [x[start:end].reshape(shape) for start, end, shape in rows]

    def value(self, x: jax.Array) -> jax.Array:
        """Returns the penalty."""
        return self.regulariser.value(self.split(x)).astype(x.dtype)

    def convex_at(self, x: jax.Array) -> Self:
        """Replaces a concave part by its tangent at ``x``."""
        slopes = self.regulariser.slopes(self.split(x))
        return type(self)(self.regulariser.linearised(slopes), self.shapes)

    def project(self, x: jax.Array) -> jax.Array:
        """Returns the nearest feasible point."""
        return join(self.regulariser.project(Euclidean(), self.split(x)))

    def pool(self, metric: jax.Array) -> jax.Array:
        """Gives the entries that must share a weight in `prox` their largest one."""
        return 1 / join(shared_steps(self.regulariser, self.split(1 / metric)))

    def prox(self, z: jax.Array, metric: jax.Array) -> jax.Array:
        """Minimises ``r(y) + ½·Σ metric·(y - z)²``, for a pooled metric."""
        steps = self.split(1 / metric)
        return join(euclidean_prox(self.regulariser, self.split(z), steps))

    def term(self, name: str, x: jax.Array) -> jax.Array:
        """Returns ``l1``, ``l2``, ``lower`` or ``upper`` as a vector like ``x``."""
        nets, parts = self.regulariser.nets, []
        for k, leaf in enumerate(self.split(x)):
            if (own := getattr(nets[k], name)) is None:
                parts.append(jnp.full_like(leaf, ABSENT[name]))
            else:
                parts.append(self.regulariser.layout.structures[k].repeat(own, leaf))
        return join(parts)


def join(leaves: Leaves) -> jax.Array:
    """Concatenates the leaves."""
    return jnp.concatenate([leaf.ravel() for leaf in leaves])


@dataclasses.dataclass(frozen=True)
class Problem:
    """``factored + regulariser``, for parameters like the leaves of ``start``.

    The vector has the working dtype, and every device holds all of it. ``eps`` is the
    coarsest relative rounding among the parameters and the loss.
    """

    factored: Factored
    regulariser: Regulariser
    start: Leaves
    dtype: jnp.dtype
    eps: float

    @property
    def size(self) -> int:
        """The number of entries."""
        return sum(leaf.size for leaf in self.start)

    @property
    def is_smooth(self) -> bool:
        """Whether the loss is known to have no kink."""
        return self.factored.program.is_smooth

    @property
    def is_separable(self) -> bool:
        """Whether the penalty and the constraints act on each entry alone."""
        return self.regulariser.is_plain and self.regulariser.layout.entrywise

    @property
    def nonsmooth(self) -> Nonsmooth:
        """The penalty and the constraints."""
        return Nonsmooth(self.regulariser, [leaf.shape for leaf in self.start])

    @functools.cached_property
    def has_second_derivative(self) -> bool:
        """Whether JAX can differentiate the loss's gradient."""
        return self._can_trace(lambda x: jax.jvp(jax.grad(self.loss), (x,), (x,)))

    @functools.cached_property
    def has_prox_derivative(self) -> bool:
        """Whether JAX can differentiate the penalty's prox."""
        return not self.regulariser.is_custom or self._can_trace(
            lambda x: jax.linearize(lambda z: self.nonsmooth.prox(z, x), x)[0]
        )

    def _can_trace(self, function: Callable[[jax.Array], Any]) -> bool:
        try:
            jax.eval_shape(function, self.vector(self.start))
        except NOT_DIFFERENTIABLE:
            return False
        return True

    def vector(self, tree: PyTree) -> jax.Array:
        """Undoes `leaves` or `params`."""
        return join([whole(leaf).astype(self.dtype) for leaf in jax.tree.leaves(tree)])

    def leaves(self, x: jax.Array) -> Leaves:
        """Returns leaves with the shapes, dtypes and shardings of the start's."""
        rows = zip(self.nonsmooth.split(x), self.start, strict=True)
        return [placed_like(leaf.astype(like.dtype), like) for leaf, like in rows]

    def params(self, x: jax.Array) -> PyTree:
        """Arranges the `leaves` in the user's tree."""
        return self.regulariser.layout.tree.unflatten(self.leaves(x))

    def loss(self, x: jax.Array) -> jax.Array:
        """Returns the loss, without the penalty."""
        return jnp.asarray(self.factored(self.leaves(x)), self.dtype)

    def at(self, x: jax.Array) -> Point:
        """Evaluates the loss, its gradient and the penalty."""
        if self.is_smooth:
            return Point(x, *jax.value_and_grad(self.loss)(x), self.nonsmooth.value(x))
        # Where 0 is optimal, a step from `beside_zero` misses 0 by about the offset.
        lower, upper = (self.nonsmooth.term(name, x) for name in ("lower", "upper"))
        x = jnp.where((jnp.abs(x) < 4 * _offset(x)) & (lower <= 0) & (upper >= 0), 0, x)
        gradient = jax.grad(self.loss)(self.beside_zero(x))
        return Point(x, self.loss(x), gradient, self.nonsmooth.value(x))

    def beside_zero(self, x: jax.Array) -> jax.Array:
        """Returns the point at which to take the gradient for ``x``.

        A smooth loss may be written with kinks that cancel, as ``max(z, 0)`` and
        ``|z|`` do in the cross-entropy. Exactly on them, autodiff gives a wrong
        gradient. So each 0 of ``x`` is moved by a tiny offset.
        """
        if self.is_smooth:
            return x
        # The offsets differ, so that they do not cancel in a difference of entries.
        offsets = _offset(x) * (1.5 + jnp.sin(jnp.arange(x.size, dtype=x.dtype)))
        offsets = jnp.where(self.nonsmooth.term("upper", x) > 0, offsets, -offsets)
        return jnp.where(x == 0, offsets, x)


def _offset(x: jax.Array) -> float:
    """Returns a size below any real solution's, whose square does not underflow."""
    return float(jnp.finfo(x.dtype).tiny) ** 0.4
