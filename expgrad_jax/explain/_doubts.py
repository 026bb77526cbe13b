"""Notices, in what a model has returned, that it is not what the user said."""

from collections.abc import Iterator
from typing import Any

import numpy as np

MOST_LABELS = 50  # More different labels than this are not listed.
NOISE = 0.01  # Rounding moves a logit by less.


class Seen:
    """A summary of all the outputs so far."""

    def __init__(self) -> None:
        self.labels: set[Any] = set()
        self.has_scores = self.is_random = False
        self.only_indices = self.only_shares = self.only_whole = True
        self.least, self.most = np.inf, -np.inf

    def add_scores(self, output: np.ndarray) -> None:
        """Takes note of outputs that were read as numbers."""
        self.has_scores = True
        self.least = output.min(initial=self.least)
        self.most = output.max(initial=self.most)
        if self.only_indices:
            whole = np.all(output == np.abs(output.round()))
            self.only_indices = output.ndim == 1 and bool(whole)
            self.labels.update(output.tolist() if self.only_indices else ())
        if self.only_shares:
            total = output.sum(axis=1) if output.ndim == 2 else 1
            inside = np.all((output >= 0) & (output <= 1))
            self.only_shares = bool(inside and np.allclose(total, 1, atol=0.01))

    def add_labels(self, output: np.ndarray) -> None:
        """Takes note of outputs that were read as classes."""
        if output.dtype.kind == "f":
            self.only_whole &= not np.any(output % 1 > 0)
        if len(self.labels) <= MOST_LABELS:
            self.labels.update(output.tolist())

    def add_repeats(self, output: np.ndarray) -> None:
        """Takes note of several outputs for one input."""
        if output.ndim == 2:
            # Far from a tie, the logarithm of a rounded probability jumps.
            behind = np.maximum(output - output.max(axis=1, keepdims=True), -12)
            self.is_random |= bool(np.ptp(behind, axis=0).max() > NOISE)
        elif output.dtype.kind == "f":
            self.is_random |= bool(np.ptp(output) > 1e-4 * np.abs(output).max())
        else:
            self.is_random |= bool(np.any(output != output[0]))

    def doubts(self, outputs: str, black_box: bool, wanted: Any) -> Iterator[str]:
        """Raises for what must be a mistake, and yields what may be one."""
        if outputs == "logits" and self.has_scores:
            yield from self._of_logits(black_box)
        if outputs == "labels" and not self.only_whole:
            yield (
                '`outputs="labels"`, but `predict` returns fractions, and each counts '
                'as a class. Pass `outputs="probabilities"` or `"logits"`.'
            )
        if not self.has_scores and 0 < len(self.labels) <= MOST_LABELS:
            yield from self._of_unseen(set(np.ravel(wanted).tolist()) - self.labels)
        if self.is_random:
            yield (
                "`predict` is random: it answered one input in two ways, so `found` "
                "may not hold on another run. Put the model in evaluation mode, with "
                "no dropout and no statistics of the batch."
            )

    def _of_logits(self, black_box: bool) -> Iterator[str]:
        # A constant 0 or 1 means the same class either way.
        if black_box and self.only_indices and self.labels not in ({0}, {1}):
            raise ValueError(
                "`predict` returns only whole numbers, which look like hard labels. "
                'Pass `outputs="labels"`, or better, a function that returns scores.'
            )
        always_one = 0.5 <= self.least == self.most  # So does a constant from a half.
        if self.only_shares and not (self.only_indices or always_one):
            yield (
                "`predict` returned only what look like probabilities, and they were "
                'read as logits. If they are, pass `outputs="probabilities"`.'
            )

    def _of_unseen(self, unseen: set[Any]) -> Iterator[str]:
        seen = sorted(self.labels, key=str)
        for name in unseen:
            message = f"`predict` never returned the class {name!r}, but only {seen}."
            alike = any(_spelling(name) == _spelling(other) for other in seen)
            if alike or isinstance(name, str) != isinstance(seen[0], str):
                raise ValueError(f"{message} Name one of these as `target` or `label`.")
            if isinstance(name, str):
                yield f"{message} Check its spelling in `target` or `label`."


def _spelling(name: Any) -> str:
    return str(name).strip().casefold()
