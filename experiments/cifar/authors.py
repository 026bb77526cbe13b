"""The explanation problem as the authors' code poses it (mrdexteritas/exp_grad).

Their variable is the network's normalised input, and their white-box gradients are
taken with batch norm in training mode. There the stored statistics also drift towards
each image's own, which we leave out.
"""

import jax
import numpy as np
from flax import nnx

from experiments.cifar.convergence import BoxedProblem
from experiments.cifar.resnet import CHANNEL_MEAN, CHANNEL_STD, Classifier, ResNet20


def normalised(images: np.ndarray) -> np.ndarray:
    """Converts pixels in [0, 1] to the authors' coordinates."""
    return ((images - np.array(CHANNEL_MEAN)) / CHANNEL_STD).astype(np.float32)


def problems(
    kind: str, images: np.ndarray, labels: np.ndarray, penalty: float
) -> BoxedProblem:
    """States each image's problem. A PP lies between zero and the image."""
    x, ones = normalised(images), np.ones(len(labels), np.float32)
    if kind == "PP":
        lower, upper = np.minimum(x, 0), np.maximum(x, 0)
        return BoxedProblem(0 * x, labels, -ones, penalty * ones, lower, upper)
    black, white = normalised(0 * images), normalised(0 * images + 1)
    return BoxedProblem(x, labels, ones, penalty * ones, black - x, white - x)


def classifier(model: ResNet20, *, training: bool) -> Classifier:
    """Classifies normalised images, in training mode by each one's own statistics."""
    model = nnx.clone(model)
    model.set_attributes(use_running_average=not training)
    graph, state = nnx.split(model)

    def one(x: jax.Array) -> jax.Array:
        return nnx.merge(graph, state, copy=True).from_normalised(x[None])[0]

    return jax.jit(jax.vmap(one))
