"""Compiles a call of `minimize` once for all its data, weights and starts."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from expgrad_jax._composite import Composite, is_off
from expgrad_jax._trees import PyTree, copy, like, widened_copy, working_dtype
from expgrad_jax._value import Arguments
from expgrad_jax.numerics._precision import full_precision
from expgrad_jax.penalties._penalty import Penalty
from expgrad_jax.solver._arguments import as_numbers, make_optimizer
from expgrad_jax.solver._certificate import Goal
from expgrad_jax.solver._derivatives import response
from expgrad_jax.solver._first_order import first_order
from expgrad_jax.solver._methods import auto
from expgrad_jax.solver._problem import Problem
from expgrad_jax.solver._run import Outcome
from expgrad_jax.solver.programs._jaxprs import fingerprint, without_rules
from expgrad_jax.solver.programs._products import Factored
from expgrad_jax.solver.programs._program import Program, or_else, trace
from expgrad_jax.solver.programs._rules import resolved

KEPT_PROGRAMS = 32
Solved = tuple[PyTree, jax.Array, Outcome]  # The solution, its objective, and the rest.


@dataclasses.dataclass(frozen=True)
class _Plan:
    """What is fixed at compilation. ``key`` covers ``groups``, and a penalty's code."""

    method: str
    steps: int
    key: Hashable
    groups: PyTree = dataclasses.field(compare=False)


class _Inputs(NamedTuple):
    """All else. The user's functions are in it as programs."""

    params: PyTree
    loss: Program
    terms: dict[str, Any]
    options: Arguments
    goal: Goal


def solve(
    loss: Program,
    params: PyTree,
    composite: Composite,
    method: str,
    options: dict[str, Any],
    goal: Goal,
    steps: int,
) -> Solved:
    """Runs a method. The derivatives come from the solution alone."""
    terms = _terms(composite, params)
    # Concrete labels are sorted once, here, and not in every step.
    labels, structure = jax.tree.flatten(composite.groups)
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in labels)
    groups = None if traced else jax.tree.map(_copied, terms.pop("groups"))
    grouping = traced or (structure, or_else(lambda: fingerprint(labels), object()))
    plan = _Plan(method, steps, (grouping, _formula(terms["penalty"], params)), groups)
    options = jax.tree.map(lambda o: _schedule(o) if callable(o) else o, options)

    @jax.custom_jvp
    def solution(inputs: _Inputs) -> Solved:
        with full_precision():
            return _call(_run, plan, _without_rules(inputs, {}))

    @functools.partial(solution.defjvp, symbolic_zeros=True)
    def _(primals: tuple[_Inputs], tangents: tuple[_Inputs]) -> tuple[Solved, Solved]:
        solved = solution(*primals)
        # What does not vary need not be differentiable, as the data of a callback.
        varied = {
            place: tangent
            for place, tangent in _by_place(tangents[0]).items()
            if not isinstance(tangent, jax.custom_derivatives.SymbolicZero)
        }
        with full_precision():
            inputs = _without_rules(primals[0], varied)
            params, value, rest = _call(_respond, plan, inputs, varied, solved[2])
        return solved, (params, value, rest._replace(steps=_no_tangent(rest.steps)))

    terms = {
        name: Arguments.of(t) if name != "penalty" else t for name, t in terms.items()
    }
    return solution(_Inputs(params, loss, terms, Arguments.of(options), goal))


def _terms(composite: Composite, params: PyTree) -> dict[str, Any]:
    """Gives the numbers one type, and traces a penalty's functions."""
    dtype, terms = working_dtype(params), dict(vars(composite))
    for name in ("l1", "l2", "radius", "lower", "upper"):
        terms[name] = jax.tree.map(
            lambda x, name=name: (
                0 if name in ("l1", "l2") and is_off(x) else as_numbers(x, dtype)
            ),
            terms[name],
        )
    if composite.penalty is not None:
        terms["penalty"] = composite.penalty._traced(trace, widened_copy(params))
    return terms


