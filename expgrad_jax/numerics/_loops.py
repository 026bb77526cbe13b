"""Versions of JAX's control flow that also work inside `shard_map`.

There, a constant has a different type from a value that varies between shards, and a
loop's carry must keep its type. These functions mark all leaves as varying if any does.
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
