"""The loss and its derivatives, where only some entries may differ from 0."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp

from expgrad_jax._trees import Leaves
from expgrad_jax.numerics._sharding import placed_like
from expgrad_jax.solver._problem import Function, Point, Problem
from expgrad_jax.solver.models._algebra import finite, random_signs
from expgrad_jax.solver.models._hessian import (
    Implicit,
    estimate_diagonal,
    hessian_product,
)
from expgrad_jax.solver.models._matrices import Columns, DenseMatrix

# Apart from the data's products, a Hessian is mostly diagonal, so few probes suffice.
FEW_PROBES = (1, 1, 1)
SMALL = 64  # Up to this many entries, the whole Hessian costs less than choosing some.


def violations(problem: Problem, point: Point) -> jax.Array:
    """Ranks the entries at 0 by their violation of the optimality condition.

    The ranks are in float32, the only type with a fast `top_k` on CPUs.
    """
    convex, gradient = problem.nonsmooth.convex_at(point.x), point.gradient
    l1, lower, upper = (convex.term(name, point.x) for name in ("l1", "lower", "upper"))
    up = jnp.where(upper > 0, -gradient, -jnp.inf)
    excess = jnp.maximum(up, jnp.where(lower < 0, gradient, -jnp.inf)) - l1
    unit = jnp.maximum(jnp.abs(gradient).max(), jnp.finfo(gradient.dtype).tiny)
    if problem.is_separable:
        # Dividing by `l1` removes an entry's units. Unpenalised entries come first.
        unit = jnp.where(l1 > 0, l1, jnp.where(l1.max() > 0, unit * 1e-9, unit))
    return jnp.clip(excess / unit, -1e30, 1e30).astype("float32")


def loss_on(problem: Problem, entries: jax.Array) -> Function:
    """Returns the loss as a function of `SMALL` entries, with the others at 0."""

    def leaves_of(values: jax.Array) -> Leaves:
        leaves, index = [], entries  # Leaf by leaf, so that XLA can drop unused ones.
        for like in problem.start:
            places = jnp.where(index < 0, like.size, index)
            leaf = jnp.zeros(like.size, like.dtype)
            leaf = leaf.at[places].set(values.astype(like.dtype), mode="drop")
            leaves.append(placed_like(leaf.reshape(like.shape), like))
            index -= like.size
        return leaves

    # Numbering the entries from 1 shows where each one appears in each operand.
    numbers = leaves_of(jnp.arange(1, SMALL + 1, dtype=problem.dtype))
    factored, parts = problem.factored, []
    for matrix, operand in zip(
        factored.matrices, factored.operands(numbers), strict=True
    ):
        assert isinstance(matrix, DenseMatrix)
        used = operand.reshape(len(operand), -1).max(1).astype("float32")
        _, columns = jax.lax.top_k(used, min(SMALL, len(used)))
        parts.append((matrix.take(columns), operand[columns].astype("int32")))

    def loss(values: jax.Array) -> jax.Array:
        padded = jnp.pad(values, (1, 0))
        products = [m.times(padded[k].astype(m.array.dtype)) for m, k in parts]
        return jnp.asarray(factored.rest(leaves_of(values), products), problem.dtype)

    return loss


@dataclasses.dataclass(frozen=True)
class WorkingSet:
    """The problem on the flagged ``entries``, with the data's ``columns`` for them.

    Derivatives are right for these entries alone, except after `completed`.
    """

    problem: Problem
    entries: jax.Array
    columns: list[Columns]

    @classmethod
    def of(cls, problem: Problem, entries: jax.Array) -> Self:
        """Gathers the columns that the flagged entries multiply."""
        flags = problem.factored.operands(problem.leaves(entries.astype(problem.dtype)))
        columns = [
            matrix.columns(used.reshape(len(used), -1).any(1))
            for matrix, used in zip(problem.factored.matrices, flags, strict=True)
        ]
        return cls(problem, entries, columns)

    def at(self, x: jax.Array) -> tuple[Point, tuple[jax.Array, Leaves]]:
        """Evaluates the problem. Also returns what `completed` needs."""
        loss, slopes = jax.value_and_grad(self._rest, (0, 1))(x, self._products(x))
        gradient = self._chain(slopes, self.columns)
        return Point(x, loss, gradient, self.problem.nonsmooth.value(x)), slopes

    def completed(self, point: Point, slopes: tuple[jax.Array, Leaves]) -> Point:
        """Gives a point its gradient in every entry."""
        problem = self.problem
        if problem.is_smooth:
            gradient = self._chain(slopes, problem.factored.matrices)
        else:
            gradient = jax.grad(problem.loss)(problem.beside_zero(point.x))
        return point._replace(gradient=gradient)

    def hessian(self, x: jax.Array, guess: jax.Array, typical: jax.Array) -> Implicit:
        """Returns the Hessian. Outside the set, its diagonal remains the ``guess``."""
        if not (self.columns and self.problem.has_second_derivative):
            whole = hessian_product(self.problem, self.problem.loss, x, typical)
            diagonal = estimate_diagonal(
                lambda v: whole(jnp.where(self.entries, v, 0)), guess
            )
            return Implicit(whole, jnp.where(self.entries, diagonal, guess))
        products = self._products(x)
        _, second = jax.linearize(jax.grad(self._rest, (0, 1)), x, products)
        still = list(map(jnp.zeros_like, products))
        direct = estimate_diagonal(lambda v: second(v, still)[0], guess, FEW_PROBES)
        # For a sum over rows, any signs give each row's curvature exactly.
        _, by_row = second(jnp.zeros_like(x), list(map(random_signs, products)))
        squares = []
        for columns, row, operand in zip(
            self.columns, by_row, self._operands(x), strict=True
        ):
            square = columns.squares(jnp.abs(finite(row)).reshape(len(row), -1).mean(1))
            square = square.reshape((-1,) + (1,) * (operand.ndim - 1))
            squares.append(jnp.broadcast_to(square, operand.shape))
        return Implicit(
            lambda v: self._chain(second(v, self._products(v)), self.columns),
            jnp.where(self.entries, direct + self._to_entries(x, squares), guess),
        )

    def _operands(self, x: jax.Array) -> Leaves:
        return self.problem.factored.operands(self.problem.leaves(x))

    def _products(self, x: jax.Array) -> Leaves:
        return [
            c.times(v) for c, v in zip(self.columns, self._operands(x), strict=True)
        ]

    def _rest(self, x: jax.Array, products: Leaves) -> jax.Array:
        loss = self.problem.factored.rest(self.problem.leaves(x), products)
        return jnp.asarray(loss, self.problem.dtype)

    def _to_entries(self, x: jax.Array, cotangents: Leaves) -> jax.Array:
        return jax.vjp(self._operands, x)[1](cotangents)[0]

    def _chain(
        self, slopes: tuple[jax.Array, Leaves], matrices: Sequence[Any]
    ) -> jax.Array:
        direct, by_product = slopes
        rows = zip(matrices, by_product, strict=True)
        return direct + self._to_entries(
            direct, [matrix.transposed(u) for matrix, u in rows]
        )
