"""An exact quartile that sorts nothing, and so gathers no sharded array."""

import jax
import jax.numpy as jnp

from expgrad_jax._trees import Leaves, total


def lower_quartile(sizes: Leaves, is_needed: jax.Array) -> jax.Array:
    """Returns the lower quartile of the positive finite sizes, or 0 if there are none.

    ``is_needed`` spares the search under ``vmap``, where both branches of the caller's
    ``cond`` run.
    """
    dtype = sizes[0].dtype
    integer = jnp.dtype(f"int{jnp.finfo(dtype).bits}")

    def count_to(limit: jax.Array) -> jax.Array:
        return total([((size > 0) & (size <= limit)).astype(dtype) for size in sizes])

    def halve(bracket: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        low, high = bracket
        middle = low + (high - low) // 2
        is_enough = 4 * count_to(middle.view(dtype)) >= count
        return jnp.where(is_enough, low, middle), jnp.where(is_enough, middle, high)

    # Positive floats are ordered as their bits are, so bisect those.
    top = jnp.array(jnp.finfo(dtype).max, dtype)
    count, start = count_to(top), (jnp.zeros((), integer), top.view(integer))
    _, high = jax.lax.while_loop(lambda b: is_needed & (b[1] - b[0] > 1), halve, start)
    # Picking the size itself, and not its bits, keeps the derivative.
    below = [size.max(where=size <= high.view(dtype), initial=0) for size in sizes]
    return jnp.stack(below).max()
