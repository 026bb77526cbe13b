"""The running loss of a pass, beside a constant prediction's, in constant memory."""

import dataclasses

import numpy as np
from scipy.special import entr

POINTS_PER_DECADE = 40
SORTED = 0.1  # Neighbours' labels differ by less than this share of strangers'.


@dataclasses.dataclass
class Scores:
    """Sums over the labelled examples so far.

    Attributes:
        logistic: Whether the loss is a log loss, or else a squared error.
        count: The examples.
        loss: The sum of their losses.
        origin: The first label. The next two sums start from it, to keep their digits.
        labels: The sum of the labels.
        squares: The sum of their squares.
        last: The last label.
        jumps: The sum of the squared differences between neighbours.
        curve: Rows of the count, the mean loss and the best constant's.
    """

    logistic: bool
    count: int = 0
    loss: float = 0.0
    origin: float = 0.0
    labels: float = 0.0
    squares: float = 0.0
    last: float = 0.0
    jumps: float = 0.0
    curve: list[list[float]] = dataclasses.field(default_factory=list)

    def add(self, scores: np.ndarray, labels: np.ndarray) -> None:
        """Counts examples. Those with a label of NaN are skipped."""
        known = ~np.isnan(labels)
        z, y = scores[known].astype(float), labels[known]
        if not len(y):
            return
        if not self.count:
            self.origin = self.last = float(y[0])
        losses = np.logaddexp(0, z) - y * z if self.logistic else (z - y) ** 2
        counts = self.count + np.arange(1, len(y) + 1)
        loss = self.loss + np.cumsum(losses)
        sums = self.labels + np.cumsum(y - self.origin)
        squares = self.squares + np.cumsum((y - self.origin) ** 2)
        if self.logistic:
            share = self.origin + sums / counts
            constant = entr(share) + entr(1 - share)
        else:
            constant = squares / counts - (sums / counts) ** 2
        points = np.c_[counts, loss / counts, constant]
        # A point stays if the count passes a mark after it. The last one is the total.
        points = np.r_[np.reshape(self.curve, (-1, 3)), points]
        marks = np.floor(POINTS_PER_DECADE * np.log10(points[:, 0]))
        self.curve = points[np.diff(marks, append=np.inf) > 0].tolist()
        self.jumps += float((np.diff(y, prepend=self.last) ** 2).sum())
        self.count, self.loss, self.last = (
            int(counts[-1]),
            float(loss[-1]),
            float(y[-1]),
        )
        self.labels, self.squares = float(sums[-1]), float(squares[-1])

    def looks_sorted(self) -> bool:
        """Whether like labels stand together far more than by chance."""
        if self.count < 50:
            return False
        by_chance = 2 * (self.squares - self.labels**2 / self.count)
        return self.jumps < SORTED * by_chance
