"""A sparse model of handwritten digits, from the products of pairs of pixels.

`expgrad demo` runs this file, and a copy of it also runs by itself. Four Optax chains
minimise the same objective: the cross-entropy, plus an ℓ1 and a small ℓ2 penalty.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib.figure import Figure
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

import expgrad_jax as eg

L1, L2 = 3e-3, 1e-4
REPORTS, STEPS_PER_REPORT, BATCH_SIZE = 40, 50, 32


def chains() -> dict[str, optax.GradientTransformation]:
    """Returns the optimisers. Those of the paper need no learning rate."""
    ridge = optax.add_decayed_weights(L2)
    adam = optax.adam(optax.cosine_decay_schedule(0.01, REPORTS * STEPS_PER_REPORT))
    # This adds what the gradient would gain if the loss had the ℓ1 penalty in it.
    l1_in_loss = optax.stateless_with_tree_map(lambda g, w: g + L1 * jnp.sign(w))
    return {
        "exp_md": optax.chain(ridge, eg.exp_md(l1=L1)),
        "exp_ftrl": optax.chain(ridge, eg.exp_ftrl(l1=L1)),
        "proximal around Adam": eg.proximal(optax.chain(ridge, adam), l1=L1),
        "Adam, l1 in the loss": optax.chain(ridge, l1_in_loss, adam),
    }


def load() -> list[jax.Array]:
    """Returns the training and held-out features, and then their labels."""
    pixels, labels = load_digits(return_X_y=True)
    # With a constant pixel, the products include each pixel alone and an intercept.
    pixels = np.column_stack([pixels / 8 - 1, np.ones(len(pixels))])
    left, right = np.triu_indices(pixels.shape[1])
    features = pixels[:, left] * pixels[:, right]
    parts = train_test_split(features, labels, random_state=0, stratify=labels)
    return list(map(jnp.asarray, parts))


def loss(w: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
    """Returns the cross-entropy, without the penalties."""
    return optax.softmax_cross_entropy_with_integer_labels(x @ w, y).mean()


def train(optimizer: optax.GradientTransformation, data: list[jax.Array]) -> Any:
    """Returns the objective, held-out accuracy and non-zeros at each report."""
    x, held_x, y, held_y = data

    def step(carry: Any, rows: jax.Array) -> Any:
        w, state = carry
        updates, state = optimizer.update(jax.grad(loss)(w, x[rows], y[rows]), state, w)
        return (optax.apply_updates(w, updates), state), None

    def report(carry: Any, batches: jax.Array) -> Any:
        (w, state), _ = jax.lax.scan(step, carry, batches)
        objective = loss(w, x, y) + L1 * jnp.abs(w).sum() + L2 / 2 * (w * w).sum()
        accuracy = ((held_x @ w).argmax(1) == held_y).mean()
        return (w, state), (objective, accuracy, jnp.count_nonzero(w))

    shape, w = (REPORTS, STEPS_PER_REPORT, BATCH_SIZE), jnp.zeros((x.shape[1], 10))
    batches = jax.random.randint(jax.random.key(0), shape, 0, len(x))
    return jax.lax.scan(report, (w, optimizer.init(w)), batches)[1]


def run() -> Figure:
    """Prints where each optimiser ends, and returns a figure of their progress."""
    data, steps = load(), STEPS_PER_REPORT * np.arange(1, REPORTS + 1)
    figure = Figure(figsize=(11, 3.5), layout="constrained")
    panels, titles = (
        figure.subplots(1, 3),
        ["objective", "held-out accuracy", "non-zeros"],
    )
    print(f"Learning {10 * data[0].shape[1]:,} weights from {len(data[0]):,} digits.")
    print(f"{'optimiser':22}{titles[0]:>10}{titles[1]:>19}{titles[2]:>11}")
    for name, optimizer in chains().items():
        curves = train(optimizer, data)
        objective, accuracy, nonzeros = (curve[-1].item() for curve in curves)
        print(f"{name:22}{objective:10.3f}{accuracy:19.1%}{nonzeros:11,}", flush=True)
        for panel, curve in zip(panels, curves, strict=True):
            panel.plot(steps, curve, label=name)
    for panel, title in zip(panels, titles, strict=True):
        panel.set(title=title, xlabel="step")
    panels[0].legend()
    return figure


if __name__ == "__main__":
    run().savefig("demo.png")
