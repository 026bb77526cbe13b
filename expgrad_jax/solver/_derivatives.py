"""Differentiates a solution by its optimality condition, not by the steps to it."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp

from expgrad_jax._trees import PyTree
from expgrad_jax.solver._penalties import bend
from expgrad_jax.solver._problem import Problem
from expgrad_jax.solver.models._hessian import hessian_product, whole_hessian
from expgrad_jax.solver.models._model import Model

MAX_PRODUCTS = 20_000  # If conjugate gradients need more, the derivative is NaN.


def solution_tangent(
    pose: Callable[[PyTree], Problem], inputs: PyTree, tangents: PyTree, x: jax.Array
) -> jax.Array:
    """Solves for the change that keeps ``x`` a fixed point of the proximal gradient."""
    problem = pose(inputs)
    regulariser, split = problem.regulariser, problem.nonsmooth.split
    slopes = jax.lax.stop_gradient(regulariser.slopes(split(x)))

    def smooth(y: jax.Array) -> jax.Array:
        return problem.loss(y) + bend(regulariser, split(y), slopes)

    product = hessian_product(problem, smooth, x, jnp.where(x == 0, 1, jnp.abs(x)))
    hessian = whole_hessian(problem, product, jnp.ones_like(x))
    model = Model.at(problem.nonsmooth, problem.at(x)._replace(x=x), hessian)

    def prox_step(inputs: PyTree) -> jax.Array:
        varied = pose(inputs)
        offset = -jax.grad(varied.loss)(x) / model.unit / model.scale
        nonsmooth = varied.nonsmooth.convex_at(x)
        return dataclasses.replace(model, nonsmooth=nonsmooth).prox_step(offset)

    eps = float(jnp.finfo(x.dtype).eps)
    change, _ = model.hessian.solve(
        model.prox_jacobian(-model.gradient),
        4 * eps * model.share,  # This picks one derivative if there are many solutions.
        jax.jvp(prox_step, (inputs,), (tangents,))[1],
        eps**0.7,
        MAX_PRODUCTS,
        or_nan=True,
    )
    return change / model.scale
