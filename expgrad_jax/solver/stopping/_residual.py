"""Estimates how far a point's objective may lie above the minimum."""

import jax
import jax.numpy as jnp

from expgrad_jax.numerics._elementary import divide_or_zero
from expgrad_jax.solver._loop import Estimate, Run
from expgrad_jax.solver._problem import Point, Problem
from expgrad_jax.solver.models._algebra import dot
from expgrad_jax.solver.models._hessian import (
    Implicit,
    estimate_diagonal,
    hessian_product,
)
from expgrad_jax.solver.models._model import Model, Proposal

# Unexplored curvature is trusted to exceed `eps / FLATTEST` of the Hessian's diagonal.
FLATTEST = 30.0


def of_proposal(
    problem: Problem,
    model: Model,
    point: Point,
    proposal: Proposal,
    is_trusted: jax.Array,
) -> Estimate:
    """Returns the estimate from a Newton step. A distrusted model gives at least 1."""
    scale, rounding = size(problem, model, point), problem.eps**2 * model.energies.sum()
    predicted, hidden, floor = (
        jnp.where(part == 0, 0, part / scale)
        for part in (proposal.predicted, proposal.hidden, rounding)
    )
    residual = predicted + jnp.minimum(hidden, 1) + jnp.where(is_trusted, 0, 1)
    in_units = scale * model.unit, noise(problem, model, point) * model.unit
    return Estimate(predicted, residual, floor, *in_units)


def by_prox_step(problem: Problem, run: Run) -> Run:
    """Estimates what one proximal gradient step would gain at a curvature of ``√eps``.

    That is a weaker test than a Newton step's, but needs no derivative of the prox.
    """
    point, x, eps = run.point, run.point.x, problem.eps
    product = hessian_product(problem, problem.loss, x, run.typical_move())
    hessian = Implicit(product, estimate_diagonal(product, run.curvature))
    model = Model.at(problem.nonsmooth, point, hessian)
    # The step of an entry with a shared scale may vanish in the entry's rounding.
    squares = model.prox_step(-model.gradient) ** 2 + (eps * x * model.scale) ** 2
    # However flat the loss is, `l1` limits how far an entry can go.
    limited = model.nonsmooth.term("l1", x) ** 2 / model.unit / model.metric
    decrease = dot(squares, 1 / (model.share * eps**0.5 + limited / FLATTEST))
    scale, rounding = size(problem, model, point), noise(problem, model, point)
    residual = jnp.where(decrease == 0, 0, jnp.minimum(decrease / scale, 1))
    in_units = scale * model.unit, rounding * model.unit
    estimate = Estimate(residual, residual, jnp.zeros_like(scale), *in_units)
    return run._replace(estimate=estimate, curvature=model.metric * model.share)


def size(problem: Problem, model: Model, point: Point) -> jax.Array:
    """Returns the objective's size, in the model's unit.

    It is the penalty, or what the model would lose by zeroing entries of typical
    weight. So neither a constant in the loss nor one huge entry inflates it. The
    objective's own value can only lower it, unless that value is all rounding.
    """
    energies, eps = model.energies, problem.eps
    used, total = energies > 0, energies.sum()
    count = used.sum(dtype=energies.dtype)
    logs, mean = jnp.log(jnp.where(used, energies, 1)), count + jnp.inf
    for _ in range(2):  # The second geometric mean caps outliers at the first.
        mean = divide_or_zero(jnp.minimum(logs, mean).sum(where=used), count)
    scale = jnp.maximum(point.penalty / model.unit, count * jnp.exp(mean))
    scale, own = jnp.maximum(scale, eps * total), jnp.abs(point.objective) / model.unit
    scale = jnp.where(own > 16 * eps**2 * total, jnp.minimum(scale, own), scale)
    return jnp.maximum(scale, eps * own)


def noise(problem: Problem, model: Model, point: Point) -> jax.Array:
    """Returns how far rounding can move the objective, in the model's unit."""
    inside = jnp.sqrt(model.energies.sum()) * jnp.sqrt(point.magnitude / model.unit)
    return problem.eps * (8 + inside)
