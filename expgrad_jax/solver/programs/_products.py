"""Takes the products of a data matrix and the parameters out of a loss.

They are nearly all that a linear model costs, and the solver has cheaper ways to
compute them. Any other operation stays in the rest of the loss.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp

from expgrad_jax._trees import Leaves
from expgrad_jax.solver.models._matrices import DenseMatrix, Matrix, SparseMatrix
from expgrad_jax.solver.programs import _jaxprs
from expgrad_jax.solver.programs._program import Code, Program

if TYPE_CHECKING:
    from jax.extend.core import JaxprEqn

VIEWS = ("convert_element_type", "reshape", "slice", "squeeze", "transpose")
SPARSE = ("bcoo_dot_general", "bcsr_dot_general")


@dataclasses.dataclass(frozen=True)
class Factored:
    """A loss as ``rest(leaves, [matrix @ operand, ...])``.

    ``operands`` is linear. It gives what each matrix multiplies along its first axis.
    """

    program: Program
    rest: Callable[[Leaves, Leaves], jax.Array]
    matrices: Sequence[Matrix] = ()
    operands: Callable[[Leaves], Leaves] = lambda _: []

    @classmethod
    def of(cls, program: Program) -> Factored:
        """Finds the products, or none if the program is not fully understood."""
        whole = cls(program, lambda leaves, _: program(leaves))
        if not program.code.is_understood:
            return whole
        return _jaxprs.or_else(lambda: _split(program), whole)

    @property
    def is_sparse(self) -> bool:
        """Whether any matrix is."""
        return any(isinstance(matrix, SparseMatrix) for matrix in self.matrices)

    def __call__(self, leaves: Leaves) -> jax.Array:
        if self.matrices and not self.is_sparse:
            return self.program(leaves)
        return self._by_products(leaves)

    def _by_products(self, leaves: Leaves) -> jax.Array:
        rows = zip(self.matrices, self.operands(leaves), strict=True)
        return self.rest(leaves, [matrix.times(operand) for matrix, operand in rows])


def _split(program: Program) -> Factored:
    jaxpr = program.code.jaxpr
    count = len(jaxpr.invars) - len(program.data)
    params, data = jaxpr.invars[:count], jaxpr.invars[count:]
    varying = _jaxprs.reached(jaxpr.eqns, params)
    viewing = [line for line in jaxpr.eqns if line.primitive.name in VIEWS]
    views = _jaxprs.reached(viewing, params)
    # Each product, with the place of the operand among its inputs.
    found, matrices = list[tuple[Any, int]](), []
    for line in filter(_is_plain_product, jaxpr.eqns):
        side = 0 if line.invars[0] in views else len(line.invars) - 1
        parts = [v for k, v in enumerate(line.invars) if k != side]
        is_linear = line.invars[side] in views and varying.isdisjoint(parts)
        if is_linear and _fits(line, side):
            arrays = _jaxprs.evaluate(_jaxprs.part(jaxpr, data, parts), program.data)
            matrices.append(_matrix(line, side, arrays))
            found.append((line, side))
    before = _jaxprs.part(jaxpr, params, [line.invars[side] for line, side in found])
    inputs = [*(line.outvars[0] for line, _ in found), *jaxpr.invars]
    after = program._with(code=Code(_jaxprs.part(jaxpr, inputs, jaxpr.outvars)))

    def operands(leaves: Leaves) -> Leaves:
        rows = zip(_jaxprs.evaluate(before, leaves), found, strict=True)
        return [jnp.moveaxis(v, _axis(line, side > 0), 0) for v, (line, side) in rows]

    def rest(leaves: Leaves, products: Leaves) -> jax.Array:
        rows = zip(products, found, strict=True)
        return after([z if side else z.T for z, (_, side) in rows], leaves)

    factored = Factored(program, rest, matrices, operands)
    # A fault in the pieces must show now, while the whole loss can still stand in.
    jax.eval_shape(factored._by_products, [v.aval for v in params])
    return factored


def _axis(line: JaxprEqn, is_right: bool) -> int:
    return line.params["dimension_numbers"][0][is_right][0]


def _is_plain_product(line: JaxprEqn) -> bool:
    """Whether it contracts one axis of whole arrays, in the result's dtype."""
    if line.primitive.name not in ("dot_general", *SPARSE):
        return False
    (axes, _), (batch, _) = line.params["dimension_numbers"]
    kinds: Any = [v.aval for v in (line.invars[0], line.invars[-1], *line.outvars)]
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
    if line.primitive.name == "dot_general":
        return len(shapes[1 - side]) == 2
    is_matrix = len(line.params["lhs_spinfo"].shape) == 2 and len(shapes[0]) == 1
    return is_matrix and side == len(shapes) - 1


def _matrix(line: JaxprEqn, side: int, parts: Leaves) -> Matrix:
    if line.primitive.name == "dot_general":
        return DenseMatrix(parts[0], _axis(line, side == 0), line.params["precision"])
    values, shape = parts[0], line.params["lhs_spinfo"].shape
    if line.primitive.name == "bcoo_dot_general":
        indices = [parts[1][:, 0], parts[1][:, 1]]
    else:
        starts = jnp.zeros_like(parts[1]).at[parts[2][1:]].add(1, mode="drop")
        indices = [jnp.cumsum(starts), parts[1]]
    order = 1 if _axis(line, False) else -1
    row, column = indices[::order]
    return SparseMatrix.of(values, row, column, shape[::order])
