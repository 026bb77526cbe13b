"""Runs a program on parameters that are 0 outside a few entries.

A product ``X @ w`` then reads only those columns of ``X``, which is what makes second
derivatives cheap on wide data. Any other operation sees the whole array.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp

from expgrad_jax._trees import Leaves
from expgrad_jax.solver.programs._jaxprs import assemble, core, evaluate, variables

if TYPE_CHECKING:
    from jax.extend.core import Jaxpr, JaxprEqn


class Few(NamedTuple):
    """An array by its non-zero entries. Those with indices out of range are ignored."""

    shape: tuple[int, ...]
    indices: tuple[jax.Array, ...]
    values: jax.Array

    @classmethod
    def within(
        cls, shape: tuple[int, ...], indices: tuple[Any, ...], values: jax.Array
    ) -> Few:
        """Zeroes the entries that lie outside the shape."""
        for index, length in zip(indices, shape, strict=True):
            values = jnp.where((index >= 0) & (index < length), values, 0)
        rows = zip(indices, shape, strict=True)
        return cls(shape, tuple(jnp.clip(i, 0, n - 1) for i, n in rows), values)

    def whole(self) -> jax.Array:
        """Returns the array."""
        if not self.shape:
            return self.values.sum()
        return (
            jnp.zeros(self.shape, self.values.dtype).at[self.indices].add(self.values)
        )


def few_of(shape: tuple[int, ...], position: jax.Array, values: jax.Array) -> Any:
    """Returns a leaf, given positions in its flattened form."""
    size = math.prod(shape)
    if not size:
        return jnp.zeros(shape, values.dtype)
    flat = Few.within((size,), (position,), values)
    return Few(shape, tuple(jnp.unravel_index(flat.indices[0], shape)), flat.values)


def run(jaxpr: Jaxpr, arguments: list[Any]) -> Leaves:
    """Evaluates a jaxpr whose arguments may be `Few`."""
    known = dict(zip(jaxpr.invars, arguments, strict=True))

    def read(atom: Any) -> Any:
        return known[atom] if isinstance(atom, core().Var) else atom.val

    for equation in jaxpr.eqns:
        results = _shortcut(equation, list(map(read, equation.invars)))
        if results is None:
            inputs = variables(equation.invars)
            alone = assemble(inputs, [equation], equation.outvars, jaxpr)
            results = evaluate(alone, [whole(known[v]) for v in inputs])
        known.update(zip(equation.outvars, results, strict=True))
    return [whole(read(atom)) for atom in jaxpr.outvars]


def whole(array: Any) -> jax.Array:
    """Returns a plain array."""
    return array.whole() if isinstance(array, Few) else array


def _shortcut(equation: JaxprEqn, inputs: list[Any]) -> list[Any] | None:
    sparse = [isinstance(x, Few) for x in inputs]
    name, options = equation.primitive.name, equation.params
    if not any(sparse):
        return None
    if name == "dot_general" and not all(sparse):
        return _product(inputs, sparse.index(True), options)
    few, result = inputs[0], equation.outvars[0].aval if equation.outvars else None
    if not getattr(result, "size", 0):
        return None
    assert isinstance(result, jax.core.ShapedArray)
    if name == "slice" and set(options["strides"] or [1]) == {1}:
        rows = zip(few.indices, options["start_indices"], strict=True)
        return [Few.within(result.shape, tuple(i - s for i, s in rows), few.values)]
    if name == "convert_element_type":
        return [few._replace(values=few.values.astype(result.dtype))]
    if name == "reshape" and few.shape and options["dimensions"] is None:
        position = jnp.ravel_multi_index(few.indices, few.shape, mode="clip")
        return [few_of(result.shape, position, few.values)]
    return None


def _product(inputs: list[Any], side: int, options: dict[str, Any]) -> list[Any] | None:
    """Contracts over the non-zero entries, in place of the whole axis."""
    contracted, batched = options["dimension_numbers"]
    few, count = inputs[side], inputs[side].values.size
    if len(contracted[side]) != 1 or batched[side]:
        return None
    (axis,), (other_axis,) = contracted[side], contracted[1 - side]
    if few.shape[axis] <= count:
        return None
    shape, indices = list(few.shape), list(few.indices)
    shape[axis], indices[axis] = count, jnp.arange(count, dtype="int32")
    short = Few(tuple(shape), tuple(indices), few.values)
    operands = [
        few.values if len(shape) == 1 else short.whole(),
        jnp.take(inputs[1 - side], few.indices[axis], other_axis, mode="clip"),
    ]
    return [jax.lax.dot_general_p.bind(*operands[:: 1 - 2 * side], **options)]
