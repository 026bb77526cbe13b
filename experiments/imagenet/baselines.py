"""Other ways to choose a region. Each rates the pixels, and the best are taken."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy import ndimage

from experiments.imagenet.resnet import ResNet

OCCLUDERS = 7  # Along each side. Each is two strides wide.
RIM = 11  # Pixels, as in the masks of `explain.region` at this size.


def top_share(rating: np.ndarray, area: float) -> np.ndarray:
    """Returns a mask of the best pixels, with a soft rim."""
    mask = np.zeros(rating.size, np.float32)
    mask[np.argsort(-rating, axis=None, kind="stable")[: int(area * rating.size)]] = 1
    return ndimage.uniform_filter(mask.reshape(rating.shape), RIM)


def centred(image: np.ndarray) -> np.ndarray:
    """Rates a square in the middle highest."""
    y, x = (np.abs(np.arange(n) - (n - 1) / 2) for n in image.shape[:2])
    return -np.maximum(y[:, None], x)


def activation_map(network: ResNet, image: np.ndarray, label: int) -> np.ndarray:
    """The class activation map (Zhou et al., 2016)."""
    features = jax.jit(ResNet.features)(network, image[None])[0]
    return _enlarged(features @ network.kernel[:, label], image)


def occlusion(
    predict: Callable[[Any], Any], image: np.ndarray, background: np.ndarray, label: int
) -> np.ndarray:
    """How far the label's logit falls when a patch is replaced by the background."""
    strides, drops = np.array(image.shape[:2]) / OCCLUDERS, np.zeros((OCCLUDERS,) * 2)
    for place in np.ndindex(drops.shape):
        ends = (
            (np.add(place, shift) * strides).clip(0).astype(int)
            for shift in (-0.5, 1.5)
        )
        patch, hidden = tuple(map(slice, *ends)), image.copy()
        hidden[patch] = background[patch]
        drops[place] = -predict(hidden[None])[0, label]
    return _enlarged(drops, image)


def _enlarged(rating: Any, image: np.ndarray) -> np.ndarray:
    return np.asarray(jax.image.resize(rating, image.shape[:2], "bilinear"))
