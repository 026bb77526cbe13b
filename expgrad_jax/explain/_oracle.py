"""Scores candidates against a goal, for many inputs at once and within a budget."""

from collections.abc import Generator
from typing import Any, NamedTuple, Protocol, Self, TypeAlias

import numpy as np

from expgrad_jax.explain._model import Model, labels, margins

SAFETY = 1e-3  # Relative to the input's own margin.

# A candidate is a vector, whose meaning the task gives. Rows count within a chunk.
Found: TypeAlias = dict[int, np.ndarray]
# A stage yields candidates for one input, receives their scores, and returns its best.
Stage: TypeAlias = Generator[np.ndarray, np.ndarray, Any]


class Task(Protocol):
    """What may change in each input."""

    def take(self, rows: Any) -> Self:
        """Selects inputs."""

    def unchanged(self, row: int) -> np.ndarray:
        """Returns the candidate to report where none is found."""

    def inputs(self, row: int, candidates: np.ndarray) -> np.ndarray:
        """Returns what the model is shown for each candidate."""


class Goal(NamedTuple):
    """What the model must say, with one entry for each input.

    Attributes:
        label: The class that the margin is about.
        sign: 1 if that class must win, and -1 if it must lose.
        safety: The margin that a candidate must exceed, so that a rerun of the model
            which rounds differently still agrees.
    """

    label: Any
    sign: Any
    safety: Any

    @classmethod
    def of(cls, output: np.ndarray, label: Any, wins: bool, name: str) -> Self:
        """States a goal for these outputs. ``label`` is the option ``name``."""
        own, ones = labels(output), np.ones(len(output))
        lead = margins(output, own, ones)
        label = own if label is None else _as_classes(name, label, output)
        return cls(
            label,
            ones if wins else -ones,
            SAFETY * np.where(np.isfinite(lead), lead, 1),
        )

    def take(self, rows: Any) -> Self:
        """Selects inputs."""
        return type(self)(*(field[rows] for field in self))

    def margins(self, output: np.ndarray) -> np.ndarray:
        """Returns by how much each output meets the goal."""
        with np.errstate(invalid="ignore"):
            return margins(output, self.label, self.sign)


class Oracle:
    """Scores candidates for a chunk of inputs, each within its own budget."""

    def __init__(self, model: Model, task: Any, goal: Any, budget: Any) -> None:
        self.model, self.task, self.goal = model, task, goal
        self.remaining = np.full(len(goal.sign), budget)

    def __call__(self, requests: Found) -> dict[int, np.ndarray]:
        """Returns each candidate's margin beyond the safety one. Positive is valid.

        A candidate past the budget is not shown to the model, and scores ``-inf``.
        """
        granted = {row: w[: self.remaining[row]] for row, w in requests.items()}
        counts = [len(w) for w in granted.values()]
        scores = np.empty(0)
        if sum(counts):
            inputs = [self.task.inputs(row, w) for row, w in granted.items() if len(w)]
            goal = self.goal.take(np.repeat(list(granted), counts))
            scores = goal.margins(
                self.model(inputs[0] if len(inputs) == 1 else np.concatenate(inputs))
            )
            scores = np.where(np.isnan(scores), -np.inf, scores - goal.safety)
            self.remaining[list(granted)] -= counts
        parts = np.split(scores, np.cumsum(counts)[:-1])
        return {
            row: np.append(part, np.full(len(requests[row]) - len(part), -np.inf))
            for row, part in zip(granted, parts, strict=False)
        }

    def run(self, stages: dict[int, Stage]) -> Found:
        """Runs stages in step, so that their queries share batches.

        Returns their results, without those that are ``None``.
        """
        answers: dict[int, Any] = dict.fromkeys(stages)
        results = {}
        while answers:
            requests = {}
            for row, scores in answers.items():
                try:
                    requests[row] = stages[row].send(scores)
                except StopIteration as end:
                    results[row] = end.value
            answers = self(requests)
        return {row: result for row, result in results.items() if result is not None}


def _as_classes(name: str, classes: Any, output: np.ndarray) -> np.ndarray:
    classes = np.asarray(classes)
    if classes.shape not in ((), (len(output),)):
        raise ValueError(
            f"`{name}` has shape {classes.shape}. Give one class, or one for each "
            "input."
        )
    if output.ndim == 2 and not (
        classes.dtype.kind in "iu" and np.isin(classes, range(output.shape[1])).all()
    ):
        raise ValueError(
            f"`{name}` must hold class indices from 0 to {output.shape[1] - 1}, but "
            f"got {classes}. For an estimator's own labels, give `counterfactual` the "
            "estimator itself."
        )
    return np.broadcast_to(classes, len(output))
