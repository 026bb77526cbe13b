"""Differentiates a solution by its optimality condition, not by the steps to it."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp

from expgrad_jax._trees import PyTree
from expgrad_jax.solver._curvature import hessian_product
from expgrad_jax.solver._model import Model
from expgrad_jax.solver._patches import whole_patch
from expgrad_jax.solver._problem import Problem

MAX_PRODUCTS = 20_000


def response(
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
