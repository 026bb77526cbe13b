"""The training problems. Each is drawn anew for each seed, and needs no download."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from flax import linen
from sklearn.datasets import load_digits

import expgrad_jax as eg
from experiments.recipes.methods import train


class Task(NamedTuple):
    """A penalised problem.

    Attributes:
        start: The first parameters.
        loss: A function of the parameters and of some rows of ``data``.
        data: Arrays with one row for each example.
        options: The options of `eg.proximal`, apart from the next two.
        mask: A boolean for each leaf.
        is_centred: Whether the options apply to the change from ``start``.
        figure: Takes the selected leaves, less their centre, to the task's own figure.
    """

    start: Any
    loss: Callable[..., jax.Array]
    data: tuple[jax.Array, ...]
    options: dict[str, Any]
    mask: Any
    is_centred: bool
    figure: Callable[[list[jax.Array]], Any]


class Perceptron(linen.Module):
    """Dense layers with ReLU between them."""

    widths: tuple[int, ...]

    @linen.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        for width in self.widths[:-1]:
            x = linen.relu(linen.Dense(width)(x))
        return linen.Dense(self.widths[-1])(x)


class Attention(linen.Module):
    """One transformer block, whose tokens are the eight rows of a digit."""

    @linen.compact
    def __call__(self, pixels: jax.Array) -> jax.Array:
        x = linen.Dense(32)(pixels.reshape(-1, 8, 8))
        x += self.param("position", linen.initializers.normal(0.1), (1, 8, 32))
        x += linen.MultiHeadDotProductAttention(2, name="SelfAttention_0")(
            linen.LayerNorm()(x)
        )
        x += Perceptron((64, 32))(linen.LayerNorm()(x))
        return linen.Dense(10)(x.mean(1))


def inputs(key: jax.Array) -> Task:
    """A group lasso on a network's 50 inputs, of which 4 matter."""
    keys, model = jax.random.split(key, 3), Perceptron((64, 1))
    x = jax.random.normal(keys[0], (4000, 50))
    y = jnp.sin(2 * x[:, 0]) + x[:, 1] * x[:, 2] + abs(x[:, 3])
    y += 0.1 * jax.random.normal(keys[1], y.shape)
    start = model.init(keys[2], x[:1])
    return Task(
        start,
        lambda params, x, y: (
            (jnp.asarray(model.apply(params, x))[:, 0] - y) ** 2
        ).mean(),
        (x, y),
        {"l1": 0.03, "groups": 0},
        _kernels(start, "Dense_0"),
        False,
        lambda leaves: leaves[0].any(1).sum(),
    )


def classifier(model: linen.Module, key: jax.Array) -> Task:
    """An ℓ1 penalty on the kernels of a network for scikit-learn's digits."""
    pixels, labels = load_digits(return_X_y=True)
    data = jnp.asarray(pixels / 16), jnp.asarray(labels)

    def loss(params: Any, x: jax.Array, y: jax.Array) -> jax.Array:
        logits = model.apply(params, x)
        return optax.softmax_cross_entropy_with_integer_labels(logits, y).mean()

    start = model.init(key, data[0][:1])
    return Task(start, loss, data, {"l1": 5e-4}, _kernels(start), False, _nonzeros)


def sparse_tuning(key: jax.Array) -> Task:
    """Fine-tunes a network for digits on digits that are upside down."""
    task = classifier(Perceptron((64, 64, 10)), key)
    fitted = train(optax.adam(3e-3), task.start, task.loss, task.data, 400, key)
    flipped = task.data[0].reshape(-1, 8, 8)[:, ::-1].reshape(-1, 64), task.data[1]
    return task._replace(
        start=fitted, data=flipped, options={"l1": 1e-3}, is_centred=True
    )


def low_rank_tuning(key: jax.Array) -> Task:
    """The same, with the nuclear norm of the change in each kernel."""
    return sparse_tuning(key)._replace(
        options={"l1": 0.03, "spectral": True},
        figure=lambda leaves: sum(jnp.linalg.matrix_rank(x, rtol=1e-4) for x in leaves),
    )


def autoencoder(key: jax.Array) -> Task:
    """A sparse autoencoder, for sums of a few of 64 directions in 32 dimensions."""
    keys = jax.random.split(key, 4)
    truth = _unit_rows(jax.random.normal(keys[0], (64, 32)))
    is_active = jax.random.bernoulli(keys[1], 3 / 64, (8000, 64))
    x = (is_active * jax.random.uniform(keys[2], is_active.shape, minval=0.5)) @ truth
    decoder = _unit_rows(jax.random.normal(keys[3], (128, 32)))

    def loss(params: Any, x: jax.Array) -> jax.Array:
        code = jax.nn.relu(x @ params["encoder"] + params["bias"])
        errors = code @ params["decoder"] - x
        return ((errors**2).sum() + 0.3 * code.sum()) / len(x)

    return Task(
        {"encoder": decoder.T / 4, "bias": jnp.zeros(128), "decoder": decoder},
        loss,
        (x,),
        {"penalty": eg.penalties.l2_ball(1.0, axis=1)},
        {"encoder": False, "bias": False, "decoder": True},
        False,
        lambda leaves: ((truth @ _unit_rows(leaves[0]).T).max(1) > 0.95).sum(),
    )


def mixture(key: jax.Array) -> Task:
    """Weights on a simplex for 100 forecasts, of which 5 make up the target."""
    keys = jax.random.split(key, 3)
    scales = jnp.exp(jax.random.normal(keys[0], (100,)) / 2)
    x = jax.random.normal(keys[1], (4000, 100)) * scales
    y = x[:, :5].sum(1) * 0.3 + 0.3 * jax.random.normal(keys[2], (4000,))
    return Task(
        jnp.full(100, 0.01),
        lambda w, x, y: ((x @ w - y) ** 2).mean(),
        (x, y),
        {"penalty": eg.penalties.simplex()},
        True,
        False,
        _nonzeros,
    )


def _kernels(params: Any, layer: str = "") -> Any:
    def is_chosen(path: Any, _: Any) -> bool:
        name = jax.tree_util.keystr(path)
        return "kernel" in name and layer in name

    return jax.tree.map_with_path(is_chosen, params)


def _nonzeros(leaves: list[jax.Array]) -> jax.Array:
    return jnp.stack(list(map(jnp.count_nonzero, leaves))).sum()


def _unit_rows(matrix: jax.Array) -> jax.Array:
    return matrix / (jnp.linalg.norm(matrix, axis=1, keepdims=True) + 1e-12)


# For each task, the function that draws it, its steps, and what it counts.
TASKS: dict[str, tuple[Callable[[jax.Array], Task], int, str]] = {
    "inputs": (inputs, 4000, "inputs kept"),
    "sparse-tuning": (sparse_tuning, 1000, "weights changed"),
    "low-rank-tuning": (low_rank_tuning, 500, "sum of ranks"),
    "autoencoder": (autoencoder, 2000, "directions found"),
    "simplex": (mixture, 2000, "non-zeros"),
    "mlp": (functools.partial(classifier, Perceptron((128, 10))), 2000, "non-zeros"),
    "attention": (functools.partial(classifier, Attention()), 1000, "non-zeros"),
}
