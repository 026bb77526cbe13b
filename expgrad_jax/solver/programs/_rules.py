"""Replaces a program's custom derivative rules by the derivatives that they give now.

A rule is Python code that JAX calls only when it differentiates, so a cache key cannot
cover it. The equations from the first rule on are therefore differentiated right away:
a loss twice, and any other function once. Higher derivatives are those of the resulting
equations.
"""

import dataclasses
import functools
from collections.abc import Callable, Collection
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from expgrad_jax._trees import Leaves
from expgrad_jax._value import Value
from expgrad_jax.numerics._sharding import varying_axes
from expgrad_jax.solver.programs import _jaxprs
from expgrad_jax.solver.programs._jaxprs import or_else
from expgrad_jax.solver.programs._program import Code, Program, trace

NOT_DIFFERENTIABLE = (TypeError, ValueError, NotImplementedError)
Function = Callable[[Leaves], Leaves]
Places = tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class Differentiated(Value):
    """A function of a list of arrays. The derivative is the sum of two parts."""

    _static: ClassVar[tuple[str, ...]] = ("backward", "forward")
    value: Program
    gradient: "Differentiated | None"  # A loss's value, and gradient in `backward`.
    tangent: Program | None  # The forward derivative in `forward`, if there is one.
    backward: Places
    forward: Places

    def __call__(self, inputs: Leaves) -> Leaves:
        return _apply(self, inputs)


@jax.custom_jvp
def _apply(function: Differentiated, inputs: Leaves) -> Leaves:
    return function.value(inputs)


@_apply.defjvp
def _derivative(primals: Any, tangents: Any) -> tuple[Leaves, Leaves]:
    (function, inputs), moves = primals, tangents[1]
    if function.tangent is None:
        raise TypeError("A function with a custom rule has no further derivative.")
    change = function.tangent(inputs, [moves[k] for k in function.forward])
    if function.gradient is None:
        return function(inputs), change
    value, *gradient = function.gradient(inputs)
    rows = zip(gradient, function.backward, strict=True)
    return [value], [sum((_total(g * moves[k], value) for g, k in rows), change[0])]


def _total(terms: jax.Array, value: jax.Array) -> jax.Array:
    """Sums to the type of the value, over the shards too where that is their sum."""
    total = terms.astype(value.dtype).sum()
    return jax.lax.psum(total, tuple(varying_axes(total) - varying_axes(value)))


def resolved(program: Program, varied: Collection[int], is_loss: bool) -> Program:
    """Returns a program with no rules. ``varied`` lists the data that have tangents.

    If that fails, the program keeps its rules, and is compiled for this call alone.
    """
    if not program.code.is_understood:
        return program
    opaque = program._with(code=Code(program.code.jaxpr, is_understood=False))
    return or_else(lambda: _resolved(program, varied, is_loss), opaque)


def without_derivatives(program: Program) -> Program:
    """Drops the rules of a program that is only ever evaluated."""
    return or_else(lambda: _plain(program), program)


def _resolved(program: Program, varied: Collection[int], is_loss: bool) -> Program:
    jaxpr = program.code.jaxpr
    if not _jaxprs.has_rules(jaxpr.eqns):
        return program
    first = len(jaxpr.invars) - len(program.data)
    of_arguments = _jaxprs.reached(jaxpr.eqns, jaxpr.invars[:first])
    sources = [*of_arguments, *(jaxpr.invars[first + k] for k in varied)]
    moving = _jaxprs.reached(jaxpr.eqns, sources)
    ruled = [v for e in jaxpr.eqns if _jaxprs.has_rules([e]) for v in e.outvars]
    late = _jaxprs.reached(jaxpr.eqns, moving.intersection(ruled))
    back = [line for line in jaxpr.eqns if not late.isdisjoint(line.outvars)]
    read = _jaxprs.variables([*(v for e in back for v in e.invars), *jaxpr.outvars])
    passed = [v for v in read if v not in late]
    inputs = [v.aval for v in passed]
    behind = _jaxprs.part(jaxpr, passed, jaxpr.outvars)
    function = functools.partial(_jaxprs.evaluate, behind)

    def places(among: set[Any]) -> Places:
        floats = (k for k, kind in enumerate(inputs) if _is_float(kind))
        return tuple(k for k in floats if passed[k] in among)

    def value_and_gradient(inputs: Leaves) -> Leaves:
        of_some, some = _of_some(function, inputs, places(of_arguments))
        value, gradient = jax.value_and_grad(lambda some: of_some(some)[0])(some)
        return [value, *gradient]

    rest = _once(function, inputs, places(moving - of_arguments if is_loss else moving))
    if is_loss:
        gradient = _once(value_and_gradient, inputs, places(moving))
        rest = rest._with(gradient=gradient, backward=places(of_arguments))
    ahead = _jaxprs.part(jaxpr, jaxpr.invars, passed)
    return _plain(program._with(code=Code(ahead), rest=rest))


def _of_some(function: Function, inputs: Leaves, places: Places) -> tuple[Any, Leaves]:
    """Returns the function of the inputs at some places, and those inputs."""

    def of_some(some: Leaves) -> Leaves:
        changed = dict(zip(places, some, strict=True))
        return function([changed.get(*row) for row in enumerate(inputs)])

    return of_some, [inputs[k] for k in places]


def _once(function: Function, inputs: Leaves, places: Places) -> Differentiated:
    def forward(inputs: Leaves, moves: Leaves) -> Leaves:
        of_some, some = _of_some(function, inputs, places)
        return jax.jvp(of_some, (some,), (moves,))[1]

    def transposed(inputs: Leaves, moves: Leaves) -> Leaves:
        outputs, backward = jax.vjp(*_of_some(function, inputs, places))
        return jax.vjp(backward, list(map(jnp.zeros_like, outputs)))[1]((moves,))[0]

    value, tangent = _plain(trace(function, (inputs,))), None
    for derivative in (forward, transposed):
        try:
            traced = trace(derivative, (inputs, [inputs[k] for k in places]))
        except NOT_DIFFERENTIABLE:
            continue
        # The forward derivative of a reverse rule raises only when it is compiled.
        lines = _jaxprs.equations(traced.code.jaxpr.eqns)
        if all(line.primitive.name != "custom_lin" for line in lines):
            tangent = _plain(traced)
            break
    return Differentiated(value, None, tangent, (), places)


def _plain(program: Program) -> Program:
    if not program.code.is_understood:
        raise NotImplementedError("A derivative rule has side effects.")
    stripped = _jaxprs.without_rules(program.code.jaxpr)
    jaxpr, constants = _jaxprs.flattened(_jaxprs.core().ClosedJaxpr(stripped, []))
    return program._with(code=Code(jaxpr), data=[*program.data, *constants])


def _is_float(kind: Any) -> bool:
    return hasattr(kind, "dtype") and jnp.issubdtype(kind.dtype, jnp.inexact)
