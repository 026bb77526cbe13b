"""Evaluates candidate explanations on the model, within a budget of queries.

A *row* is the index of an input. A *candidate* is a vector that encodes a change to one
input, and a `Task` turns it into an input for the model. Its *score* is the amount by
which its margin exceeds the minimum margin, and it is *valid* if the score is positive.
"""

from collections.abc import Generator
from typing import Any, NamedTuple, Protocol, Self, TypeAlias

import numpy as np

from expgrad_jax.explain._model import Model, labels, margins

# The minimum margin, as a fraction of the margin of the unchanged input. It keeps the
# result valid when another run of the model rounds differently in float32.
RELATIVE_MIN_MARGIN = 1e-3

# Maps a row to one candidate, or to a batch of candidates.
CandidatesByRow: TypeAlias = dict[int, np.ndarray]
# One stage of the search for one input, written as a generator. It yields batches of
# candidates, is sent their scores, and returns its result.
Stage: TypeAlias = Generator[np.ndarray, np.ndarray, Any]


class Task(Protocol):
    """Defines how candidates change each input."""

    def unchanged(self) -> np.ndarray:
        """Returns the candidate that is reported when the search finds nothing."""

    def inputs(self, row: int, candidates: np.ndarray) -> np.ndarray:
        """Returns the model input that each candidate stands for."""


class Goal(NamedTuple):
    """The prediction that an explanation must produce, with one entry for each row."""

    label: Any  # The class whose margin is measured.
    sign: Any  # 1 if the model must predict that class, and -1 if it must not.
    min_margin: Any  # The margin that a valid candidate must exceed.

    @classmethod
    def of(cls, output: np.ndarray, label: Any, must_predict: bool, name: str) -> Self:
        """Returns the goal that class ``label`` is predicted, or that it is not.

        ``output`` is the model's output on the unchanged inputs, whose classes are the
        default for ``label``. ``name`` is the user's argument, for error messages.
        """
        predicted, ones = labels(output), np.ones(len(output))
        lead = margins(output, predicted, ones)
        min_margin = RELATIVE_MIN_MARGIN * np.where(np.isfinite(lead), lead, 1)
        label = predicted if label is None else _as_classes(name, label, output)
        return cls(label, ones if must_predict else -ones, min_margin)

    def take(self, rows: Any) -> Self:
        return type(self)(*(field[rows] for field in self))

    def margins(self, output: np.ndarray) -> np.ndarray:
        """Returns the margin of each output, which is positive if it meets the goal."""
        with np.errstate(invalid="ignore"):
            return margins(output, self.label, self.sign)


class Oracle:
    """Scores candidates, and counts down the queries that each row has left."""

    def __init__(self, model: Model, task: Any, goal: Goal, budget: Any) -> None:
        self.model, self.task, self.goal = model, task, goal
        self.remaining = np.full(len(goal.sign), budget)

    def __call__(self, requests: CandidatesByRow) -> dict[int, np.ndarray]:
        """Returns the scores of each row's candidates.

        A candidate beyond the row's budget is not evaluated, and its score is ``-inf``.
        """
        scores = {row: np.full(len(w), -np.inf) for row, w in requests.items()}
        affordable = {row: w[: self.remaining[row]] for row, w in requests.items()}
        if rows := [row for row, w in affordable.items() if len(w)]:
            counts = [len(affordable[row]) for row in rows]
            self.remaining[rows] -= counts
            inputs = [self.task.inputs(row, affordable[row]) for row in rows]
            goal = self.goal.take(np.repeat(rows, counts))
            excess = goal.margins(self.model(np.concatenate(inputs))) - goal.min_margin
            parts = np.split(excess, np.cumsum(counts)[:-1])
            for row, part in zip(rows, parts, strict=True):
                scores[row][: len(part)] = np.where(np.isnan(part), -np.inf, part)
        return scores

    def valid(self, candidates: CandidatesByRow) -> CandidatesByRow:
        """Scores one candidate for each row, and returns those that are valid."""
        scores = self({row: w[None] for row, w in candidates.items()})
        return {row: w for row, w in candidates.items() if scores[row][0] > 0}

    def run(self, stages: dict[int, Stage]) -> CandidatesByRow:
        """Runs one stage for each row in lockstep, so that they share model calls.

        Returns the result of each stage, except for results that are ``None``.
        """
        pending: dict[int, Any] = dict.fromkeys(stages)
        results = {}
        while pending:
            requests = {}
            for row, scores in pending.items():
                try:
                    requests[row] = stages[row].send(scores)
                except StopIteration as end:
                    results[row] = end.value
            pending = self(requests)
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
            f"got {classes}. To use an estimator's own class labels, pass the "
            "estimator itself to `counterfactual`."
        )
    return np.broadcast_to(classes, len(output))
