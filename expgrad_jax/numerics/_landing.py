"""Computes updates that keep the parameters feasible despite rounding."""

from typing import Any

import jax
import jax.numpy as jnp

from expgrad_jax._trees import Leaves, PyTree, cast
from expgrad_jax.numerics._elementary import clip, stored_on_cpu


@jax.jit
def update_towards(
    param: jax.Array,
    target: jax.Array,
    lower: Any,
    upper: Any,
    inward: Any,
    origin: Any = None,
) -> jax.Array:
    """Returns ``target - param`` in the dtype of ``param``, rounded to stay feasible.

    ``optax.apply_updates`` rounds again when it adds the update. For example,
    ``-1 + (0.1 - -1)`` is above 0.1 in float32. If the sum would cross a bound, or
    exceed ``|target|`` where ``inward`` is true, the update is changed by one unit in
    the last place. The target and the bounds are measured from ``origin``.
    """
    dtype = jnp.result_type(param)
    param = jnp.asarray(param, target.dtype)
    target, intervals = clip(target, lower, upper), []
    if inward is not None:
        reach = jnp.where(inward, jnp.abs(target), jnp.inf)
        intervals.append((-reach, reach))
    if lower is not None or upper is not None:
        lower = -jnp.inf if lower is None else lower
        upper = jnp.inf if upper is None else upper
        # If the bounds are equal, no rounding direction is safe, so round to nearest.
        pinned = lower == upper
        intervals.append(
            (jnp.where(pinned, -jnp.inf, lower), jnp.where(pinned, jnp.inf, upper))
        )
    target = target if origin is None else origin + target
    if not intervals:
        return (target - param).astype(dtype)

    def pulled_inside(value: jax.Array, start: jax.Array | None) -> jax.Array:
        for low, high in intervals:
            landed = value if start is None else rounded(start + value, dtype)
            if origin is not None:  # XLA must not cancel the origin against itself.
                landed = stored_on_cpu(landed) - origin
            unit = last_place(value, dtype)
            pull = jnp.where(landed < low, unit, jnp.where(landed > high, -unit, 0))
            value = rounded(value + jax.lax.stop_gradient(pull), dtype)
        return value

    if target.dtype != dtype or origin is not None:
        target = pulled_inside(rounded(target, dtype), None)
    return pulled_inside(rounded(target - param, dtype), param).astype(dtype)


def rounded(value: jax.Array, dtype: jnp.dtype) -> jax.Array:
    """Rounds to the precision of ``dtype``, and keeps the dtype of ``value``."""
    if value.dtype == dtype:
        return value
    # XLA may remove a cast to a narrow type and back, but it keeps this operation.
    info = jnp.finfo(dtype)
    normal = jax.lax.reduce_precision(value, jnp.finfo(value.dtype).nexp, info.nmant)
    if dtype != jnp.float16:
        return normal
    # Ordinary weights can be subnormal in float16, where the spacing is constant.
    spacing = float(info.smallest_subnormal)
    error = jax.lax.stop_gradient(jnp.round(value / spacing) * spacing - value)
    return jnp.where(jnp.abs(value) < float(info.tiny), value + error, normal)


def last_place(value: jax.Array, dtype: jnp.dtype) -> jax.Array:
    """Returns an amount that moves ``value`` to its neighbour in ``dtype``."""
    info = jnp.finfo(dtype)
    unit = jnp.abs(value) * (0.625 * float(info.eps))
    least = float(info.smallest_subnormal) if dtype == jnp.float16 else None
    return clip(unit, least, None)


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
