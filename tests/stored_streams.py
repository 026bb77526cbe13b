"""Runs of the streaming learners, and a script with which a release stores them.

``PYTHONPATH=RELEASE python stored_streams.py FILE.zip`` wrote ``data/states-v3.zip``.
"""

import pickle
import shutil
import sys
import tempfile
from pathlib import Path

import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp

import expgrad_jax as eg

ROWS, STEPS = 48, 300
START = {
    "table": np.zeros(ROWS, "f4"),
    "factors": np.float32(np.cos(np.arange(2 * ROWS)).reshape(ROWS, 2) / 20),
    "bias": np.float32(0),
}
OPTIONS = {
    "plain": {},
    "net": {"l1": {"table": 5e-3, "factors": 2e-3, "bias": 0.0}, "l2": 1e-3},
    "box": {"l1": 3e-3, "lower": -0.2, "upper": 0.4},
    "arrays": {
        "learning_rate": optax.cosine_decay_schedule(1.0, 4 * STEPS),
        "l1": {"table": np.linspace(0, 0.02, ROWS), "factors": 0.0, "bias": 0.0},
    },
    "groups": {
        "l1": 6e-3,
        "groups": {"table": np.arange(ROWS) // 3, "factors": 0, "bias": None},
    },
}
RUNS = [f"{kind}-{name}" for kind in ("dense", "lazy") for name in OPTIONS]


def learner_of(name):
    """Returns `init`, and a step that takes and returns the weights and the state."""
    kind, options = name.split("-")
    if kind == "dense":
        optimizer = optax.chain(optax.clip(9.0), eg.ada_exp(**OPTIONS[options]))

        def update(grads, params, state, value):
            updates, state = optimizer.update(grads, state, params, value=value)
            return optax.apply_updates(params, updates), state

        return optimizer.init, update
    learner = eg.lazy_ada_exp(**OPTIONS[options])

    def update(grads, _, state, value):
        state = learner.update(grads, state, value=value)
        return learner.read(state), state

    return learner.init, update


def loss(params, ids, labels):
    pairs = params["factors"][ids[:, 0]] * params["factors"][ids[:, 1]]
    logits = params["table"][ids].sum(1) + pairs.sum(1) + params["bias"]
    return optax.sigmoid_binary_cross_entropy(logits, labels).mean()


def advance(update, params, state, seed):
    """Returns the weights and the state after a stream, and the loss of each batch."""
    rng = np.random.default_rng(seed)
    ids = rng.integers(ROWS - 3, size=(STEPS, 16, 3))
    logits = np.where(ids < 12, 2 * np.sin(ids // 3 * 2 + 1), 0).sum(-1)
    labels = np.float32(rng.logistic(size=logits.shape) < logits)

    def step(carry, batch):
        value, grads = jax.value_and_grad(loss)(carry[0], *batch)
        return update(grads, *carry, value), value

    return jax.lax.scan(step, (params, state), (jnp.asarray(ids), labels))


def store(folder):
    for name in RUNS:
        init, update = learner_of(name)
        (params, state), _ = advance(update, START, init(START), 0)
        run = {"params": params, "state": state}
        run["later losses"] = advance(update, params, state, 1)[1]
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(jax.device_get(run)))
        (folder / f"{name}.msgpack").write_bytes(flax.serialization.to_bytes(state))
        with ocp.StandardCheckpointer() as checkpointer:
            checkpointer.save(folder / name, jax.tree.map(np.asarray, state))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        store(Path(folder))
        shutil.make_archive(Path(sys.argv[1]).with_suffix(""), "zip", folder)
