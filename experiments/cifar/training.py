"""Trains the ResNet20 with a one-cycle schedule, and scores classifiers."""

import functools
from typing import Any

import jax
import numpy as np
import optax
from flax import nnx
from tqdm import tqdm

from experiments.cifar.dataset import Images, to_unit_range
from experiments.cifar.photos import SIDE
from experiments.cifar.resnet import Classifier, ResNet20
from experiments.common.files import Checkpoint

PEAK_RATE_PER_IMAGE = 0.2 / 128
WEIGHT_DECAY = 5e-4
MAX_SHIFT = 4


def augment(pixels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Shifts each image by up to four pixels, and mirrors half of them."""
    count = len(pixels)
    margin = (MAX_SHIFT, MAX_SHIFT)
    padded = np.pad(pixels, ((0, 0), margin, margin, (0, 0)), mode="reflect")
    rows, columns = rng.integers(2 * MAX_SHIFT + 1, size=(2, count, 1)) + range(SIDE)
    columns = np.where(rng.random((count, 1)) < 0.5, columns[:, ::-1], columns)
    return padded[np.arange(count)[:, None, None], rows[:, :, None], columns[:, None]]


def predict_labels(classifier: Classifier, pixels: np.ndarray) -> np.ndarray:
    """Classifies images in batches that fit the cache."""
    batches = np.split(pixels, range(20, len(pixels), 20))
    logits = [np.asarray(classifier(to_unit_range(batch))) for batch in batches]
    return np.concatenate(logits).argmax(axis=1)


def train(
    images: Images, checkpoint: Checkpoint, *, epochs: int, batch_size: int, seed: int
) -> ResNet20:
    """Trains from the checkpoint's last epoch, and saves after each one."""
    batches = len(images.labels) // batch_size
    peak, steps = PEAK_RATE_PER_IMAGE * batch_size, epochs * batches
    rise = max(steps // 4, 1)
    schedule = optax.join_schedules(
        [
            optax.linear_schedule(peak / 25, peak, rise),
            optax.linear_schedule(peak, 0.0, max(steps - rise, 1)),
        ],
        [rise],
    )
    optimizer = optax.chain(
        optax.add_decayed_weights(WEIGHT_DECAY),
        optax.sgd(schedule, momentum=0.9, nesterov=True),
    )
    graph, *parts = nnx.split(ResNet20(nnx.Rngs(seed)), nnx.Param, ...)
    params, statistics = parts

    def loss(params: Any, statistics: Any, x: jax.Array, y: jax.Array) -> Any:
        model = nnx.merge(graph, params, statistics, copy=True)
        losses = optax.softmax_cross_entropy_with_integer_labels(model(x), y)
        return losses.mean(), nnx.state(model, nnx.BatchStat)

    @functools.partial(jax.jit, donate_argnums=0)
    def step(carry: Any, x: jax.Array, y: jax.Array) -> tuple[Any, jax.Array]:
        params, statistics, state = carry
        (value, statistics), grads = jax.value_and_grad(loss, has_aux=True)(
            params, statistics, x, y
        )
        updates, state = optimizer.update(grads, state, params)
        return (optax.apply_updates(params, updates), statistics, state), value

    carry = (params, statistics, optimizer.init(params))
    done = int(checkpoint.arrays.get("epoch", 0))
    if done:
        carry = jax.tree.map_with_path(
            lambda path, _: checkpoint.arrays[jax.tree_util.keystr(path)], carry
        )
    for epoch in range(done, epochs):
        rng = np.random.default_rng([seed, epoch])  # So a resumed run is the same run.
        order = rng.permutation(len(images.labels))[: batches * batch_size]
        progress = tqdm(order.reshape(batches, -1), f"epoch {epoch + 1}/{epochs}")
        for rows in progress:
            x = to_unit_range(augment(images.pixels[rows], rng))
            carry, value = step(carry, x, images.labels[rows])
            progress.set_postfix(loss=f"{value:.3f}", refresh=False)
        leaves = jax.tree.leaves_with_path(carry)
        checkpoint.update(
            {jax.tree_util.keystr(path): leaf for path, leaf in leaves}
            | {"epoch": epoch + 1}
        )
    return nnx.merge(graph, carry[0], carry[1])
