"""The paper's ResNet20 in Flax NNX, and its weight files."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from flax import nnx

from experiments.common.files import InputError, load_arrays, save_arrays
from experiments.common.modules import Layers

SHIPPED_WEIGHTS = Path(__file__).with_name("resnet20.npz")
CHANNEL_MEAN = (0.4914, 0.4822, 0.4465)
CHANNEL_STD = (0.2023, 0.1994, 0.2010)
WIDTHS = (16, 16, 16, 32, 32, 32, 64, 64, 64)

Classifier = Callable[[Any], jax.Array]


class Unit(nnx.Module):
    """A bias-free convolution and a batch norm."""

    def __init__(
        self, inputs: int, outputs: int, size: int, stride: int, rngs: nnx.Rngs
    ) -> None:
        self.conv = nnx.Conv(
            inputs,
            outputs,
            (size, size),
            stride,
            padding=size // 2,  # Not "SAME", which pads unevenly at stride 2.
            use_bias=False,
            rngs=rngs,
        )
        self.norm = nnx.BatchNorm(outputs, momentum=0.9, epsilon=1e-5, rngs=rngs)

    def __call__(self, x: jax.Array) -> jax.Array:
        return self.norm(self.conv(x))


class Block(nnx.Module):
    """A residual block, which halves the resolution when it widens."""

    def __init__(self, inputs: int, outputs: int, rngs: nnx.Rngs) -> None:
        widens = outputs != inputs
        self.conv1 = Unit(inputs, outputs, 3, 2 if widens else 1, rngs)
        self.conv2 = Unit(outputs, outputs, 3, 1, rngs)
        self.shortcut = Unit(inputs, outputs, 1, 2, rngs) if widens else None

    def __call__(self, x: jax.Array) -> jax.Array:
        shortcut = x if self.shortcut is None else self.shortcut(x)
        return nnx.relu(shortcut + self.conv2(nnx.relu(self.conv1(x))))


class ResNet20(nnx.Module):
    """Maps NHWC images with pixels in [0, 1] to ten logits."""

    def __init__(self, rngs: nnx.Rngs) -> None:
        self.stem = Unit(3, WIDTHS[0], 3, 1, rngs)
        self.blocks = Layers(
            Block(inputs, outputs, rngs)
            for inputs, outputs in zip((WIDTHS[0], *WIDTHS), WIDTHS, strict=False)
        )
        self.head = nnx.Linear(WIDTHS[-1], 10, rngs=rngs)

    def __call__(self, images: jax.Array) -> jax.Array:
        mean, std = (
            jnp.array(values, images.dtype).reshape(1, 1, 1, 3)
            for values in (CHANNEL_MEAN, CHANNEL_STD)
        )
        return self.from_normalised((images - mean) / std)

    def from_normalised(self, x: jax.Array) -> jax.Array:
        """The logits of images whose channels are already standardised."""
        x = self.stem(x)  # The authors have no ReLU here.
        for block in self.blocks:
            x = block(x)
        return self.head(x.mean(axis=(1, 2)))


def _named_variables(model: ResNet20) -> Iterator[tuple[str, nnx.Variable]]:
    units = {"stem": model.stem}
    for index, block in enumerate(model.blocks):
        for name in ("conv1", "conv2", "shortcut"):
            if (unit := getattr(block, name)) is not None:
                units[f"block{index}/{name}"] = unit
    for prefix, unit in units.items():
        yield f"{prefix}/kernel", unit.conv.kernel
        for name in ("scale", "bias", "mean", "var"):
            yield f"{prefix}/{name}", getattr(unit.norm, name)
    for name in ("kernel", "bias"):
        yield f"head/{name}", getattr(model.head, name)


def weight_shapes() -> dict[str, tuple[int, ...]]:
    """Returns the names and shapes of the arrays in a weight file, layer by layer."""
    model = nnx.eval_shape(lambda: ResNet20(nnx.Rngs(0)))
    return {name: value.shape for name, value in _named_variables(model)}


def save_weights(model: ResNet20, path: Path) -> None:
    """Writes the model as an ``.npz`` file."""
    save_arrays(path, {name: value[...] for name, value in _named_variables(model)})


def load_classifier(path: Path | None = None) -> Classifier:
    """Returns a stored network, by default ours, as a pure function of a batch."""
    return as_classifier(load_model(path))


def load_model(path: Path | None = None) -> ResNet20:
    """Returns a stored network, by default ours."""
    path = path or SHIPPED_WEIGHTS
    arrays = load_arrays(path, "an .npz file of ResNet20 weights")
    model = nnx.eval_shape(lambda: ResNet20(nnx.Rngs(0)))
    for name, variable in _named_variables(model):
        shape = variable.shape
        if name not in arrays or arrays[name].shape != shape:
            raise InputError(
                f"{path} has no array {name!r} of shape {shape}; "
                "give weights written by the train or the convert subcommand."
            )
        variable.copy_from(variable.replace(jnp.asarray(arrays[name], jnp.float32)))
    return model


def as_classifier(model: ResNet20) -> Classifier:
    """Returns a compiled copy of the model in evaluation mode."""
    model = nnx.clone(model)
    model.eval()
    graph, state = nnx.split(model)
    return jax.jit(lambda images: nnx.merge(graph, state)(images))
