"""A user's loss as a traced program, and the key under which it is compiled.

`jax.jit` would remember a function by its identity, and miss a change in what it
closes over. So the loss is traced at every call, and only its compilation is kept.
"""

from __future__ import annotations

import functools
import hashlib
import importlib
from collections.abc import Callable, Hashable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from expgrad_jax._trees import Leaves, PyTree
from expgrad_jax._value import Arguments

if TYPE_CHECKING:
    from jax.extend.core import Jaxpr, JaxprEqn

# These parameters of a custom derivative are made anew by every trace.
RULES = {"jvp_jaxpr_fun", "jvp_jaxpr_thunk", "fwd_jaxpr_thunk", "bwd", "out_trees"}


@functools.cache
def core() -> Any:
    """Returns `jax.extend.core`, which is slow to import, and so waits until needed."""
    return importlib.import_module("jax.extend.core")


class Program(NamedTuple):
    """A scalar function of a list of data, and of the parameters' leaves."""

    jaxpr: Jaxpr
    key: Hashable

    def __call__(self, data: Leaves, leaves: Leaves) -> jax.Array:
        return evaluate(self.jaxpr, *self.inputs(data, leaves))[0]

    def inputs(self, data: Leaves, leaves: list[Any]) -> tuple[Leaves, list[Any]]:
        """Returns the values of the jaxpr's constants, and of its arguments."""
        count = len(self.jaxpr.constvars)
        return data[:count], [*leaves, *data[count:]]

    def width(self, leaves: int) -> int:
        """Returns the size of the largest array that depends on the parameters."""
        varying = set(self.jaxpr.invars[:leaves])
        for equation in self.jaxpr.eqns:
            if varying.intersection(variables(equation)):
                varying.update(equation.outvars)
        return max(getattr(variable.aval, "size", 1) for variable in varying)


def trace(
    loss: Callable[..., Any], params: PyTree, args: tuple[Any, ...]
) -> tuple[Program, Leaves]:
    """Returns the program of ``loss(params, *args)``, and the arrays that it reads."""
    arguments = Arguments.of(args)

    def of_arrays(params: PyTree, arguments: Arguments) -> Any:
        return loss(params, *arguments.tree())

    closed = jax.make_jaxpr(of_arrays)(params, arguments)
    key = [_describe(closed.jaxpr)]
    if any(RULES & e.params.keys() for e in equations(closed.jaxpr, into_jit=False)):
        # The rules show only in the gradient, and may close over data of their own.
        gradient = jax.make_jaxpr(jax.grad(of_arrays))(params, arguments)
        key.append(fingerprint(gradient))
    data = [*closed.consts, *jax.tree.leaves(arguments)]
    return Program(closed.jaxpr, tuple(key)), data


def evaluate(jaxpr: Jaxpr, constants: Leaves, arguments: Leaves) -> Leaves:
    """Runs a jaxpr."""
    return core().jaxpr_as_fun(core().ClosedJaxpr(jaxpr, constants))(*arguments)


def variables(equation: JaxprEqn) -> list[Any]:
    """Returns each input that is not a literal, once."""
    return [*dict.fromkeys(v for v in equation.invars if isinstance(v, core().Var))]


def equations(jaxpr: Jaxpr, into_jit: bool = True) -> Iterator[JaxprEqn]:
    """Yields the equations of a jaxpr, and of those inside it."""
    for equation in jaxpr.eqns:
        yield equation
        if into_jit or not is_jit(equation):
            for inner in jax.tree.leaves([*equation.params.values()]):
                if isinstance(inner := getattr(inner, "jaxpr", inner), core().Jaxpr):
                    yield from equations(inner, into_jit)


def is_jit(equation: JaxprEqn) -> bool:
    """Whether the equation calls a jitted function."""
    return equation.primitive.name in ("jit", "pjit")


def fingerprint(value: Any) -> Hashable:
    """Returns a key that is equal for equal jaxprs, arrays and tuples of them."""
    if isinstance(value, core().ClosedJaxpr):
        return _describe(value.jaxpr), fingerprint(value.consts)
    if isinstance(value, core().Jaxpr):
        return _describe(value)
    if isinstance(value, tuple | list):
        return tuple(map(fingerprint, value))
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(
        value.dtype, jax.dtypes.prng_key
    ):
        return fingerprint(jax.random.key_data(value))
    if isinstance(value, jax.core.Tracer) or not getattr(
        value, "is_fully_addressable", True
    ):
        return object()
    if hasattr(value, "__array__") or isinstance(value, float):
        array = np.asarray(value)
        return array.shape, array.dtype, hashlib.sha256(array.tobytes()).digest()
    return value if isinstance(value, Hashable) else object()


def _describe(jaxpr: Jaxpr) -> Hashable:
    numbers: dict[Any, int] = {}

    def name(atoms: Any) -> Hashable:
        return tuple(
            (a.aval, numbers.setdefault(a, len(numbers)))
            if isinstance(a, core().Var)
            else (a.aval, fingerprint(a.val))
            for a in atoms
        )

    def line(e: JaxprEqn) -> Hashable:
        options = [item for item in sorted(e.params.items()) if item[0] not in RULES]
        # JAX keeps a jitted function's trace, so its identity tells its rules apart.
        rules = is_jit(e) and e.params["jaxpr"]
        if rules and not any(RULES & i.params.keys() for i in equations(rules.jaxpr)):
            rules = False
        return e.primitive, fingerprint(options), rules, name([*e.invars, *e.outvars])

    head = name(jaxpr.constvars), name(jaxpr.invars)
    return head, tuple(map(line, jaxpr.eqns)), name(jaxpr.outvars)
