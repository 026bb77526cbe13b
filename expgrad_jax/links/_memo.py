"""Keeps one float in a link's ``count``, since a stored state cannot gain a field.

A count is never negative, so a negative one holds the bits of minus a float32. The link
then reads the round's number from its `Round`. Only a traced or scheduled option needs
this, and a state from before it simply takes on the option's present value.
"""

import jax
import jax.numpy as jnp

from expgrad_jax.links._round import Round


def remember(value: jax.Array) -> jax.Array:
    """Returns the count that stands for a number of at least 0."""
    return (-jnp.abs(jax.lax.stop_gradient(value).astype("float32"))).view("int32")


def recall(count: jax.Array, present: jax.Array) -> jax.Array:
    """Returns the number. Unless that has changed, it is ``present`` exactly."""
    unchanged = (count >= 0) | (count == remember(present))
    return jnp.where(unchanged, present, -count.view("float32").astype(present.dtype))


def rounds_before(count: jax.Array, news: Round) -> jax.Array:
    """Returns the count itself, or what it would be."""
    rounds = jnp.where(news.weight == 1, news.total_weight, news.weight)
    return jnp.where(count >= 0, count, rounds.astype("int32") - 1)
