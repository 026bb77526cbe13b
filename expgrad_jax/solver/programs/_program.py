"""A traced function, as a pytree of the arrays that it reads."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any, ClassVar

import jax

from expgrad_jax._trees import Leaves, PyTree
from expgrad_jax._value import Arguments, Value
from expgrad_jax.solver.programs import _jaxprs
from expgrad_jax.solver.programs._inspection import is_smooth
from expgrad_jax.solver.programs._jaxprs import or_else

if TYPE_CHECKING:
    from jax.extend.core import Jaxpr


@dataclasses.dataclass(frozen=True, eq=False)
class Code:
    """A jaxpr that equals any other with the same equations."""

    jaxpr: Jaxpr
    is_understood: bool = True  # If not, it is never rewritten, and equals only itself.
    # For each constant, a mutable `Ref`, or `None` for an array at the end of `data`.
    refs: tuple[Any, ...] = ()

    @functools.cached_property
    def key(self) -> Hashable:
        """What is compared."""
        if not self.is_understood:
            return object()
        return or_else(lambda: _jaxprs.fingerprint(self.jaxpr), object())

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Code) and self.key == other.key)

    def __hash__(self) -> int:
        return len(self.jaxpr.eqns)


@dataclasses.dataclass(frozen=True)
class Program(Value):
    """Runs ``code`` on its arguments' leaves and on ``data``, and then ``rest``."""

    _static: ClassVar[tuple[str, ...]] = ("code", "result", "types", "is_smooth")
    data: Leaves  # The arrays that the function was given, or that it closes over.
    rest: Any  # A function from the list of outputs to the result's leaves, or `None`.
    code: Code
    result: Any  # The structure of the result.
    types: tuple[Any, ...]  # The types of the result's leaves.
    is_smooth: bool  # Whether the function is known to have no kink.

    def __call__(self, *arguments: PyTree) -> Any:
        inputs = [*jax.tree.leaves(arguments), *self.data]
        count = len(inputs) - len(self.code.refs)
        rows = zip(self.code.refs, inputs[count:], strict=True)
        constants = [array if ref is None else ref for ref, array in rows]
        outputs = jax.core.eval_jaxpr(self.code.jaxpr, constants, *inputs[:count])
        return self.result.unflatten(self.rest(outputs) if self.rest else outputs)


def trace(
    function: Callable[..., Any],
    arguments: tuple[Any, ...],
    given: tuple[Any, ...] = (),
) -> Program:
    """Returns ``function(*arguments, *given)`` as a program of ``arguments``."""
    known = Arguments.of(given)

    # JAX keeps the structure of arguments alive, and `given` may hold functions there.
    def of_arrays(arguments: tuple[Any, ...], arrays: list[Any]) -> Any:
        return function(*arguments, *known._with(traced=arrays).tree())

    make = jax.make_jaxpr(of_arrays, return_shape=True)
    closed, shapes = make(arguments, known.traced)
    data = jax.tree.leaves(known)
    signature = jax.tree.structure(shapes), tuple(closed.out_avals)

    def understood() -> Program:
        jaxpr, constants = _jaxprs.flattened(closed)
        smooth = is_smooth(jaxpr, jaxpr.invars[: len(jax.tree.leaves(arguments))])
        return Program([*data, *constants], None, Code(jaxpr), *signature, smooth)

    refs = tuple(None if _is_array(c) else c for c in closed.consts)
    arrays: list[Any] = [c if _is_array(c) else None for c in closed.consts]
    code = Code(closed.jaxpr, is_understood=False, refs=refs)
    as_written = Program([*data, *arrays], None, code, *signature, False)
    return as_written if closed.effects else or_else(understood, as_written)


def _is_array(constant: Any) -> bool:
    return isinstance(jax.typeof(constant), jax.core.ShapedArray)
