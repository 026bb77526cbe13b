"""Gradual magnitude pruning (Zhu and Gupta, 2017), globally or in each layer."""

from typing import NamedTuple

import numpy as np


class Target(NamedTuple):
    """A share of the entries, a share of the output channels, or a pattern."""

    sparsity: float | str
    channels: bool = False

    def __str__(self) -> str:
        if isinstance(self.sparsity, str):
            return self.sparsity
        return f"{100 * self.sparsity:g}%" + " of channels" * self.channels


def ramp(step: int, start: float, end: float) -> float:
    """Rises from 0 to 1, quickly at first."""
    return 1 - float(np.clip((end - step) / (end - start), 0, 1)) ** 3


def keep(
    weights: list[np.ndarray], target: Target, progress: float, by_layer: bool = False
) -> list[np.ndarray]:
    """Returns the entries that stay, at a point of the ramp.

    Each array is one layer, with its inputs and its outputs on the last two axes.
    """
    if by_layer:
        return [keep([w], target, progress)[0] for w in weights]
    sizes = [np.abs(w) for w in weights]
    if target.channels:
        sizes = [np.linalg.norm(w.reshape(-1, w.shape[-1]), axis=0) for w in weights]
    if isinstance(target.sparsity, str):
        n, m = map(int, target.sparsity.split(":"))
        sizes, share = [_protect(size, n, m) for size in sizes], 1 - n / m
    else:
        share = target.sparsity
    everything = np.concatenate([size.ravel() for size in sizes])
    zeros = round(progress * share * everything.size)
    level = np.partition(everything, zeros - 1)[zeros - 1] if zeros else -1
    rows = zip(sizes, weights, strict=True)
    return [np.broadcast_to(size > level, w.shape) for size, w in rows]


def _protect(size: np.ndarray, n: int, m: int) -> np.ndarray:
    """Makes the largest ``n`` of every ``m`` inputs infinite."""
    runs = size.reshape(*size.shape[:-2], -1, m, size.shape[-1])
    rank = runs.argsort(-2).argsort(-2)
    return np.where(rank >= m - n, np.inf, runs).reshape(size.shape)
