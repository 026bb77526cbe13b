"""Takes the products of a data matrix and the parameters out of a loss.

They are nearly all that a linear model costs, and the solver has cheaper ways to
compute them. Any other operation stays in the rest of the loss.
"""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp

from expgrad_jax._trees import Leaves
from expgrad_jax.solver.models._matrices import DenseMatrix, Matrix, SparseMatrix
from expgrad_jax.solver.programs import _jaxprs
from expgrad_jax.solver.programs._program import Code, Program, or_else

if TYPE_CHECKING:
    from jax.extend.core import JaxprEqn

VIEWS = ("convert_element_type", "reshape", "slice", "squeeze", "transpose")
SPARSE = ("bcoo_dot_general", "bcsr_dot_general")


@dataclasses.dataclass(frozen=True)
class Factored:
    """A loss as ``rest(leaves, [matrix @ operand, ...])``."""

    program: Program
    lines: list[JaxprEqn]  # The products.
    sides: list[int]  # For each, the place of the operand among its inputs.
    matrices: list[Matrix]

    @classmethod
    def of(cls, program: Program) -> Factored:
        """Finds the products, or none if the program is not fully understood."""
        whole = cls(program, [], [], [])
        if not program.code.is_understood:
            return whole
        return or_else(lambda: cls._split(program), whole)

    @classmethod
    def _split(cls, program: Program) -> Factored:
        jaxpr = program.code.jaxpr
        leaves = jaxpr.invars[: len(jaxpr.invars) - len(program.data)]
        varying = _jaxprs.reached(jaxpr.eqns, leaves)
        views = _jaxprs.reached([e for e in jaxpr.eqns if _name(e) in VIEWS], leaves)
        lines, sides = [], []
        for line in filter(_is_plain_product, jaxpr.eqns):
            moving = [k for k, v in enumerate(line.invars) if v in varying]
            if (
                len(moving) == 1
                and line.invars[moving[0]] in views
                and _fits(line, *moving)
            ):
                lines.append(line)
                sides += moving
        constant = [e for e in jaxpr.eqns if varying.isdisjoint(e.outvars)]
        matrices = []
        for line, side in zip(lines, sides, strict=True):
            parts = [v for k, v in enumerate(line.invars) if k != side]
            of_data = _jaxprs.assemble(
                jaxpr.invars[len(leaves) :], constant, parts, jaxpr
            )
            matrices.append(
                _matrix(line, side, _jaxprs.evaluate(of_data, program.data))
            )
        factored = cls(program, lines, sides, matrices)
        # A fault in the pieces must show now, while the whole loss can still stand in.
        jax.eval_shape(factored._by_products, [v.aval for v in leaves])
        return factored

    @property
    def is_sparse(self) -> bool:
        """Whether any matrix is."""
        return any(isinstance(matrix, SparseMatrix) for matrix in self.matrices)

    def operands(self, leaves: Leaves) -> Leaves:
        """Returns what each matrix multiplies along its first axis. It is linear."""
        if not self.lines:
            return []
        jaxpr = self.program.code.jaxpr
        rows = [*zip(self.lines, self.sides, strict=True)]
        inputs = jaxpr.invars[: len(leaves)]
        lines = [e for e in jaxpr.eqns if _name(e) in VIEWS]
        views = _jaxprs.reached(lines, inputs)
        lines = [e for e in lines if not views.isdisjoint(e.outvars)]
        outputs = [line.invars[side] for line, side in rows]
        found = _jaxprs.evaluate(
            _jaxprs.assemble(inputs, lines, outputs, jaxpr), leaves
        )
        return [
            jnp.moveaxis(operand, _axis(line, side > 0), 0)
            for operand, (line, side) in zip(found, rows, strict=True)
        ]

    def rest(self, leaves: Leaves, products: Leaves) -> jax.Array:
        """Returns the loss, given the products."""
        if not self.lines:
            return self.program(leaves)
        jaxpr = self.program.code.jaxpr
        inputs = [*(line.outvars[0] for line in self.lines), *jaxpr.invars]
        others = [e for e in jaxpr.eqns if not any(e is line for line in self.lines)]
        code = Code(_jaxprs.assemble(inputs, others, jaxpr.outvars, jaxpr))
        results = [
            z if side else z.T for z, side in zip(products, self.sides, strict=True)
        ]
        return self.program._with(code=code)(results, leaves)

    def __call__(self, leaves: Leaves) -> jax.Array:
        return self._by_products(leaves) if self.is_sparse else self.program(leaves)

    def _by_products(self, leaves: Leaves) -> jax.Array:
        rows = zip(self.matrices, self.operands(leaves), strict=True)
        return self.rest(leaves, [matrix.times(operand) for matrix, operand in rows])


def _name(line: JaxprEqn) -> str:
    return line.primitive.name


def _axis(line: JaxprEqn, is_right: bool) -> int:
    return line.params["dimension_numbers"][0][is_right][0]


def _is_plain_product(line: JaxprEqn) -> bool:
    """Whether it contracts one axis of whole arrays, in the result's dtype."""
    if _name(line) not in ("dot_general", *SPARSE):
        return False
    (axes, _), (batch, _) = line.params["dimension_numbers"]
    kinds: list[Any] = [
        v.aval for v in (line.invars[0], line.invars[-1], *line.outvars)
    ]
    return (
        (len(axes), len(batch)) == (1, 0)
        and len(_jaxprs.variables(line.invars)) == len(line.invars)
        and len({kind.dtype for kind in kinds}) == 1
        and jnp.issubdtype(kinds[0].dtype, jnp.floating)
        and all(k.size and k.ndim <= 2 and not any(k.sharding.spec) for k in kinds)
    )


def _fits(line: JaxprEqn, side: int) -> bool:
    """Whether the other inputs are one matrix."""
    shapes = [getattr(v.aval, "shape", ()) for v in line.invars]
    if _name(line) == "dot_general":
        return len(shapes[1 - side]) == 2
    is_matrix = len(line.params["lhs_spinfo"].shape) == 2 and len(shapes[0]) == 1
    return is_matrix and side == len(shapes) - 1


def _matrix(line: JaxprEqn, side: int, parts: Leaves) -> Matrix:
    if _name(line) == "dot_general":
        return DenseMatrix(parts[0], _axis(line, side == 0), line.params["precision"])
    values, shape = parts[0], line.params["lhs_spinfo"].shape
    if _name(line) == "bcoo_dot_general":
        indices = [parts[1][:, 0], parts[1][:, 1]]
    else:
        starts = jnp.zeros_like(parts[1]).at[parts[2][1:]].add(1, mode="drop")
        indices = [jnp.cumsum(starts), parts[1]]
    order = 1 if _axis(line, False) else -1
    row, column = indices[::order]
    return SparseMatrix.of(values, row, column, shape[::order])
