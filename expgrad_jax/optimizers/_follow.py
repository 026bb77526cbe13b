"""Lets a learner follow edits that others make to the parameters."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax

from expgrad_jax import _checks
from expgrad_jax._trees import PyTree, copy

Optimizer: TypeAlias = optax.GradientTransformationExtraArgs


class FollowState(NamedTuple):
    """``expected`` is where the last update sent the parameters."""

    count: jax.Array  # type: ignore[assignment]
    inner_state: Any
    expected: PyTree


def following(
    build: Callable[[jax.Array], Optimizer], restart: Callable[[Any, Any], Any]
) -> Optimizer:
    """Restarts an optimiser wherever it finds the parameters moved.

    Args:
        build: Returns the optimiser for the update of a given number, from 0.
        restart: Merges the old state with one that is fresh from ``init``.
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
    """The caller's own sum may round a little differently."""
    rounding = (
        2 * float(jnp.finfo(expected.dtype).eps) * jnp.abs(expected).max(initial=0)
    )
    return jnp.any(jnp.abs(leaf - expected) > rounding)
