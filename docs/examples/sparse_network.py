"""Trains a Flax MLP on scikit-learn's digits, and prints its accuracy and sparsity."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

import expgrad_jax as eg

images, labels = load_digits(return_X_y=True)
x, test_x, y, test_y = train_test_split(images / 16, labels, random_state=0)
rngs = nnx.Rngs(0)
model = nnx.Sequential(
    nnx.Linear(64, 128, rngs=rngs), nnx.relu, nnx.Linear(128, 10, rngs=rngs)
)
graph, start = nnx.split(model)
batches = np.random.default_rng(0).integers(len(y), size=(3000, 64))


def train(optimizer: optax.GradientTransformation) -> nnx.State:
    """Takes one step for each batch."""

    def loss(params, rows):
        logits = nnx.merge(graph, params)(jnp.asarray(x)[rows])
        return optax.softmax_cross_entropy_with_integer_labels(
            logits, jnp.asarray(y)[rows]
        ).mean()

    def step(carry, rows):
        params, state = carry
        updates, state = optimizer.update(jax.grad(loss)(params, rows), state, params)
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(step, (start, optimizer.init(start)), batches)[0][0]


def on_kernels(l1: float) -> nnx.State:
    """Leaves the biases unpenalised."""
    return jax.tree.map(lambda leaf: l1 if leaf.ndim > 1 else 0.0, start)


for name, optimizer in {
    "exp_md(l1=1e-3)": eg.exp_md(l1=on_kernels(1e-3)),
    "exp_ftrl(l1=1e-3)": eg.exp_ftrl(l1=on_kernels(1e-3)),
    "exp_ftrl(l1=1e-3, beta=0.1)": eg.exp_ftrl(l1=on_kernels(1e-3), beta=0.1),
    "exp_ftrl(l1=3e-4, beta=0.1)": eg.exp_ftrl(l1=on_kernels(3e-4), beta=0.1),
    "ada_ftrl(learning_rate=0.3, l1=3e-4)": eg.ada_ftrl(0.3, l1=on_kernels(3e-4)),
    "optax.adam(1e-3)": optax.adam(1e-3),
}.items():
    params = train(optimizer)
    accuracy = np.mean(nnx.merge(graph, params)(test_x).argmax(1) == test_y)
    weights = np.concatenate([w.ravel() for w in jax.tree.leaves(params) if w.ndim > 1])
    print(f"| `{name}` | {accuracy:.1%} | {np.mean(weights == 0):.1%} |")
