"""The repository's ResNet20 loses half of each block's inner channels."""

import zlib
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax
from flax import nnx

import expgrad_jax as eg
from experiments.cifar.dataset import load_cifar10, to_unit_range
from experiments.cifar.resnet import load_model
from experiments.cifar.training import augment
from experiments.shrinking.job import Batch, Job, Network, in_batches

BATCH_SIZE = 25
CHANNELS = eg.Units(
    {
        "conv1/conv/kernel": -1,
        "conv1/norm/scale": -1,
        "conv1/norm/bias": -1,
        "conv2/conv/kernel": -2,
    },
    uniform=True,
    statistics={"conv1/norm/mean": -1, "conv1/norm/var": -1},
)


def resnet20(data: Path | None) -> Job:
    """The network has seen all training images, so a fifth of the others validate."""
    train, unseen = load_cifar10(data, "train"), load_cifar10(data, "test")
    order = np.random.default_rng(0).permutation(len(unseen.labels))
    validation, test = (
        in_batches((to_unit_range(unseen.pixels[rows]), unseen.labels[rows]), 50)
        for rows in np.split(order, [len(order) // 5])
    )
    graph, *templates = nnx.split(load_model(), nnx.Param, nnx.BatchStat)

    def rebuilt(network: Network) -> Any:
        states = [
            jax.tree.unflatten(
                jax.tree.structure(template), jax.tree.leaves(network[k])
            )
            for k, template in zip(("params", "statistics"), templates, strict=True)
        ]
        return nnx.merge(graph, *states, copy=True)

    def loss(network: Network, batch: Batch) -> tuple[jax.Array, Any]:
        model = rebuilt(network)
        model.train()
        losses = optax.softmax_cross_entropy_with_integer_labels(
            model(batch[0]), batch[1]
        )
        return losses.mean(), nnx.to_pure_dict(nnx.state(model, nnx.BatchStat))

    def accuracy(network: Network, batch: Batch) -> jax.Array:
        model = rebuilt(network)
        model.eval()
        return 100 * (model(batch[0]).argmax(axis=1) == batch[1]).mean()

    def draw(rng: np.random.Generator) -> Batch:
        rows = rng.integers(len(train.labels), size=BATCH_SIZE)
        return to_unit_range(augment(train.pixels[rows], rng)), train.labels[rows]

    params, statistics = jax.device_get([nnx.to_pure_dict(x) for x in templates])
    return Job(
        "ResNet20",
        {"params": params, "statistics": statistics},
        (CHANNELS,),
        (0.5,),
        "accuracy (%)",
        max,
        loss,
        jax.jit(accuracy),
        draw,
        validation,
        test,
        zlib.crc32(train.pixels.tobytes()),
    )
