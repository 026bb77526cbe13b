"""ResNets in Flax NNX, for inference, from weights with the names that timm uses."""

import itertools
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from experiments.common.modules import Layers

CHANNEL_MEAN, CHANNEL_STD = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)
SIDE = 224

Weights = Mapping[str, np.ndarray]


def _unit(weights: Weights, conv: str, norm: str, stride: int = 1) -> nnx.Conv:
    """Returns a convolution with its batch norm folded in."""
    scale = weights[f"{norm}.weight"] / np.sqrt(weights[f"{norm}.running_var"] + 1e-5)
    bias = weights[f"{norm}.bias"] - scale * weights[f"{norm}.running_mean"]
    kernel = weights[f"{conv}.weight"].transpose(2, 3, 1, 0) * scale
    size, _, inputs, outputs = kernel.shape
    return nnx.Conv(
        inputs,
        outputs,
        (size, size),
        stride,
        padding=size // 2,
        kernel_init=lambda *_: jnp.asarray(kernel, jnp.float32),
        bias_init=lambda *_: jnp.asarray(bias, jnp.float32),
        rngs=nnx.Rngs(0),
    )


class Block(nnx.Module):
    """A basic block, or a bottleneck whose middle convolution has the stride."""

    def __init__(self, weights: Weights, name: str, stride: int) -> None:
        strides = (1, stride, 1) if f"{name}.conv3.weight" in weights else (stride, 1)
        self.units = Layers(
            _unit(weights, f"{name}.conv{k}", f"{name}.bn{k}", step)
            for k, step in enumerate(strides, 1)
        )
        shortcut = f"{name}.downsample.0", f"{name}.downsample.1"
        projects = f"{shortcut[0]}.weight" in weights
        self.shortcut = _unit(weights, *shortcut, stride) if projects else None

    def __call__(self, x: jax.Array) -> jax.Array:
        y = self.units[0](x)
        for unit in self.units[1:]:
            y = unit(nnx.relu(y))
        return nnx.relu(y + (x if self.shortcut is None else self.shortcut(x)))


class ResNet(nnx.Module):
    """Maps NHWC images of any size, with pixels in [0, 1], to logits."""

    def __init__(self, weights: Weights) -> None:
        self.stem, self.blocks = _unit(weights, "conv1", "bn1", 2), Layers()
        for stage in range(1, 5):
            for index in itertools.count():
                if f"layer{stage}.{index}.conv1.weight" not in weights:
                    break
                stride = 2 if stage > 1 and index == 0 else 1
                self.blocks.append(Block(weights, f"layer{stage}.{index}", stride))
        self.kernel = nnx.Param(jnp.asarray(weights["fc.weight"].T, jnp.float32))
        self.bias = nnx.Param(jnp.asarray(weights["fc.bias"], jnp.float32))

    def features(self, images: jax.Array) -> jax.Array:
        """Returns the last feature maps, whose mean the head reads."""
        x = (images - jnp.array(CHANNEL_MEAN)) / jnp.array(CHANNEL_STD)
        x = _max_pool(nnx.relu(self.stem(x)))
        for block in self.blocks:
            x = block(x)
        return x

    def __call__(self, images: jax.Array) -> jax.Array:
        return (
            self.features(images).mean(axis=(1, 2)) @ self.kernel[...] + self.bias[...]
        )


def _max_pool(x: jax.Array) -> jax.Array:
    """Pools 3 x 3 at stride 2, for ``x ≥ 0``. On CPUs, slices beat `nnx.max_pool`."""
    for axis in (1, 2):
        padded = jnp.pad(x, [(int(k == axis),) * 2 for k in range(4)])
        length = x.shape[axis]
        a, b, c = (
            jax.lax.slice_in_dim(padded, k, k + length, 2, axis) for k in range(3)
        )
        x = jnp.maximum(jnp.maximum(a, b), c)
    return x
