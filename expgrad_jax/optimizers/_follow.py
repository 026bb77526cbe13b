"""Restarts an optimiser when the caller has edited the parameters."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax

from expgrad_jax import _checks
from expgrad_jax._trees import PyTree, copy

Optimizer: TypeAlias = optax.GradientTransformationExtraArgs


class FollowState(NamedTuple):
    """The inner state, and the parameters that the last update should have given."""

    count: jax.Array  # type: ignore[assignment]
    inner_state: Any
    expected: PyTree


def following(
    build: Callable[[jax.Array], Optimizer], restart: Callable[[Any, Any], Any]
) -> Optimizer:
    """Wraps an optimiser, to restart it when ``params`` are not as it left them.

    Args:
        build: Returns the optimiser to use at a given step count, which starts at 0.
        restart: Takes the old state and a new one from ``init``, and returns the state
            to continue from.
    """

    def init(params: PyTree) -> FollowState:
        count = jnp.zeros((), jnp.int32)
        return FollowState(count, build(count).init(params), copy(params))

    def update(
        updates: PyTree, state: Any, params: PyTree = None, **extra_args: Any
    ) -> tuple[PyTree, FollowState]:
        _checks.check_update(updates, params)
        optimizer, old = build(state.count), state.inner_state
        edits = jax.tree.leaves(jax.tree.map(_is_edited, params, state.expected))
        inner = jax.lax.cond(
            jnp.stack([False, *edits]).any(),
            lambda: restart(old, optimizer.init(params)),
            lambda: old,
        )
        updates, inner = optimizer.update(updates, inner, params, **extra_args)
        count = jnp.asarray(optax.safe_increment(state.count))
        return updates, FollowState(count, inner, optax.apply_updates(params, updates))

    return Optimizer(init, update)


def _is_edited(leaf: jax.Array, expected: jax.Array) -> jax.Array:
    """Ignores differences that rounding in the caller's addition can explain."""
    rounding = (
        2 * float(jnp.finfo(expected.dtype).eps) * jnp.abs(expected).max(initial=0)
    )
    return jnp.any(jnp.abs(leaf - expected) > rounding)
