"""Says how far the iterate of a first-order method is from a solution."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from expgrad_jax.solver import _certificate
from expgrad_jax.solver._certificate import Goal
from expgrad_jax.solver._curvature import Implicit, dot, hessian_product
from expgrad_jax.solver._model import Model
from expgrad_jax.solver._newton import newton
from expgrad_jax.solver._problem import Problem
from expgrad_jax.solver._run import Outcome, Run

JUDGE_STEPS = 12  # The most Newton steps that it takes to judge a point.


class Verdict(NamedTuple):
    """A share of ``scale``, and the Hessian products that it took to find."""

    residual: jax.Array
    scale: jax.Array
    products: jax.Array


def by_newton_steps(problem: Problem, x: jax.Array, goal: Goal) -> Verdict:
    """Returns the share that Newton steps gain or may yet gain."""
    start = problem.at(x)

    def gained(run: Run) -> jax.Array:
        seen = start.objective - run.point.objective
        seen -= 8 * problem.eps * (jnp.abs(start.loss) + jnp.abs(start.penalty))
        gain = jnp.maximum(run.gain, seen if problem.regulariser.has_value else 0)
        return jnp.where(gain == 0, 0, gain / run.certificate.scale)

    run = _begin(problem, x)
    run = newton(problem, run, goal, JUDGE_STEPS, lambda run: gained(run) > goal.tol)
    # What the last model only fears counts against `tol`, but not against `aim`.
    feared = run.certificate.residual
    rest = jnp.where(feared <= goal.tol, run.certificate.predicted, feared)
    return Verdict(jnp.maximum(gained(run), rest), run.certificate.scale, run.products)


def by_prox_step(problem: Problem, x: jax.Array, goal: Goal) -> Verdict:
    """Returns what one step's slope would gain, at a curvature of ``√eps``.

    That trusts more than a Newton step does, but needs no derivative of the prox.
    """
    run = _begin(problem, x)
    point, product = run.point, hessian_product(problem, problem.loss, x, run.reach())
    hessian = Implicit(product, run.metric)
    model = Model.at(problem.rough, x, point.gradient, hessian, point.objective)
    slope, scaled = model.move(-model.gradient), x * model.scale
    # A pooled entry's step may vanish in the rounding of the entry.
    squares = slope**2 + (problem.eps * scaled) ** 2
    # However flat the loss is, `l1` limits how far an entry can go.
    limited = model.rough.by_entry("l1", 0.0, x) ** 2 / model.unit / model.metric
    flattest = model.share * problem.eps**0.5 + limited / _certificate.FLATTEST
    gain = dot(squares, 1 / flattest)
    size = _certificate.size(model.share * scaled**2, point, model.unit, problem.eps)
    residual = jnp.where(gain == 0, 0, jnp.minimum(gain / size, 1))
    return Verdict(residual, size * model.unit, jnp.zeros((), "int32"))


def _begin(problem: Problem, x: jax.Array) -> Run:
    blank = Outcome.before(x, JUDGE_STEPS)
    return Run.begin(problem.at(x), blank.steps, blank.history)
