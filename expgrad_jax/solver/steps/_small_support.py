"""The Newton step for a wide problem whose solution has few non-zero entries.

The working set has a fixed, small size here. So the step sees a small problem, and its
cost, apart from one full gradient, does not grow with the width of the data.
"""

from typing import Any

import jax
import jax.numpy as jnp

from expgrad_jax.kernels._net import Net
from expgrad_jax.regularisers._block import Block
from expgrad_jax.regularisers._joint import Ball
from expgrad_jax.regularisers._regulariser import Regulariser
from expgrad_jax.regularisers.structures._layout import layout_of
from expgrad_jax.solver._loop import Goal, Run, Step
from expgrad_jax.solver._problem import ABSENT, Point, Problem
from expgrad_jax.solver.models._working_set import SMALL, loss_on, violations
from expgrad_jax.solver.programs._products import Factored
from expgrad_jax.solver.steps._newton import newton

LARGEST_SUPPORT = 54  # This leaves room in the working set for entries to come in.


def suits(problem: Problem) -> bool:
    """Whether the step can be much cheaper than one on all entries."""
    is_wide = problem.size > 4 * SMALL and not problem.factored.is_sparse
    # The one block must be able to hold an entry at 0, independently of the others.
    r, (block, *others) = problem.regulariser, problem.regulariser.blocks
    is_sliced = getattr(block.term, "axis", None) is not None
    if others or r.is_custom or is_sliced or not r.layout.entrywise:
        return False
    is_kinked = any(net.boxed or net.l1 is not None for net in r.nets)
    return is_wide and (is_kinked or type(block.term) is Ball or bool(r.concave))


def has_room(run: Run) -> jax.Array:
    """Whether the support is still small enough."""
    return (run.point.x != 0).sum(dtype="int32") <= LARGEST_SUPPORT


def newton_on_few(problem: Problem, goal: Goal) -> Step:
    """Returns `newton` on the support and the entries that violate optimality most."""

    def update(run: Run, state: Any) -> tuple[Run, Any]:
        x, loss, gradient, _ = run.point
        ranks = jnp.where(x == 0, violations(problem, run.point), jnp.inf)
        _, entries = jax.lax.top_k(ranks, SMALL)
        few = _restricted(problem, x, entries)
        penalty = few.nonsmooth.value(x[entries])
        start = Point(x[entries], loss, gradient[entries], penalty)
        end, state = newton(few, goal).update(
            run._replace(point=start, curvature=run.curvature[entries]), state
        )
        point = problem.at(x.at[entries].set(end.point.x))
        curvature = run.curvature.at[entries].set(end.curvature)
        # The estimate holds only if a proximal gradient step leaves the others at 0.
        convex = problem.nonsmooth.convex_at(point.x)
        stepped = convex.prox(point.x - point.gradient / curvature, curvature)
        is_missing = stepped.at[entries].set(0).any()
        run = end._replace(point=point, curvature=curvature)
        residual = run.estimate.residual + jnp.where(is_missing, 1, 0)
        return run.with_residual(residual), state

    return Step(newton(problem, goal).init, update)


def _restricted(problem: Problem, x: jax.Array, entries: jax.Array) -> Problem:
    """Returns the problem on some of its entries, with the others at 0."""
    convex = problem.nonsmooth.convex_at(x)
    terms = {
        name: convex.term(name, x)[entries]
        for name in ABSENT
        if any(getattr(term, name) is not None for term in convex.regulariser.nets)
    }
    layout, (block,) = layout_of(0.0), convex.regulariser.blocks
    block = Block((0,), layout, [Net(**terms)], block.term)
    regulariser = Regulariser(layout, [block])
    loss = loss_on(problem, entries)
    factored = Factored(problem.factored.program, lambda leaves, _: loss(*leaves))
    return Problem(factored, regulariser, [x[entries]], problem.dtype, problem.eps)
