"""Prunes with `sparsify`, and cuts with `shrink`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

import expgrad_jax as eg
from experiments.shrinking.job import CLIP_NORM, WEIGHT_DECAY, Job, Network, schedule

# Maps a learning rate and a seed to the smaller network.
Method = Callable[[float, int], Network]


def with_sparsify(job: Job, steps: int) -> Method:
    """Returns the method, which compiles its step once for all rates."""

    def optimizer(rate: Any) -> optax.GradientTransformation:
        adamw = optax.adamw(
            lambda t: rate * schedule(steps)(t), weight_decay=WEIGHT_DECAY
        )
        inner = optax.chain(optax.clip_by_global_norm(CLIP_NORM), adamw)
        return eg.sparsify(inner, job.sparsity, steps=steps, groups=job.groups)

    @functools.partial(jax.jit, donate_argnums=(0, 1))
    def step(network: Network, state: Any, batch: Any, rate: Any) -> Any:
        grads, statistics = jax.grad(job.loss, has_aux=True)(network, batch)
        updates, state = optimizer(rate).update(
            grads["params"], state, network["params"]
        )
        params = optax.apply_updates(network["params"], updates)
        return {"params": params, "statistics": statistics}, state

    def run(rate: float, seed: int) -> Network:
        network = jax.tree.map(jnp.array, job.network)
        state = optimizer(rate).init(network["params"])
        for batch in job.batches(seed, steps):
            network, state = jax.block_until_ready(step(network, state, batch, rate))
        return eg.shrink(network, job.groups)

    return run
