"""Differentiates a solution by its optimality condition, not by the steps to it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from expgrad_jax._trees import PyTree, like
from expgrad_jax.solver._curvature import hessian_product
from expgrad_jax.solver._methods import Outcome
from expgrad_jax.solver._model import Model
from expgrad_jax.solver._patches import whole_patch
from expgrad_jax.solver._problem import Problem

MAX_PRODUCTS = 20_000


def solve_implicitly(
    solve: Callable[[PyTree, Any], Outcome],
    pose: Callable[[PyTree], Problem],
    inputs: PyTree,
    settings: Any,
) -> Outcome:
    """Returns ``solve(inputs, settings)``, which minimises ``pose(inputs)``."""

    @jax.custom_jvp
    def solution(inputs: PyTree, settings: Any) -> Outcome:
        return solve(inputs, settings)

    @functools.partial(solution.defjvp, symbolic_zeros=True)
    def _(primals: Any, tangents: Any) -> tuple[Outcome, Outcome]:
        outcome = solution(*primals)
        leaves = jax.tree.leaves(primals[0])
        # What does not vary need not be differentiable, as the data of a callback.
        varied = {
            place: tangent
            for place, tangent in enumerate(jax.tree.leaves(tangents[0]))
            if not isinstance(tangent, jax.custom_derivatives.SymbolicZero)
        }

        def posed(changed: dict[int, Any]) -> Problem:
            return pose(
                like(primals[0], [changed.get(*row) for row in enumerate(leaves)])
            )

        change = _response(posed, {k: leaves[k] for k in varied}, varied, outcome.x)
        still = jax.tree.map(jnp.zeros_like, outcome)
        return outcome, still._replace(x=change, steps=np.zeros((), jax.dtypes.float0))

    return solution(inputs, settings)


def _response(
    pose: Callable[[PyTree], Problem], inputs: PyTree, tangents: PyTree, x: jax.Array
) -> jax.Array:
    """Solves for the change that keeps ``x`` a fixed point of the proximal gradient."""
    problem = pose(inputs)
    point, rough = problem.at(x), problem.rough
    tangent = jax.lax.stop_gradient(rough.regulariser.slopes(rough.split(x)))

    def smooth(y: jax.Array) -> jax.Array:
        bend = rough.regulariser.bend(rough.split(y), tangent)
        return problem.loss(y) + bend

    reach = jnp.where(x == 0, 1, jnp.abs(x))
    product = hessian_product(problem, smooth, x, reach)
    hessian = whole_patch(problem).kind.of(problem, product, jnp.ones_like(x))
    model = Model.at(rough, x, point.gradient, hessian, point.objective)

    def moved(inputs: PyTree) -> jax.Array:
        varied = pose(inputs)
        offset = -jax.grad(varied.loss)(x) / model.unit / model.scale
        return dataclasses.replace(model, rough=varied.rough.convex_at(x)).move(offset)

    eps = float(jnp.finfo(x.dtype).eps)
    # The least damping picks one derivative where the solution is not unique.
    change, _ = model.hessian.plus(4 * eps * model.share).solve(
        model.slope(-model.gradient),
        jax.jvp(moved, (inputs,), (tangents,))[1],
        -(eps**0.7),
        MAX_PRODUCTS,
    )
    return change / model.scale
