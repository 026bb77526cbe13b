"""JAX's control flow, for a carry that may differ between the shards of `shard_map`.

There a constant and a shard's own value have different types. So all leaves of a carry
get the type of those that vary.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

from expgrad_jax.numerics._sharding import vary_over, varying_axes

Carry = TypeVar("Carry")


def while_loop(
    going: Callable[[Carry], Any], advance: Callable[[Carry], Carry], start: Carry
) -> Carry:
    """Like `jax.lax.while_loop`."""
    axes = varying_axes(start)
    return jax.lax.while_loop(
        going, lambda carry: vary_over(advance(carry), axes), vary_over(start, axes)
    )


def cond(
    condition: jax.Array, if_true: Callable[[], Carry], if_false: Callable[[], Carry]
) -> Carry:
    """Like `jax.lax.cond`."""
    axes = varying_axes(condition)
    return jax.lax.cond(
        condition,
        lambda: vary_over(if_true(), axes),
        lambda: vary_over(if_false(), axes),
    )
