"""The running loss of a pass, beside a constant prediction's, in constant memory."""

import dataclasses
import itertools

import numpy as np

POINTS_PER_DECADE = 40
SHIFT = 0.02  # That of classes whose shares go from 50:50 to 60:40.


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
        curve: Rows of the count, the mean loss and the best constant's mean loss.
    """

    logistic: bool
    count: int = 0
    loss: float = 0.0
    moments: list[float] = dataclasses.field(default_factory=list)
    origin: float = 0.0
    curve: list[list[float]] = dataclasses.field(default_factory=list)

    @property
    def name(self) -> str:
        return "log loss" if self.logistic else "squared error"

    def copy(self) -> "Scores":
        """Returns scores that can count on without changing these."""
        return dataclasses.replace(self, curve=list(self.curve))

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
            mean = self.loss / self._weight()
            self.curve.append([self.count, mean, self._constant()])

    def constant_losses(self, labels: np.ndarray) -> np.ndarray:
        """Returns the loss of the best constant prediction on each label."""
        if self.logistic:
            return -np.log(np.take(self.moments, labels.astype(int)) / self._weight())
        return (labels - self.origin - self.moments[1] / self.moments[0]) ** 2

    def has_shifted(self, before: "Scores") -> bool:
        """Whether the labels since ``before`` are clearly unlike the earlier ones."""
        if not (count := self.count - before.count) or not self._constant():
            return False
        earlier = np.pad(before.moments, (0, len(self.moments) - len(before.moments)))
        since = Scores(self.logistic, moments=list(self.moments - earlier))
        whole, old, new = (s._weight() * s._constant() for s in (self, before, since))
        # What the new examples gain from a constant of their own, as a log likelihood.
        gain = (whole - old - new) / since._weight()
        gain /= 1 if self.logistic else 2 * self._constant()
        return gain > SHIFT and gain * count > 10 + len(self.moments)

    def _weight(self) -> float:
        return sum(self.moments) if self.logistic else self.moments[0]

    def _add_moments(self, labels: np.ndarray, weights: np.ndarray) -> None:
        if self.logistic:
            more = np.bincount(labels.astype(int), weights, len(self.moments))
        else:
            shifted = labels - self.origin
            more = np.array([np.sum(weights * shifted**k) for k in range(3)])
        more[: len(self.moments)] += np.array(self.moments)
        self.moments = more.tolist()

    def _constant(self) -> float:
        if self.logistic:
            shares = np.array([m for m in self.moments if m]) / sum(self.moments)
            return float(np.sum(shares * np.log(1 / shares)))
        total, first, second = self.moments
        return second / total - (first / total) ** 2
