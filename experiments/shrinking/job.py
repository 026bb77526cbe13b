"""What every method is given: a pretrained network, a budget and training batches."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

import expgrad_jax as eg

Batch = tuple[np.ndarray, ...]
# Nested dictionaries of arrays. Its "params" are trained, and its "statistics" are not.
Network = dict[str, Any]
WARM_UP = 20
CLIP_NORM = 1.0
WEIGHT_DECAY = 0.01


class Job(NamedTuple):
    """A network to make smaller.

    Attributes:
        measure: The name of what ``quality`` returns.
        best: Picks the best of several qualities, as ``min`` or ``max`` does.
        loss: Maps a network and a batch to the loss and the new statistics.
        quality: Scores a network on a batch. It is compiled, and is what gets timed.
        draw: Draws a batch of training examples.
        validation: The batches on which the learning rate is chosen.
        test: The batches that are reported.
    """

    name: str
    network: Network
    groups: tuple[eg.Units, ...]
    sparsity: tuple[float, ...]
    measure: str
    best: Callable[..., Any]
    loss: Callable[[Network, Batch], tuple[jax.Array, Any]]
    quality: Callable[[Network, Batch], jax.Array]
    draw: Callable[[np.random.Generator], Batch]
    validation: list[Batch]
    test: list[Batch]
    checksum: int

    def batches(self, seed: int, steps: int) -> Iterator[Batch]:
        """Yields the training batches, which are the same for every method."""
        rng = np.random.default_rng(seed)
        return (self.draw(rng) for _ in range(steps))

    def scores(self, network: Network) -> list[float]:
        """Returns the quality on the validation examples and on the test examples."""
        network = jax.device_put(network)
        return [
            float(
                np.average(
                    [self.quality(network, b) for b in part],
                    weights=[len(b[0]) for b in part],
                )
            )
            for part in (self.validation, self.test)
        ]


def schedule(steps: int) -> optax.Schedule:
    """Returns the fraction of the peak learning rate, which rises and then falls."""
    rise = min(WARM_UP, steps // 2)
    return optax.join_schedules(
        [
            optax.linear_schedule(1 / rise, 1.0, rise - 1),
            optax.linear_schedule(1.0, 0.0, steps - rise),
        ],
        [rise],
    )


def in_batches(columns: Batch, size: int) -> list[Batch]:
    """Splits examples into batches."""
    starts = range(0, len(columns[0]), size)
    return [tuple(column[k : k + size] for column in columns) for k in starts]
