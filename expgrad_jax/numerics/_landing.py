"""Computes updates that keep the parameters feasible despite rounding."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from expgrad_jax._trees import Leaves, PyTree, cast
from expgrad_jax.numerics._elementary import clip


@functools.partial(jax.jit, static_argnames="in_ball")
def update_towards(
    param: jax.Array, target: jax.Array, lower: Any, upper: Any, in_ball: bool
) -> jax.Array:
    """Returns ``target - param`` in the dtype of ``param``, rounded to stay feasible.

    ``optax.apply_updates`` rounds again when it adds the update. For example,
    ``-1 + (0.1 - -1)`` is above 0.1 in float32. If the sum would cross a bound, or
    exceed ``|target|`` while ``in_ball`` is set, the update is changed by one unit in
    the last place.
    """
    dtype = jnp.result_type(param)
    param = jnp.asarray(param, target.dtype)
    if lower is None and upper is None and not in_ball:
        return (target - param).astype(dtype)

    target = clip(target, lower, upper)
    intervals = [(-jnp.abs(target), jnp.abs(target))] if in_ball else []
    if lower is not None or upper is not None:
        lower = -jnp.inf if lower is None else lower
        upper = jnp.inf if upper is None else upper
        # If the bounds are equal, no rounding direction is safe, so round to nearest.
        pinned = lower == upper
        intervals.append(
            (jnp.where(pinned, -jnp.inf, lower), jnp.where(pinned, jnp.inf, upper))
        )

    def rounded(value: jax.Array) -> jax.Array:
        # XLA may remove a cast to a narrow type and back, but it keeps this operation.
        bits = jnp.finfo(value.dtype).nexp, jnp.finfo(dtype).nmant
        return value if value.dtype == dtype else jax.lax.reduce_precision(value, *bits)

    def pulled_inside(value: jax.Array, start: jax.Array | None) -> jax.Array:
        for low, high in intervals:
            landed = value if start is None else rounded(start + value)
            # This rounds to exactly one unit in the last place.
            unit = jnp.abs(value) * (0.625 * float(jnp.finfo(dtype).eps))
            pull = jnp.where(landed < low, unit, jnp.where(landed > high, -unit, 0))
            value = rounded(value + jax.lax.stop_gradient(pull))
        return value

    if target.dtype != dtype:
        target = pulled_inside(rounded(target), None)
    return pulled_inside(rounded(target - param), param).astype(dtype)


def rest_while_idle(x: Leaves, params: PyTree, idle: jax.Array) -> Leaves:
    """While ``idle``, keeps the old entries where the new ones differ only by rounding.

    Mapping a point to the dual and back would otherwise move it slightly.
    """
    return [
        _rest(new, old, idle)
        for new, old in zip(x, jax.tree.leaves(cast(params, x[0].dtype)), strict=True)
    ]


@jax.jit
def _rest(new: jax.Array, old: jax.Array, idle: jax.Array) -> jax.Array:
    within_rounding = jnp.abs(new - old) < 32 * jnp.finfo(new.dtype).eps * jnp.abs(old)
    return jnp.where(idle, jnp.where(within_rounding, old, new), new)
