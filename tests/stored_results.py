"""Results and pruning runs, and a script with which a release pickles them.

``PYTHONPATH=RELEASE python stored_results.py FILE`` wrote ``data/results-*.pickle``.
"""

import pickle
import sys
from pathlib import Path

import flax.serialization
import jax
import numpy as np
import optax

import expgrad_jax as eg

SHAPES = {"embedding": (9, 4), "kernel": (8, 6), "bias": (6,)}
TARGETS = {"entries": (0.5, None), "channels": (0.5, -1), "pattern": ("2:4", None)}


def random_start():
    """The stored results depend on this seed, and on the order of the draws."""
    rng = np.random.default_rng(0)
    return {name: np.float32(rng.normal(size=shape)) for name, shape in SHAPES.items()}


START = random_start()


def optimizer(name):
    sparsity, groups = TARGETS[name]
    mask = (
        {"embedding": False, "kernel": True, "bias": False}
        if name == "pattern"
        else None
    )
    return eg.sparsify(
        optax.sgd(0.02, 0.5), sparsity, steps=80, groups=groups, mask=mask
    )


def loss(params):
    return sum(((params[name] - 2 * START[name]) ** 2).sum() for name in START)


def train(optimizer, params, state, steps):
    def step(_, carry):
        updates, state = optimizer.update(jax.grad(loss)(carry[0]), carry[1], carry[0])
        return optax.apply_updates(carry[0], updates), state

    return jax.lax.fori_loop(0, steps, step, (params, state))


def everything():
    def predict(x):
        return x.reshape(len(x), -1).mean(1) - 0.4

    x = np.ones((1, 2), np.float32)
    yield "Explanation", eg.explain.pertinent_negative(predict, x, lower=0, upper=1)
    if not hasattr(eg, "sparsify"):
        return
    yield "Region", eg.explain.region(predict, np.ones((1, 4, 4, 1)), background=0)
    data = np.eye(2) / 2 + 0.3
    yield (
        "Counterfactual",
        eg.explain.counterfactual(predict, data, data=data, outputs="logits"),
    )
    for name in TARGETS:
        params, state = train(optimizer(name), START, optimizer(name).init(START), 10)
        yield name, jax.device_get((params, state, flax.serialization.to_bytes(state)))


if __name__ == "__main__":
    Path(sys.argv[1]).write_bytes(pickle.dumps(dict(everything())))
