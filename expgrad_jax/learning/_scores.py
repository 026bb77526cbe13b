"""The running loss of a pass, beside a constant prediction's, in constant memory."""

import dataclasses
import itertools

import numpy as np

POINTS_PER_DECADE = 40
SORTED = 0.1  # Neighbours' labels differ by less than this share of strangers'.


@dataclasses.dataclass
class Scores:
    """Sums over the labelled examples so far, each times its example weight.

    Attributes:
        logistic: Whether the loss is a log loss, or else a squared error.
        count: The number of examples.
        loss: The sum of their losses.
        moments: For classes, the total weight of each. For numbers, the sums of the
            powers 0, 1 and 2 of ``label - origin``.
        origin: The first label. Sums that start from it keep their digits.
        last: The last label.
        jumps: The sum of the squared distances between neighbouring labels. Two
            different classes are at a distance of 1.
        curve: Rows of the count, the mean loss and the best constant's mean loss.
    """

    logistic: bool
    count: int = 0
    loss: float = 0.0
    moments: list[float] = dataclasses.field(default_factory=list)
    origin: float = 0.0
    last: float = 0.0
    jumps: float = 0.0
    curve: list[list[float]] = dataclasses.field(default_factory=list)

    @property
    def name(self) -> str:
        """What the loss is called."""
        return "log loss" if self.logistic else "squared error"

    def add(self, losses: np.ndarray, labels: np.ndarray, weights: np.ndarray) -> None:
        """Counts examples. A class is given by its index."""
        if not len(labels):
            return
        if not self.count:
            self.origin = float(labels[0])
        # The curve has a point before each mark on a log scale, and one at its end.
        counts = self.count + np.arange(len(labels) + 1)
        marks = np.floor(POINTS_PER_DECADE * np.log10(np.maximum(counts, 0.1)))
        if marks[0] == marks[1]:
            self.curve.pop()
        ends = np.flatnonzero(np.diff(marks[1:], append=np.inf)) + 1
        for rows in map(slice, itertools.chain([0], ends), ends):
            self._add_moments(labels[rows], weights[rows])
            self.count += len(labels[rows])
            self.loss += float(np.sum(losses[rows] * weights[rows]))
            total = sum(self.moments) if self.logistic else self.moments[0]
            self.curve.append([self.count, self.loss / total, self._constant()])

    def note_order(self, labels: np.ndarray) -> None:
        """Counts how much the labels change from row to row. Call it before `add`."""
        jumps = np.diff(labels, prepend=self.last if self.count else labels[0])
        self.jumps += float(np.sum(jumps != 0 if self.logistic else jumps**2))
        self.last = float(labels[-1])

    def looks_sorted(self) -> bool:
        """Whether like labels stand together far more often than by chance."""
        if self.count < 50:
            return False
        shares = np.divide(self.moments, sum(self.moments) or 1)
        by_chance = 1 - np.sum(shares**2) if self.logistic else 2 * self._constant()
        return bool(self.jumps < SORTED * by_chance * self.count)

    def _add_moments(self, labels: np.ndarray, weights: np.ndarray) -> None:
        if self.logistic:
            more = np.bincount(labels.astype(int), weights, len(self.moments))
        else:
            more = np.array(
                [np.sum(weights * (labels - self.origin) ** k) for k in range(3)]
            )
        more[: len(self.moments)] += np.array(self.moments)
        self.moments = more.tolist()

    def _constant(self) -> float:
        if self.logistic:
            shares = np.array([m for m in self.moments if m]) / sum(self.moments)
            return float(np.sum(shares * np.log(1 / shares)))
        total, first, second = self.moments
        return second / total - (first / total) ** 2