def _schedule(function: Callable[..., Any]) -> Program:
    return resolved(trace(function, (np.int32(0),)), (), is_loss=False)


def _copied(labels: Any) -> Any:
    return labels.copy() if hasattr(labels, "copy") and labels.ndim else labels


def _formula(penalty: Penalty | None, params: PyTree) -> Hashable:
    """Traces a penalty's concave part, which is user code and may have changed."""
    if penalty is None:
        return None

    def probe(params: PyTree, penalty: Arguments) -> Any:
        bound = Composite(penalty=penalty.tree()).bind(params)
        x = jax.tree.leaves(widened_copy(params))
        return bound.bend(x, bound.slopes(x)), jax.jvp(bound.slopes, (x,), (x,))

    traced = jax.make_jaxpr(probe)(params, Arguments.of(penalty))
    return or_else(lambda: fingerprint(without_rules(traced)), object())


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

    return jax.tree.map_with_path(resolve, inputs, is_leaf=lambda n: type(n) is Program)


def _no_tangent(count: jax.Array) -> Any:
    return np.zeros(count.shape, jax.dtypes.float0)


def _call(function: Callable[..., Solved], plan: _Plan, *arguments: Any) -> Solved:
    return _kept(function, plan, jax.tree.structure(arguments))(*arguments)


@functools.lru_cache(KEPT_PROGRAMS)
def _kept(function: Callable[..., Solved], plan: _Plan, _: Hashable) -> Any:
    """One `jax.jit` for each structure, which bounds the programs that stay alive."""
    return jax.jit(functools.partial(function, plan))


def _options(plan: _Plan, inputs: _Inputs) -> dict[str, Any]:
    given = {k: t if k == "penalty" else t.tree() for k, t in inputs.terms.items()}
    return {"groups": plan.groups} | given


def _pose(plan: _Plan, inputs: _Inputs) -> Problem:
    params = jax.lax.stop_gradient(copy(inputs.params))
    regulariser = Composite(**_options(plan, inputs)).bind(params)
    leaves, dtype = jax.tree.leaves(params), working_dtype(params)
    return Problem(Factored.of(inputs.loss), regulariser, leaves, dtype)


def _run(plan: _Plan, inputs: _Inputs) -> Solved:
    problem = _pose(plan, inputs)
    terms, options = _options(plan, inputs), inputs.options.tree()
    if plan.method == "auto":
        return _finish(problem, auto(problem, inputs.goal, plan.steps))
    optimizer = make_optimizer(plan.method, terms, options)
    return _finish(problem, first_order(optimizer, problem, inputs.goal, plan.steps))


def _finish(problem: Problem, outcome: Outcome) -> Solved:
    value = problem.loss(outcome.x) + problem.rough.value(outcome.x)
    last = jnp.arange(outcome.history.size, dtype="int32") >= outcome.steps - 1
    return (
        problem.regulariser.layout.tree.unflatten(problem.leaves(outcome.x)),
        value,
        outcome._replace(history=jnp.where(last, value, outcome.history)),
    )


def _respond(
    plan: _Plan, inputs: _Inputs, tangents: dict[str, Any], outcome: Outcome
) -> Solved:
    """Returns the tangents of `_run`, given those of the leaves that vary."""
    leaves = _by_place(inputs)

    def pose(changed: dict[str, Any]) -> Problem:
        return _pose(plan, like(inputs, [*(leaves | changed).values()]))

    def finish(changed: dict[str, Any], x: jax.Array) -> Solved:
        params, value, rest = _finish(pose(changed), outcome._replace(x=x))
        return params, value, rest._replace(steps=jnp.zeros_like(value))

    varied = {place: leaves[place] for place in tangents}
    change = response(pose, varied, tangents, outcome.x)
    return jax.jvp(finish, (varied, outcome.x), (tangents, change))[1]
