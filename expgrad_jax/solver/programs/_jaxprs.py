"""Reads, rewrites and compares jaxprs."""

from __future__ import annotations

import functools
import hashlib
import importlib
import logging
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import numpy as np

from expgrad_jax._trees import Leaves

if TYPE_CHECKING:
    from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

RULES = ("custom_jvp_call", "custom_vjp_call")
CALLS = {"jit": "jaxpr", "pjit": "jaxpr", "closed_call": "call_jaxpr"}
Result = TypeVar("Result")


def or_else(rewrite: Callable[[], Result], fallback: Result) -> Result:
    """Returns ``rewrite()``, or ``fallback`` if that raises any error.

    Rewrites only save time, and they rely on parts of JAX that may change. An error in
    the user's own code is not lost, since the fallback runs that code again.
    """
    try:
        return rewrite()
    except Exception:
        logging.getLogger("expgrad_jax").debug("Skipped a rewrite.", exc_info=True)
        return fallback


@functools.cache
def core() -> Any:
    """Returns `jax.extend.core`, which is slow to import, and so waits until needed."""
    return importlib.import_module("jax.extend.core")


def part(jaxpr: Jaxpr, inputs: Sequence[Any], outputs: Sequence[Any]) -> Jaxpr:
    """Returns what leads from some variables to others, in a jaxpr with no effects."""
    given, needed, lines = set(inputs), set(variables(outputs)), []
    for line in reversed(jaxpr.eqns):
        if any(v in needed and v not in given for v in line.outvars):
            lines.append(line)
            needed.update(variables(line.invars))
    debug_info = jaxpr.debug_info._replace(
        arg_names=("",) * len(inputs), result_paths=("",) * len(outputs)
    )
    return core().Jaxpr([], inputs, outputs, lines[::-1], frozenset(), debug_info)


def evaluate(jaxpr: Jaxpr, arguments: Sequence[Any]) -> Leaves:
    """Runs a jaxpr that has no constants."""
    return jax.core.eval_jaxpr(jaxpr, [], *arguments)


def variables(atoms: Sequence[Any]) -> list[Any]:
    """Returns each atom that is not a literal, once."""
    return [*dict.fromkeys(atom for atom in atoms if isinstance(atom, core().Var))]


def equations(
    lines: Sequence[JaxprEqn], skip: Sequence[str] = ()
) -> Iterator[JaxprEqn]:
    """Yields equations and those inside them, but for the primitives in ``skip``."""
    for line in lines:
        if line.primitive.name not in skip:
            yield line
            for inner in jax.tree.leaves([*line.params.values()]):
                if isinstance(inner := getattr(inner, "jaxpr", inner), core().Jaxpr):
                    yield from equations(inner.eqns, skip)


def reached(lines: Sequence[JaxprEqn], sources: Iterable[Any]) -> set[Any]:
    """Returns the variables that depend on the sources."""
    found = set(sources)
    for line in lines:
        if not found.isdisjoint(variables(line.invars)):
            found.update(line.outvars)
    return found


def has_rules(lines: Sequence[JaxprEqn]) -> bool:
    """Whether a derivative would call Python code of the user's."""
    return any(line.primitive.name in RULES for line in equations(lines))


def without_rules(value: Any) -> Any:
    """Replaces each custom derivative in a jaxpr by a plain call."""
    # In the newest JAX, a closed jaxpr is its own jaxpr.
    wraps = isinstance(value, core().ClosedJaxpr) and value.jaxpr is not value
    if wraps and has_rules(value.eqns):
        return core().ClosedJaxpr(without_rules(value.jaxpr), value.consts)
    if not (isinstance(value, core().Jaxpr) and has_rules(value.eqns)):
        return value

    def plain(line: JaxprEqn) -> JaxprEqn:
        if line.primitive.name in RULES:
            body = {"call_jaxpr": line.params["call_jaxpr"]}
            line = line.replace(primitive=core().primitives.closed_call_p, params=body)
        return line.replace(params=jax.tree.map(without_rules, line.params))

    return value.replace(eqns=[plain(e) if has_rules([e]) else e for e in value.eqns])


def flattened(closed: ClosedJaxpr) -> tuple[Jaxpr, Leaves]:
    """Inlines plain calls, and makes all their constants the last arguments."""
    lines, constants = [], dict[Any, Any]()

    def fresh(olds: Sequence[Any]) -> list[Any]:
        return [core().Var(old.aval) for old in olds]

    def splice(call: ClosedJaxpr, inputs: list[Any]) -> list[Any]:
        own = fresh(call.jaxpr.constvars)
        constants.update(zip(own, call.consts, strict=True))
        olds = [*call.jaxpr.constvars, *call.jaxpr.invars]
        names = dict(zip(olds, [*own, *inputs], strict=True))

        def renamed(atoms: Sequence[Any]) -> list[Any]:
            return [names[a] if isinstance(a, core().Var) else a for a in atoms]

        for line in call.eqns:
            if body := CALLS.get(line.primitive.name):
                outputs = splice(line.params[body], renamed(line.invars))
            else:
                outputs = fresh(line.outvars)
                lines.append(line.replace(invars=renamed(line.invars), outvars=outputs))
            names.update(zip(line.outvars, outputs, strict=True))
        return renamed(call.jaxpr.outvars)

    inputs = fresh(closed.jaxpr.invars)
    outputs = splice(closed, inputs)
    jaxpr = part(closed.jaxpr.replace(eqns=lines), [*inputs, *constants], outputs)
    return jaxpr, [*constants.values()]


def fingerprint(value: Any) -> Hashable:
    """Returns a key that is equal only for equal jaxprs, arrays and tuples of them.

    Any other value is its own key if it is hashable, and otherwise equals nothing.
    """
    if isinstance(value, core().ClosedJaxpr):
        return _describe(value.jaxpr), fingerprint(value.consts)
    if isinstance(value, core().Jaxpr):
        return _describe(value)
    if isinstance(value, tuple | list):
        return tuple(map(fingerprint, value))
    if isinstance(value, jax.Array):
        if isinstance(value, jax.core.Tracer) or not value.is_fully_addressable:
            return object()
        if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            return value.dtype, fingerprint(jax.random.key_data(value))
    if hasattr(value, "__array__") or isinstance(value, float):
        array = np.asarray(value)
        return array.shape, array.dtype, hashlib.sha256(array.tobytes()).digest()
    return (type(value), value) if isinstance(value, Hashable) else object()


def _describe(jaxpr: Jaxpr) -> Hashable:
    numbers: dict[Any, int] = {}

    def name(atoms: Sequence[Any]) -> Hashable:
        return tuple(
            (a.aval, numbers.setdefault(a, len(numbers)))
            if isinstance(a, core().Var)
            else (a.aval, fingerprint(a.val))
            for a in atoms
        )

    def line(e: JaxprEqn) -> Hashable:
        options = fingerprint(sorted(e.params.items()))
        return e.primitive, options, repr(e.ctx), name(e.invars), name(e.outvars)

    head = name(jaxpr.constvars), name(jaxpr.invars)
    return head, tuple(map(line, jaxpr.eqns)), name(jaxpr.outvars)
