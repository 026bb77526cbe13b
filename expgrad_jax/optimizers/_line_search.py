"""Backtracking for a Bregman prox step, in any geometry."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from expgrad_jax._trees import Leaves, inner
from expgrad_jax.kernels._prox import Solution

MAX_HALVINGS = 80


class Trial(NamedTuple):
    """A prox step from ``v`` to ``x⁺``.

    Attributes:
        step: The step size, in the dual.
        solution: ``x⁺``.
        loss: ``f(x⁺)``.
        allowance: ``⟨m(x⁺) - m(v), x⁺ - v⟩ / (2·step)``.
    """

    step: jax.Array
    solution: Solution
    loss: jax.Array
    allowance: jax.Array


def backtrack(
    prox_step: Callable[[jax.Array], Solution],
    loss_fn: Callable[[Leaves], jax.Array],
    step: jax.Array,
    *,
    point: Leaves,
    dual: Leaves,
    grads: Leaves,
    loss: jax.Array,
    noise: jax.Array,
) -> tuple[Trial, jax.Array]:
    """Halves the step until ``f(x⁺) ≤ f(v) + ⟨g, x⁺ - v⟩ + allowance``.

    Differences below ``noise`` prove nothing, so they pass: this ends the search in
    any precision. Returns the last trial, and the number of trials.
    """

    def attempt(step: jax.Array) -> Trial:
        solution = prox_step(step)
        allowance = inner(minus(solution.dual, dual), minus(solution.primal, point))
        return Trial(step, solution, loss_fn(solution.primal), allowance / (2 * step))

    def fails(carry: tuple[Trial, jax.Array]) -> jax.Array:
        trial, count = carry
        model = loss + inner(grads, minus(trial.solution.primal, point))
        passes = (trial.loss <= model + trial.allowance + noise) | (
            trial.allowance <= noise
        )
        passes &= jnp.isfinite(trial.loss + trial.allowance)
        return (count == 0) | (~passes & (count < MAX_HALVINGS) & ~jnp.isnan(noise))

    # Starting from a blank trial compiles the loss once, not twice.
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, step))
    return jax.lax.while_loop(
        fails,
        lambda carry: (attempt(carry[0].step / 2), carry[1] + 1),
        (blank._replace(step=2 * step), jnp.zeros((), jnp.int32)),
    )


def minus(left: Leaves, right: Leaves) -> Leaves:
    """Subtracts leaf by leaf."""
    return jax.tree.map(jnp.subtract, left, right)
