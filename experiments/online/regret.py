"""Runs many learners on one stream, inside one compiled loop."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import optax

import expgrad_jax as eg
from experiments.online.streams import Stream, loss

BLOCK = 50  # Rounds that are drawn at once, then shown to every learner.


@functools.partial(jax.jit, static_argnames=("stream", "rounds"))
def regret_by_block(
    stream: Stream, rounds: int, key: jax.Array, learners: dict[str, jax.Array]
) -> dict[str, jax.Array]:
    """Returns the regret of one trial against its target, for each block of rounds.

    Args:
        stream: The problem.
        rounds: A multiple of `BLOCK`.
        key: Decides the target and the examples.
        learners: For each method, one row a learner: its radius as a multiple of the
            target's norm, and its learning rate.

    Returns:
        For each method, an array of blocks by learners.
    """
    target_key, stream_key = jax.random.split(key)
    target, norm = stream.target(target_key)
    start = jnp.zeros_like(target)

    def optimizer(method: str, row: jax.Array) -> optax.GradientTransformation:
        return getattr(eg, method)(
            row[1], radius=row[0] * norm, hint="zero", spectral=stream.spectral
        )

    def init(method: str, row: jax.Array) -> Any:
        return start, optimizer(method, row).init(start)

    def learn(method: str, examples: jax.Array, learner: Any) -> Any:
        def step(carry: Any, example: jax.Array) -> Any:
            weights, state = carry
            value, grads = jax.value_and_grad(loss)(weights, example)
            updates, state = optimizer(method, learner[0]).update(grads, state, weights)
            return (optax.apply_updates(weights, updates), state), value

        return jax.lax.scan(step, learner[1], examples)

    def block(carries: dict[str, Any], keys: jax.Array) -> Any:
        examples = jax.vmap(stream.example, (0, None))(keys, target)
        best = jax.vmap(loss, (None, 0))(target, examples)
        moved, regret = {}, {}
        for method, rows in learners.items():
            moved[method], losses = jax.lax.map(
                functools.partial(learn, method, examples), (rows, carries[method])
            )
            regret[method] = (losses - best[None]).sum(-1)
        return moved, regret

    carries = {
        method: jax.vmap(functools.partial(init, method))(rows)
        for method, rows in learners.items()
    }
    keys = jax.random.split(stream_key, (rounds // BLOCK, BLOCK))
    return jax.lax.scan(block, carries, keys)[1]
