"""A traced function, as a pytree of the arrays that it reads."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any, ClassVar

import jax

from expgrad_jax._trees import Leaves, PyTree
from expgrad_jax._value import Arguments, Value
from expgrad_jax.solver.programs._jaxprs import (
    equations,
    evaluate,
    fingerprint,
    flattened,
)
from expgrad_jax.solver.programs._smoothness import is_smooth

if TYPE_CHECKING:
    from jax.extend.core import Jaxpr


class Code:
    """A jaxpr that equals any other with the same equations."""

    def __init__(self, jaxpr: Jaxpr) -> None:
        self.jaxpr = jaxpr

    @functools.cached_property
    def key(self) -> Hashable:
        """What is compared."""
        return fingerprint(self.jaxpr)

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Code) and self.key == other.key)

    def __hash__(self) -> int:
        return len(self.jaxpr.eqns)


@dataclasses.dataclass(frozen=True)
class Program(Value):
    """Runs ``code`` on the leaves of its arguments and on ``data``, and then ``rest``.

    Attributes:
        rest: A function from the list of outputs to the result's leaves, or ``None``.
        result: The structure of the result.
        types: The types of its leaves.
        is_smooth: Whether it surely has no kink.
    """

    _static: ClassVar[tuple[str, ...]] = ("code", "result", "types", "is_smooth")
    data: Leaves
    rest: Any
    code: Code
    result: Any
    types: tuple[Any, ...]
    is_smooth: bool

    def __call__(self, *arguments: PyTree) -> Any:
        return self.run(evaluate, jax.tree.leaves(arguments))

    def run(self, interpret: Callable[..., Leaves], leaves: list[Any]) -> Any:
        """Calls it, with another interpreter of jaxprs."""
        outputs = interpret(self.code.jaxpr, [*leaves, *self.data])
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

    closed, shapes = jax.make_jaxpr(of_arrays, return_shape=True)(
        arguments, known.traced
    )
    jaxpr, constants = flattened(closed)
    data, result = [*jax.tree.leaves(known), *constants], jax.tree.structure(shapes)
    types, leaves = tuple(closed.out_avals), len(jax.tree.leaves(arguments))
    smooth = is_smooth(closed.jaxpr, closed.jaxpr.invars[:leaves])
    return Program(data, None, Code(jaxpr), result, types, smooth)


def widest_array(function: Callable[[jax.Array], Any], argument: jax.Array) -> int:
    """Returns the size of the largest array that it computes, in loops too."""
    lines = equations(jax.make_jaxpr(function)(argument).eqns)
    sizes = [getattr(v.aval, "size", 1) for line in lines for v in line.outvars]
    return max([argument.size, *sizes])
