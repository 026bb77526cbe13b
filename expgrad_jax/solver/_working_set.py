"""The loss and its derivatives, where only some entries may differ from 0."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp

from expgrad_jax._trees import Leaves
from expgrad_jax.solver._curvature import (
    Implicit,
    finite,
    hessian_product,
    random_signs,
)
from expgrad_jax.solver._matrices import Columns
from expgrad_jax.solver._problem import Function, Point, Problem

# Beside the products, the Hessian is mostly diagonal, and needs only these probes.
FEW_ROUND_ENDS = (1, 2, 3)


@dataclasses.dataclass(frozen=True)
class WorkingSet:
    """Derivatives are right for the ``entries`` alone, but for `completed`."""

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
        return Point(x, loss, gradient, self.problem.rough.value(x)), slopes

    def completed(self, point: Point, slopes: tuple[jax.Array, Leaves]) -> Point:
        """Gives a point its gradient in every entry."""
        if not self.problem.program.is_smooth:
            return point._replace(gradient=self.problem.gradient_off_zero(point.x))
        return point._replace(
            gradient=self._chain(slopes, self.problem.factored.matrices)
        )

    def curvature(
        self, x: jax.Array, guess: jax.Array, reach: jax.Array
    ) -> tuple[Function, jax.Array]:
        """Returns the Hessian's product, and about its diagonal, given a ``guess``."""
        if not (self.columns and self.problem.has_second_derivative):
            whole = hessian_product(self.problem, self.problem.loss, x, reach)
            masked = Implicit(lambda v: whole(jnp.where(self.entries, v, 0)), guess)
            return whole, masked.diagonal()
        products = self._products(x)
        _, bend = jax.linearize(jax.grad(self._rest, (0, 1)), x, products)
        still = list(map(jnp.zeros_like, products))
        direct = Implicit(lambda v: bend(v, still)[0], guess).diagonal(FEW_ROUND_ENDS)
        # For a sum over rows, any signs give each row's curvature exactly.
        _, by_row = bend(jnp.zeros_like(x), list(map(random_signs, products)))
        squares = []
        for columns, row, operand in zip(
            self.columns, by_row, self._operands(x), strict=True
        ):
            square = columns.squares(jnp.abs(finite(row)).reshape(len(row), -1).mean(1))
            square = square.reshape((-1,) + (1,) * (operand.ndim - 1))
            squares.append(jnp.broadcast_to(square, operand.shape))
        return (
            lambda v: self._chain(bend(v, self._products(v)), self.columns),
            direct + self._pull(x, squares),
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

    def _pull(self, x: jax.Array, cotangents: Leaves) -> jax.Array:
        return jax.vjp(self._operands, x)[1](cotangents)[0]

    def _chain(
        self, slopes: tuple[jax.Array, Leaves], matrices: list[Any]
    ) -> jax.Array:
        direct, by_product = slopes
        rows = zip(matrices, by_product, strict=True)
        return direct + self._pull(direct, [matrix.transposed(u) for matrix, u in rows])
