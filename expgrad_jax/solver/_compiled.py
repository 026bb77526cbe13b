"""Compiles a call of `minimize` once for all its data, weights and starts."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from expgrad_jax import _checks
from expgrad_jax._trees import PyTree, copy, like, widened_copy, working_dtype
from expgrad_jax._value import Arguments
from expgrad_jax.numerics._precision import full_precision
from expgrad_jax.regularisers._options import Options
from expgrad_jax.solver import _stages
from expgrad_jax.solver._arguments import as_numbers, make_optimizer
from expgrad_jax.solver._derivatives import solution_tangent
from expgrad_jax.solver._loop import Goal
from expgrad_jax.solver._penalties import bend, traced
from expgrad_jax.solver._problem import Problem
from expgrad_jax.solver._result import MinimizeResult
from expgrad_jax.solver.programs._jaxprs import fingerprint, or_else, without_rules
from expgrad_jax.solver.programs._products import Factored
from expgrad_jax.solver.programs._program import Program, trace
from expgrad_jax.solver.programs._rules import resolved, without_derivatives
from expgrad_jax.units._units import units_in

KEPT_PROGRAMS = 32  # Bounds the memory that compiled solvers hold.


@dataclasses.dataclass(frozen=True)
class _Plan:
    """What is fixed at compilation. ``key`` covers ``groups``, and a penalty's code."""

    method: str
    steps: int
    key: Hashable
    groups: PyTree = dataclasses.field(compare=False)


class _Inputs(NamedTuple):
    """All that may change between calls. The user's functions are programs here."""

    params: PyTree
    loss: Program
    as_written: Program  # The value and the gradient, as JAX itself derives them.
    terms: dict[str, Any]
    options: Arguments
    goal: Goal


def solve(
    loss: Program,
    as_written: Program,
    params: PyTree,
    composite: Options,
    method: str,
    options: dict[str, Any],
    goal: Goal,
    steps: int,
) -> MinimizeResult:
    """Runs a method. The derivatives come from the solution alone."""
    terms = _terms(composite, params)
    # Concrete labels are sorted once, here, and not in every step.
    labels, structure = jax.tree.flatten(composite.groups)
    is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in labels)
    groups = None if is_traced else jax.tree.map(_copied, terms.pop("groups"))
    contents: Hashable = units_in(composite.groups) or or_else(
        lambda: fingerprint(labels), object()
    )
    grouping = is_traced or (structure, contents)
    plan = _Plan(method, steps, (grouping, _formula(terms["penalty"], params)), groups)
    options = jax.tree.map(lambda o: _schedule(o) if callable(o) else o, options)
    terms = {k: t if k == "penalty" else Arguments.of(t) for k, t in terms.items()}
    as_written = without_derivatives(as_written)
    inputs = _Inputs(params, loss, as_written, terms, Arguments.of(options), goal)
    fixed = jax.lax.stop_gradient(_without_rules(inputs, {}))
    return _with_derivative(plan, inputs, _call(_run, plan, fixed))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_derivative(plan: _Plan, inputs: _Inputs, solved: Any) -> Any:
    """Returns ``solved``, as a differentiable function of ``inputs``."""
    return solved


@functools.partial(_with_derivative.defjvp, symbolic_zeros=True)
def _derivative(plan: _Plan, primals: Any, tangents: Any) -> tuple[Any, Any]:
    solved = _with_derivative(plan, *primals)
    # What does not vary need not be differentiable, such as the data of a callback.
    varied = {
        place: tangent
        for place, tangent in _by_place(tangents[0]).items()
        if not isinstance(tangent, jax.custom_derivatives.SymbolicZero)
    }
    with full_precision():
        inputs = _without_rules(primals[0], varied)
        changes = _call(_tangents, plan, inputs, varied, solved)
    return solved, tangents[1]._replace(**changes)


def _terms(composite: Options, params: PyTree) -> dict[str, Any]:
    """Gives the numbers one type, and traces a penalty's functions."""
    dtype, terms = working_dtype(params), dict(vars(composite))

    def weight(x: Any) -> Any:
        return 0 if _checks.is_off(x) else as_numbers(x, dtype)

    terms |= {k: jax.tree.map(weight, terms[k]) for k in ("l1", "l2")}
    terms |= {k: as_numbers(terms[k], dtype) for k in ("radius", "lower", "upper")}
    terms["penalty"] = traced(composite, widened_copy(params))
    return terms


def _schedule(function: Callable[..., Any]) -> Program:
    return resolved(trace(function, (np.int32(0),)), (), is_loss=False)


def _copied(labels: Any) -> Any:
    return labels.copy() if hasattr(labels, "copy") and labels.ndim else labels


