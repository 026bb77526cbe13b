"""The two networks in PyTorch, with the weights of their JAX versions."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import torch
from torch import nn
from torch.nn import functional

from experiments.cifar.resnet import CHANNEL_MEAN, CHANNEL_STD
from experiments.common.bert import NORM_EPSILON, PROJECTIONS
from experiments.shrinking.job import Job, Network

NAMES = {
    "kernel": "weight",
    "scale": "weight",
    "mean": "running_mean",
    "var": "running_var",
}
# The order in which PyTorch stores the axes of a JAX array, by their number.
AXES = {1: (0,), 2: (1, 0), 4: (3, 2, 0, 1)}


class TorchNetwork(nn.Module):
    """A network whose ``forward`` maps a batch to the loss.

    Attributes:
        pruned: The layers whose outputs are the neurons or channels to remove.
        heads: The layers whose outputs are heads, with the number of them.
    """

    pruned: list[nn.Module]
    heads: dict[nn.Module, int]

    def __init__(self, job: Job, norm: Callable[[int], nn.Module]) -> None:
        super().__init__()
        self.template, self.layers = job.network, _modules(job.network["params"], norm)
        for path, array in jax.tree.leaves_with_path(job.network):
            values = np.transpose(array, AXES[array.ndim])
            self._tensor(path).data.copy_(torch.tensor(values))

    def as_network(self) -> Network:
        """Returns the present weights in the layout of the JAX version."""

        def read(path: Any, array: np.ndarray) -> np.ndarray:
            values = self._tensor(path).detach().numpy()
            return np.ascontiguousarray(values.transpose(np.argsort(AXES[array.ndim])))

        return jax.tree.map_with_path(read, self.template)

    def _tensor(self, path: Any) -> Any:
        _, *owners, name = (str(key.key) for key in path)
        return getattr(
            self.layers.get_submodule(".".join(owners)), NAMES.get(name, name)
        )


class Encoder(TorchNetwork):
    """The top layers of the sentence encoder."""

    def __init__(self, job: Job) -> None:
        super().__init__(job, lambda width: nn.LayerNorm(width, NORM_EPSILON))
        self.head_size = job.groups[1].size
        self.pruned = [layer.up for layer in self.layers.values()]
        self.heads = {
            layer[name]: layer[name].out_features // self.head_size
            for layer in self.layers.values()
            for name in PROJECTIONS
        }

    def forward(self, x: Any, mask: Any, target: Any) -> Any:
        for layer in self.layers.values():
            query, key, value = (
                layer[name](x).unflatten(-1, (-1, self.head_size)).transpose(1, 2)
                for name in PROJECTIONS
            )
            mixed = functional.scaled_dot_product_attention(
                query, key, value, mask[:, None, None]
            )
            x = layer.norm1(x + layer.out(mixed.transpose(1, 2).flatten(2)))
            x = layer.norm2(x + layer.down(functional.gelu(layer.up(x))))
        embeddings = functional.normalize((x * mask[..., None]).sum(1))
        return 1 - (embeddings * target).sum(1).mean()


class ResNet(TorchNetwork):
    """The ResNet20."""

    def __init__(self, job: Job) -> None:
        super().__init__(job, nn.BatchNorm2d)
        self.pruned = [block.conv1.conv for block in self.layers.blocks.values()]
        self.heads = {}

    def forward(self, images: Any, labels: Any) -> Any:
        def unit(modules: Any, x: Any) -> Any:
            return modules.norm(modules.conv(x))

        x = (images - torch.tensor(CHANNEL_MEAN)) / torch.tensor(CHANNEL_STD)
        x = unit(self.layers.stem, x.permute(0, 3, 1, 2).contiguous())
        for block in self.layers.blocks.values():
            shortcut = unit(block.shortcut, x) if "shortcut" in block else x
            x = (shortcut + unit(block.conv2, unit(block.conv1, x).relu())).relu()
        return functional.cross_entropy(self.layers.head(x.mean((2, 3))), labels.long())


def _modules(part: Any, norm: Callable[[int], nn.Module]) -> Any:
    """Returns layers of the shapes in a nested dictionary of parameters."""
    if "scale" in part:
        return norm(len(part["scale"]))
    if "kernel" not in part:
        return nn.ModuleDict({str(k): _modules(v, norm) for k, v in part.items()})
    *window, inputs, outputs = part["kernel"].shape
    if not window:
        return nn.Linear(inputs, outputs)
    stride = 2 if outputs == 2 * inputs else 1
    return nn.Conv2d(inputs, outputs, window[0], stride, window[0] // 2, bias=False)


NETWORKS = {"MiniLM": Encoder, "ResNet20": ResNet}
