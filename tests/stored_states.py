"""Runs of optimisers, and a script with which a release stores them in three ways.

``PYTHONPATH=RELEASE python stored_states.py FILE.zip`` wrote ``data/states-*.zip``.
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

START = {"w": np.float32([[0.3, -0.2], [0.1, 0.4]]), "b": np.float32([0.1, 0])}
DECAY = optax.cosine_decay_schedule(1.0, 20)
inject = optax.inject_hyperparams
# The first release stored these.
CHANGED = {
    "array-rate": lambda: eg.ada_ftrl(jnp.float32(0.3), l1=0.05, accelerate=True),
    "injected": lambda: optax.chain(
        optax.clip(9.0), inject(eg.exp_ftrl)(l1=0.05, beta=0.1, radius=2.0)
    ),
    "partition": lambda: optax.partition(
        {"w": eg.exp_md(beta=jnp.float32(0.1)), "b": optax.adam(0.1)},
        {"w": "w", "b": "b"},
    ),
}
UNCHANGED = {
    "exp_md": lambda: eg.exp_md(DECAY, l1=0.05, accelerate=True, radius=2.0),
    "exp_ftrl": lambda: eg.exp_ftrl(l1=DECAY, hint="learned"),
    "exp_fista": lambda: eg.exp_fista(l1=0.05),
}
# The first release lacked these, or got them wrong.
CHANGED_SINCE_V2 = {
    "schedule": lambda: eg.exp_ftrl(DECAY, l1=0.05),
    "injected-schedules": lambda: inject(eg.exp_ftrl)(DECAY, l1=0.05, beta=DECAY),
    "follow": lambda: eg.exp_ftrl(DECAY, l1=0.05, follow=True, accelerate=True),
}
RUNS = CHANGED | UNCHANGED | CHANGED_SINCE_V2
ADAM = optax.adam(optax.cosine_decay_schedule(0.1, 20))
# Format 5 stored these too.
SINCE_V5 = {
    "proximal-l1": lambda: eg.proximal(ADAM, l1=0.5),
    "proximal-ball": lambda: optax.MultiSteps(eg.proximal(ADAM, radius=1.0), 1),
    "proximal-masked": lambda: eg.proximal(
        ADAM, l1=0.5, spectral=True, mask={"w": True, "b": False}, center=START
    ),
    "ada_exp": lambda: eg.ada_exp(l1=0.05),
    "fista-follow": lambda: eg.fista(l1=0.05, follow=True),
    "sparsify": lambda: eg.sparsify(ADAM, 0.5, steps=16),
}


def loss(params):
    return ((params["w"] @ params["w"] + params["b"][None] - 1) ** 2).sum()


def advance(optimizer, params, state):
    def step(_, carry):
        value, grads = jax.value_and_grad(loss)(carry[0])
        updates, state = optimizer.update(
            grads, carry[1], carry[0], value=value, value_fn=loss
        )
        return optax.apply_updates(carry[0], updates), state

    return jax.lax.fori_loop(0, 5, step, (params, state))


def store(folder):
    runs = RUNS | SINCE_V5 if hasattr(eg, "proximal") else RUNS
    for name, make in runs.items():
        if name == "follow" and not hasattr(eg, "sparsify"):
            continue
        optimizer = make()
        params, state = advance(optimizer, START, optimizer.init(START))
        run = {"params": params, "state": state}
        run["later"] = advance(optimizer, params, state)[0]
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(jax.device_get(run)))
        (folder / f"{name}.msgpack").write_bytes(flax.serialization.to_bytes(state))
        with ocp.StandardCheckpointer() as checkpointer:
            checkpointer.save(folder / name, jax.tree.map(np.asarray, state))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        store(Path(folder))
        shutil.make_archive(Path(sys.argv[1]).with_suffix(""), "zip", folder)
