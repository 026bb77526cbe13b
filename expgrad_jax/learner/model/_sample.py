"""A uniform sample of the examples, on which the finished model is checked."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

MOST_ROWS, MOST_ENTRIES = 2**13, 2**19


class Encoded(NamedTuple):
    """Examples as a model learns them.

    Attributes:
        matrix: Column ``k + 1`` holds the features of the vocabulary's row ``k``.
        labels: Numbers, or the indices of classes.
        weights: How much each example counts.
    """

    matrix: scipy.sparse.csr_array
    labels: np.ndarray
    weights: np.ndarray

    def take(self, rows: np.ndarray) -> "Encoded":
        return Encoded(self.matrix[rows], self.labels[rows], self.weights[rows])


def stacked(parts: list[Encoded]) -> Encoded:
    matrices, labels, weights = zip(*parts, strict=True)
    matrix = scipy.sparse.vstack(matrices, "csr")
    return Encoded(matrix, np.concatenate(labels), np.concatenate(weights))


class Sample(NamedTuple):
    """The examples whose random draw is below ``share``, which falls as more arrive.

    Each has its loss from before it was learnt, and its draw, from 0 to 1.
    """

    examples: Encoded
    losses: np.ndarray
    draws: np.ndarray
    share: float


def sampled(
    sample: Sample | None, examples: Encoded, losses: np.ndarray, seed: int
) -> Sample:
    """Returns the sample after more examples."""
    draws = np.random.default_rng([seed, 1]).random(len(losses))
    new = _below(Sample(examples, losses, draws, 1.0), sample.share if sample else 1.0)
    if sample and not len(new.draws):
        return sample
    if sample:
        new = Sample(
            stacked([sample.examples, new.examples]),
            np.append(sample.losses, new.losses),
            np.append(sample.draws, new.draws),
            sample.share,
        )
    while len(new.draws) > MOST_ROWS or new.examples.matrix.nnz > MOST_ENTRIES:
        new = _below(new, new.share / 2)
    return new


def _below(sample: Sample, share: float) -> Sample:
    rows = np.flatnonzero(sample.draws < share)
    examples = sample.examples.take(rows)
    return Sample(examples, sample.losses[rows], sample.draws[rows], share)
