"""Backtracking for a Bregman prox step, in any geometry."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from expgrad_jax._trees import (
    Leaves,
    PyTree,
    entries,
    inner,
    like,
    total,
    working_dtype,
)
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


def read_loss(
    params: PyTree, extra_args: dict[str, Any]
) -> tuple[jax.Array, Callable[[Leaves], jax.Array], float]:
    """Returns the loss, its function of working leaves, and its relative rounding."""
    value, value_fn = extra_args.get("value"), extra_args.get("value_fn")
    if value is None or not callable(value_fn) or jnp.ndim(value):
        raise ValueError(
            "A line search needs the scalar `value` and its function `value_fn`: call "
            "`update(grads, state, params, value=loss, value_fn=loss_fn)`."
        )
    named = list(inspect.signature(value_fn).parameters)[1:]
    keywords = {name: extra_args[name] for name in named if name in extra_args}
    dtype, leaves = working_dtype(params), jax.tree.leaves(params)

    def loss_fn(x: Leaves) -> jax.Array:
        narrow = [a.astype(jnp.result_type(p)) for a, p in zip(x, leaves, strict=True)]
        try:
            return jnp.asarray(value_fn(like(params, narrow), **keywords), dtype)
        except (AttributeError, TypeError, ValueError) as error:
            if any(isinstance(x, optax.MaskedNode) for x in entries(params).values()):
                raise ValueError(
                    "`value_fn` failed on one group of a partition, where it sees only "
                    "that group's leaves. Give the line search the whole tree, with "
                    "penalties and bounds for each leaf."
                ) from error
            raise

    eps = float(jnp.finfo(jnp.result_type(value, 1.0)).eps)
    return jnp.asarray(value, dtype), loss_fn, eps


def jitter(params: PyTree, point: Leaves, grads: Leaves) -> jax.Array:
    """Returns how far the loss can move when the parameters are rounded."""
    eps = [float(jnp.finfo(jnp.result_type(p)).eps) for p in jax.tree.leaves(params)]
    return total(
        [e * jnp.abs(x * g) for e, x, g in zip(eps, point, grads, strict=True)]
    )
