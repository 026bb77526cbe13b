"""Trains a factorisation machine in one pass, from small random embeddings."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax

import expgrad_jax as eg
from experiments.comparison import linear
from experiments.comparison.datasets import Stream

WIDTH, DEVIATION, BATCH_SIZE = 8, 0.01, 64
RATES = 10 ** np.arange(-3.5, 0.6, 0.5)
PEERS: dict[str, Callable[..., Any]] = {
    "AdaGrad": functools.partial(optax.adagrad, initial_accumulator_value=0, eps=1e-20),
    "Adam": optax.adam,
}


def suits(stream: Stream) -> bool:
    """Whether each example is a list of the same number of ids."""
    lengths = np.diff(stream.features.indptr)
    return np.ptp(lengths) == 0 and bool(np.all(stream.features.data == 1))


def losses(stream: Stream) -> dict[str, float]:
    """Returns the mean loss of one pass. Each peer gets its best rate."""
    count = len(stream.labels) // BATCH_SIZE
    ids = stream.features.indices.reshape(len(stream.labels), -1)
    batches = [
        x[: count * BATCH_SIZE].reshape(count, BATCH_SIZE, *x.shape[1:])
        for x in (ids, stream.labels)
    ]
    entries = stream.features.shape[1]
    factors = DEVIATION * jax.random.normal(jax.random.key(0), (entries, WIDTH))
    start = linear.zeros(entries) | {"factors": factors}

    def mean_loss(make: Callable[..., Any], rate: float) -> float:
        return float(_learn(make, stream.classes, rate, start, batches))

    return {"ada_exp": mean_loss(eg.ada_exp, 1.0)} | {
        name: float(np.nanmin([mean_loss(make, rate) for rate in RATES]))
        for name, make in PEERS.items()
    }


@functools.partial(jax.jit, static_argnums=(0, 1))
def _learn(make: Any, classes: int, rate: Any, start: Any, batches: Any) -> jax.Array:
    optimizer = optax.with_extra_args_support(make(rate))

    def loss(params: Any, ids: jax.Array, labels: jax.Array) -> jax.Array:
        factors = params["factors"][ids]
        pairs = (factors.sum(1) ** 2 - (factors**2).sum(1)).sum(1) / 2
        scores = params["bias"] + params["table"][ids].sum(1) + pairs
        return linear.losses(scores, labels, classes).mean()

    def step(carry: Any, batch: Any) -> tuple[Any, jax.Array]:
        params, state = carry
        value, grads = jax.value_and_grad(loss)(params, *batch)
        updates, state = optimizer.update(grads, state, params, value=value)
        return (optax.apply_updates(params, updates), state), value

    return jax.lax.scan(step, (start, optimizer.init(start)), batches)[1].mean()