def _formula(penalty: PyTree, params: PyTree) -> Hashable:
    """Traces a penalty's concave part, which is user code and may have changed."""
    if penalty is None:
        return None

    def probe(params: PyTree, penalty: Arguments) -> Any:
        bound = Options(penalty=penalty.tree()).bind(params)
        x = jax.tree.leaves(widened_copy(params))
        return bend(bound, x, bound.slopes(x)), jax.jvp(bound.slopes, (x,), (x,))

    jaxpr = jax.make_jaxpr(probe)(params, Arguments.of(penalty))
    return or_else(lambda: fingerprint(without_rules(jaxpr)), object())


def _by_place(tree: PyTree) -> dict[str, Any]:
    return {jax.tree_util.keystr(p): x for p, x in jax.tree.leaves_with_path(tree)}


def _without_rules(inputs: _Inputs, varied: dict[str, Any]) -> _Inputs:
    """Resolves each program's rules, which leaves its data in their places."""

    def resolve(path: Any, node: Any) -> Any:
        if not isinstance(node, Program):
            return node
        places = [jax.tree_util.keystr(path) + place for place in _by_place(node)]
        moving = [k for k, place in enumerate(places) if place in varied]
        return resolved(node, moving, node is inputs.loss)

    return jax.tree.map_with_path(resolve, inputs, is_leaf=_is_program)


def _call(function: Callable[..., Any], plan: _Plan, *arguments: Any) -> Any:
    nodes = jax.tree.leaves(arguments, is_leaf=_is_program)
    if all(node.code.is_understood for node in filter(_is_program, nodes)):
        return _kept(function, plan, jax.tree.structure(arguments))(*arguments)
    # No later call could reuse this program, and it may hold the user's data.
    return jax.jit(functools.partial(function, plan))(*arguments)


def _is_program(node: Any) -> bool:
    return isinstance(node, Program)


@functools.lru_cache(KEPT_PROGRAMS)
def _kept(function: Callable[..., Any], plan: _Plan, _: Hashable) -> Any:
    """One `jax.jit` for each structure, which bounds the programs that stay alive."""
    return jax.jit(functools.partial(function, plan))


def _options(plan: _Plan, inputs: _Inputs) -> dict[str, Any]:
    given = {k: t if k == "penalty" else t.tree() for k, t in inputs.terms.items()}
    return {"groups": plan.groups} | given


def _pose(plan: _Plan, inputs: _Inputs) -> Problem:
    params = jax.lax.stop_gradient(copy(inputs.params))
    regulariser = Options(**_options(plan, inputs)).bind(params)
    leaves, dtype = jax.tree.leaves(params), working_dtype(params)
    eps = max(float(jnp.finfo(a.dtype).eps) for a in (*leaves, *inputs.loss.types))
    return Problem(Factored.of(inputs.loss), regulariser, leaves, dtype, eps)


def _run(plan: _Plan, inputs: _Inputs) -> MinimizeResult:
    problem, terms, goal = _pose(plan, inputs), _options(plan, inputs), inputs.goal
    if plan.method == "auto":
        run = _stages.auto(problem, terms, goal, plan.steps)
    else:
        optimizer = make_optimizer(plan.method, terms, inputs.options.tree())
        run = _stages.named(problem, optimizer, goal, plan.steps)
    result = _stages.confirm(problem, inputs.as_written, goal, run)
    return result._replace(history=_history(result, result.value))


def _history(result: MinimizeResult, value: jax.Array) -> jax.Array:
    """Returns the history, with ``value`` from the last step on."""
    is_last = jnp.arange(result.history.size, dtype="int32") >= result.steps - 1
    return jnp.where(is_last, value, result.history)


def _tangents(
    plan: _Plan, inputs: _Inputs, tangents: dict[str, Any], solved: MinimizeResult
) -> dict[str, Any]:
    """Returns the tangents of the fields of `_run`, given those of some inputs."""
    leaves = _by_place(inputs)

    def pose(changed: dict[str, Any]) -> Problem:
        return _pose(plan, like(inputs, [*(leaves | changed).values()]))

    def fields(changed: dict[str, Any], x: jax.Array) -> dict[str, Any]:
        problem = pose(changed)
        params, value = problem.params(x), problem.loss(x) + problem.nonsmooth.value(x)
        return {"params": params, "value": value, "history": _history(solved, value)}

    varied = {place: leaves[place] for place in tangents}
    x = pose(varied).vector(solved.params)
    change = solution_tangent(pose, varied, tangents, x)
    return jax.jvp(fields, (varied, x), (tangents, change))[1]
