"""Prunes with Torch-Pruning (Fang et al., 2023), which the user installs."""

from typing import Any, NamedTuple

import numpy as np
import torch
import torch_pruning
from torch import nn

from experiments.shrinking.job import CLIP_NORM, WEIGHT_DECAY, Job, Network, schedule
from experiments.shrinking.ours import Method
from experiments.shrinking.torch_networks import NETWORKS, TorchNetwork


class Setting(NamedTuple):
    """How Torch-Pruning is used.

    Attributes:
        by_loss: Whether it scores by the gradient, under one budget for all layers if
            the job allows that. Otherwise it goes by magnitude, equally in each layer.
        cuts: The fractions of the run at which it cuts, by equal amounts.
        probes: The number of batches whose gradient it reads before each cut. They
            are not counted as steps.
    """

    by_loss: bool
    cuts: tuple[float, ...]
    probes: int = 0


DEFAULT = Setting(False, (0.0,))
# The best on the validation examples, of 11 settings for MiniLM and 4 for the ResNet20.
BY_LOSS = {
    "MiniLM": Setting(True, (0.02, 0.08, 0.14, 0.2), 4),
    "ResNet20": Setting(True, (0.0,), 16),
}


def with_torch_pruning(job: Job, steps: int, setting: Setting) -> Method:
    """Returns the method. A cut replaces the parameters, so AdamW starts anew."""
    torch.set_num_threads(1)  # The runs share the cores.
    fractions = np.asarray(schedule(steps)(np.arange(steps))).tolist()
    cuts = [round(fraction * steps) for fraction in setting.cuts]

    def run(rate: float, seed: int) -> Network:
        network, rng = NETWORKS[job.name](job), np.random.default_rng([seed, 1])
        pruner = _pruner(job, network, setting, _tensors(job.draw(rng)))
        network.train()
        for step, batch in enumerate(job.batches(seed, steps)):
            for _ in range(cuts.count(step)):
                network.zero_grad()
                for _ in range(setting.probes):
                    network(*_tensors(job.draw(rng))).backward()
                pruner.step()
            if step == 0 or step in cuts:
                adamw = torch.optim.AdamW(
                    network.parameters(), weight_decay=WEIGHT_DECAY
                )
            adamw.param_groups[0]["lr"] = rate * fractions[step]
            network.zero_grad()
            network(*_tensors(batch)).backward()
            nn.utils.clip_grad_norm_(network.parameters(), CLIP_NORM)
            adamw.step()
        return network.as_network()

    return run


def _pruner(job: Job, network: TorchNetwork, setting: Setting, batch: Any) -> Any:
    importance = torch_pruning.importance
    shared = setting.by_loss and not job.groups[0].uniform
    return torch_pruning.pruner.BasePruner(
        network,
        batch,
        importance.GroupTaylorImportance(multivariable=True, normalizer=None)
        if setting.by_loss
        else importance.GroupMagnitudeImportance(),
        global_pruning=shared,
        pruning_ratio=job.sparsity[0],
        # Without a scope of their own, the neurons would share a budget with the heads.
        pruning_ratio_dict={tuple(network.pruned): job.sparsity[0]} if shared else None,
        iterative_steps=len(setting.cuts),
        ignored_layers=[
            layer
            for layer in network.modules()
            if isinstance(layer, nn.Linear | nn.Conv2d)
            and layer not in (*network.pruned, *network.heads)
        ],
        num_heads=dict(network.heads),
        prune_num_heads=True,
        prune_head_dims=False,
        head_pruning_ratio=job.sparsity[-1],
        # Its defaults for these are dictionaries that all pruners share.
        in_channel_groups={},
        out_channel_groups={},
    )


def _tensors(batch: Any) -> list[Any]:
    return [torch.tensor(column) for column in batch]
