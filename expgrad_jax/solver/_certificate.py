"""Says how far a point's objective may lie above the least one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from expgrad_jax.numerics._elementary import divide_or_zero
from expgrad_jax.solver._curvature import dot, norm
from expgrad_jax.solver._model import Model, Step
from expgrad_jax.solver._problem import Point, Problem

# Curvature is trusted to be above `eps / FLATTEST` times the Hessian's diagonal.
FLATTEST = 30.0


class Goal(NamedTuple):
    """A run has converged at a residual of ``tol``, but goes on towards ``aim``."""

    tol: jax.Array
    aim: jax.Array


class Certificate(NamedTuple):
    """Shares of ``scale``, which has the units of the objective.

    Attributes:
        predicted: The decrease that the damped model predicts.
        residual: That, and what damping and an unfinished solve may hide.
        floor: What rounding the point alone would cost.
    """

    predicted: jax.Array
    residual: jax.Array
    floor: jax.Array
    scale: jax.Array


def certify(
    model: Model,
    point: Point,
    step: Step,
    *,
    held_back: jax.Array,
    length: jax.Array,
    linear_gain: jax.Array,
    eps: float,
) -> Certificate:
    """Reads a model's minimiser.

    Args:
        model: The model at ``point``.
        point: The point.
        step: The minimiser, for a damping of ``1/length``.
        held_back: The slope that the undamped model still has there.
        length: The inverse of the damping.
        linear_gain: The decrease of the penalty and the linearised loss, beyond its
            rounding. It shows a gain at a kink, which curvature does not.
        eps: The loss's relative rounding.
    """
    u, x = step.move, model.x * model.scale
    energies = model.share * x * x
    floor = eps**2 * energies.sum()
    scale = size(energies, point, model.unit, eps)
    predicted = dot(u, step.bent) / 2 + dot(u, u) / length
    predicted = jnp.maximum(jnp.abs(predicted), linear_gain / model.unit)
    slopes = dot(held_back, held_back / model.share) + step.error**2 / model.share.min()
    # A pooled entry's step may vanish in the rounding of the entry.
    unseen = eps * x / length
    hidden = slopes * (FLATTEST / eps) + dot(unseen, unseen / model.share)
    shares = [
        jnp.where(part == 0, 0, part / scale) for part in (predicted, hidden, floor)
    ]
    residual = shares[0] + jnp.minimum(shares[1], 1)
    return Certificate(shares[0], residual, shares[2], scale * model.unit)


def size(energies: jax.Array, point: Point, unit: jax.Array, eps: float) -> jax.Array:
    """Returns a size of the objective that neither a constant nor one entry inflates.

    It is the penalty, or what the model would lose by zeroing entries of typical
    weight. The objective's own size can only lower it, unless rounding is all there is.
    """
    used, total = energies > 0, energies.sum()
    count = used.sum(dtype=energies.dtype)
    logs, mean = jnp.log(jnp.where(used, energies, 1)), count + jnp.inf
    for _ in range(2):  # The second geometric mean caps outliers at the first.
        mean = divide_or_zero(jnp.minimum(logs, mean).sum(where=used), count)
    scale = jnp.maximum(point.penalty / unit, count * jnp.exp(mean))
    scale, own = jnp.maximum(scale, eps * total), jnp.abs(point.objective) / unit
    scale = jnp.where(own > 16 * eps**2 * total, jnp.minimum(scale, own), scale)
    return jnp.maximum(scale, eps * own)


def noise(
    problem: Problem, point: Point, scaled: jax.Array, unit: jax.Array
) -> jax.Array:
    """Returns how far rounding, of the objective and inside the loss, can move it."""
    size = (jnp.abs(point.loss) + jnp.abs(point.penalty)) / unit
    return problem.eps * unit * (8 + norm(scaled) * jnp.sqrt(size))
