"""Detects model outputs that contradict the arguments which describe them."""

from collections.abc import Iterator
from typing import Any

import numpy as np

# Beyond this many distinct labels, no more are recorded.
MAX_LABELS = 50
# A logit that varies by more than this is random, and not just rounded.
LOGIT_TOLERANCE = 0.01


class OutputSummary:
    """A summary of all the outputs that the model has returned so far."""

    def __init__(self) -> None:
        self.labels: set[Any] = set()
        self.has_scores = self.is_random = False
        self.only_indices = self.only_probabilities = self.only_integers = True
        self.minimum, self.maximum = np.inf, -np.inf

    def add_scores(self, output: np.ndarray) -> None:
        """Records outputs that were read as logits or probabilities."""
        self.has_scores = True
        self.minimum = output.min(initial=self.minimum)
        self.maximum = output.max(initial=self.maximum)
        if self.only_indices:
            is_index = output == np.abs(output.round())
            self.only_indices = output.ndim == 1 and bool(is_index.all())
        if self.only_probabilities:
            total = output.sum(axis=1) if output.ndim == 2 else 1
            inside = np.all((output >= 0) & (output <= 1))
            self.only_probabilities = bool(inside and np.allclose(total, 1, atol=0.01))

    def add_labels(self, output: np.ndarray) -> None:
        """Records outputs that were read as hard labels."""
        if output.dtype.kind == "f":
            self.only_integers &= not np.any(output % 1 > 0)
        if len(self.labels) <= MAX_LABELS:
            self.labels.update(output.tolist())

    def add_repeats(self, output: np.ndarray) -> None:
        """Records whether repeated calls on one input gave different outputs."""
        if output.ndim == 2:
            # Rounding a tiny probability changes its logarithm a lot, so classes that
            # are far below the best one are clipped.
            below_best = np.maximum(output - output.max(axis=1, keepdims=True), -12)
            self.is_random |= bool(np.ptp(below_best, axis=0).max() > LOGIT_TOLERANCE)
        elif output.dtype.kind == "f":
            self.is_random |= bool(np.ptp(output) > 1e-4 * np.abs(output).max())
        else:
            self.is_random |= bool(np.any(output != output[0]))

    def check(self, outputs: str, black_box: bool, wanted: Any) -> Iterator[str]:
        """Raises for a certain mistake, and yields a warning for each likely one.

        ``wanted`` holds the classes that the user asked for.
        """
        if outputs == "logits" and self.has_scores:
            yield from self._check_logits(black_box)
        if outputs == "labels" and not self.only_integers:
            yield (
                '`outputs="labels"`, but `predict` returns fractions, so every '
                "distinct value is treated as a class of its own. If they are scores, "
                'pass `outputs="probabilities"` or `outputs="logits"`.'
            )
        if 0 < len(self.labels) <= MAX_LABELS and not self.has_scores:
            yield from self._check_missing_classes(wanted)
        if self.is_random:
            yield (
                "`predict` is random: it gave different outputs for the same input, "
                "so `found` may not hold on another run. Put the model in evaluation "
                "mode, so that it uses no dropout and no batch statistics."
            )

    def _check_logits(self, black_box: bool) -> Iterator[str]:
        constant = self.minimum if self.minimum == self.maximum else np.nan
        # A constant 0 or 1 means the same class as a logit and as a label.
        if black_box and self.only_indices and constant not in (0, 1):
            raise ValueError(
                "`predict` returns only whole numbers, which look like hard labels. "
                'Pass `outputs="labels"`, or better, a function that returns scores.'
            )
        # A constant of at least 0.5 means class 1 as a logit and as a probability.
        if self.only_probabilities and not (self.only_indices or constant >= 0.5):
            yield (
                "`predict` returned values that look like probabilities, but they were "
                "read as logits. If they are probabilities, pass "
                '`outputs="probabilities"`.'
            )

    def _check_missing_classes(self, wanted: Any) -> Iterator[str]:
        seen = sorted(self.labels, key=str)
        spellings = {str(name).strip().casefold() for name in seen}
        for name in set(np.ravel(wanted).tolist()) - self.labels:
            message = f"`predict` never returned the class {name!r}, but only {seen}."
            is_misspelt = str(name).strip().casefold() in spellings
            if is_misspelt or isinstance(name, str) != isinstance(seen[0], str):
                raise ValueError(f"{message} Name one of these as `target` or `label`.")
            if isinstance(name, str):
                yield f"{message} Check its spelling in `target` or `label`."
