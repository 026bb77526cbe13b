"""Compiles a call of `minimize` once for all its data, weights and starts."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp

from expgrad_jax._composite import Composite, is_off
from expgrad_jax._trees import Leaves, PyTree, copy, widened_copy, working_dtype
from expgrad_jax._value import Arguments
from expgrad_jax.geometries._euclidean import Euclidean
from expgrad_jax.solver._arguments import as_numbers, make_optimizer
from expgrad_jax.solver._certificate import Goal
from expgrad_jax.solver._derivatives import solve_implicitly
from expgrad_jax.solver._methods import Outcome, first_order, second_order
from expgrad_jax.solver._problem import Problem
from expgrad_jax.solver._program import Program, fingerprint

KEPT_PROGRAMS = 32


@dataclasses.dataclass(frozen=True)
class _Plan:
    """What is fixed at compilation. ``key`` stands for the last two fields."""

    method: str
    steps: int
    key: Hashable
    program: Program = dataclasses.field(compare=False)
    groups: PyTree = dataclasses.field(compare=False)


def solve(
    program: Program,
    data: Leaves,
    params: PyTree,
    composite: Composite,
    method: str,
    options: dict[str, Any],
    goal: Goal,
    steps: int,
) -> tuple[PyTree, jax.Array, Outcome]:
    """Returns the solution, its objective, and the rest of the outcome."""
    dtype, terms = working_dtype(params), dict(vars(composite))
    for name in ("l1", "l2", "radius", "lower", "upper"):
        terms[name] = jax.tree.map(
            lambda x, name=name: (
                0 if name in ("l1", "l2") and is_off(x) else as_numbers(x, dtype)
            ),
            terms[name],
        )
    # Concrete labels are sorted once, here, and not in every step.
    labels, structure = jax.tree.flatten(composite.groups)
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in labels)
    groups = None if traced else jax.tree.map(_kept, terms.pop("groups"))
    behaviour = _behaviour(params, composite, options)
    key = program.key, traced or (structure, fingerprint(labels)), behaviour
    run = _compile(_Plan(method, steps, key, program, groups))
    return run(params, data, Arguments.of(terms), Arguments.of(options), goal)


def _kept(labels: Any) -> Any:
    return labels.copy() if hasattr(labels, "copy") and labels.ndim else labels


def _behaviour(params: PyTree, composite: Composite, options: dict[str, Any]) -> Any:
    """Traces the user's other functions, which may also close over what has changed."""
    schedules = [leaf for leaf in jax.tree.leaves(options) if callable(leaf)]
    if composite.penalty is None and not schedules:
        return None

    def probe(params: PyTree, penalty: Arguments, count: jax.Array) -> Any:
        bound = Composite(penalty=penalty.tree()).bind(params)
        x = jax.tree.leaves(widened_copy(params))
        alone = bound._with(scale=count.astype(x[0].dtype))
        own = None if bound.searches else alone.prox(Euclidean(), x)
        return alone.value(x), own, [schedule(count) for schedule in schedules]

    penalty = Arguments.of(composite.penalty)
    return fingerprint(jax.make_jaxpr(probe)(params, penalty, jnp.int32(0)))


@functools.lru_cache(KEPT_PROGRAMS)
def _compile(plan: _Plan) -> Callable[..., Any]:
    def pose(inputs: Any) -> Problem:
        params, data, terms = inputs
        composite = Composite(**{"groups": plan.groups} | terms.tree())
        leaves, dtype = jax.tree.leaves(params), working_dtype(params)
        return Problem(plan.program, data, composite.bind(params), leaves, dtype)

    def iterate(inputs: Any, settings: Any) -> Outcome:
        (options, goal), problem = settings, pose(inputs)
        if plan.method == "auto":
            return second_order(problem, goal, plan.steps)
        terms = {"groups": plan.groups} | inputs[2].tree()
        optimizer = make_optimizer(plan.method, terms, options.tree())
        return first_order(optimizer, problem, goal, plan.steps)

    @jax.jit
    def minimize(params: PyTree, data: Leaves, terms: Any, *settings: Any) -> Any:
        inputs = jax.lax.stop_gradient(copy(params)), data, terms
        outcome, problem = (
            solve_implicitly(iterate, pose, inputs, settings),
            pose(inputs),
        )
        value = problem.loss(outcome.x) + problem.rough.value(outcome.x)
        last = jnp.arange(plan.steps, dtype="int32") >= outcome.steps - 1
        return (
            problem.regulariser.layout.tree.unflatten(problem.leaves(outcome.x)),
            value,
            outcome._replace(history=jnp.where(last, value, outcome.history)),
        )

    return minimize
