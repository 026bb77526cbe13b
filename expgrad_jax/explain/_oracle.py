"""Evaluates candidate explanations on the model, within a budget of queries.

A *candidate* is a vector that encodes a change to one input, and a `Task` turns it into
an input for the model. Its *score* is the amount by which its margin exceeds the
minimum margin, and it is *valid* if that score is positive. A *row* is the index of an
input in the current chunk.
"""

from collections.abc import Generator
from typing import Any, NamedTuple, Protocol, Self, TypeAlias

import numpy as np

from expgrad_jax.explain._model import Model, labels, margins

# The minimum margin, as a fraction of the margin of the unchanged input.
RELATIVE_MIN_MARGIN = 1e-3

# Maps a row to one candidate, or to a batch of candidates.
CandidatesByRow: TypeAlias = dict[int, np.ndarray]
# One stage of the search for one input, written as a generator. It yields batches of
# candidates, is sent their scores, and returns its result.
Stage: TypeAlias = Generator[np.ndarray, np.ndarray, Any]


class Task(Protocol):
    """Defines how candidates change each input."""

    def take(self, rows: Any) -> Self:
        """Returns the task for the given rows."""

    def unchanged(self, row: int) -> np.ndarray:
        """Returns the candidate that is reported when the search finds nothing."""

    def inputs(self, row: int, candidates: np.ndarray) -> np.ndarray:
        """Returns the model input that each candidate stands for."""


class Goal(NamedTuple):
    """The prediction that an explanation must produce, with one entry for each input.

    Attributes:
        label: The class whose margin is measured.
        sign: 1 if the model must predict that class, and -1 if it must predict any
            other.
        min_margin: The margin that a valid candidate must exceed. It keeps the result
            valid when another run of the model rounds differently in float32.
    """

    label: Any
    sign: Any
    min_margin: Any

    @classmethod
    def of(cls, output: np.ndarray, label: Any, must_predict: bool, name: str) -> Self:
        """Returns the goal that class ``label`` is predicted, or that it is not.

        ``output`` is the model's output on the unchanged inputs, whose predicted
        classes are the default for ``label``. ``name`` is the user's argument, for
        error messages.
        """
        predicted, ones = labels(output), np.ones(len(output))
        original_margin = margins(output, predicted, ones)
        label = predicted if label is None else _as_classes(name, label, output)
        return cls(
            label,
            ones if must_predict else -ones,
            RELATIVE_MIN_MARGIN
            * np.where(np.isfinite(original_margin), original_margin, 1),
        )

    def take(self, rows: Any) -> Self:
        """Returns the goal for the given rows."""
        return type(self)(*(field[rows] for field in self))

    def margins(self, output: np.ndarray) -> np.ndarray:
        """Returns the margin of each output, which is positive if it meets the goal."""
        with np.errstate(invalid="ignore"):
            return margins(output, self.label, self.sign)


class Oracle:
    """Scores candidates for a chunk of inputs, and counts the queries of each.

    ``goal`` is a `Goal`, or an object with the same interface. ``budget`` is the number
    of queries allowed, for all inputs or for each.
    """

    def __init__(self, model: Model, task: Any, goal: Any, budget: Any) -> None:
        self.model, self.task, self.goal = model, task, goal
        self.remaining = np.full(len(goal.sign), budget)

    def __call__(self, requests: CandidatesByRow) -> dict[int, np.ndarray]:
        """Returns the scores of each row's candidates.

        A candidate beyond the row's budget is not evaluated, and its score is ``-inf``.
        """
        affordable = {row: w[: self.remaining[row]] for row, w in requests.items()}
        counts = [len(w) for w in affordable.values()]
        scores = np.empty(0)
        if sum(counts):
            inputs = [
                self.task.inputs(row, w) for row, w in affordable.items() if len(w)
            ]
            goal = self.goal.take(np.repeat(list(affordable), counts))
            scores = goal.margins(
                self.model(inputs[0] if len(inputs) == 1 else np.concatenate(inputs))
            )
            scores = np.where(np.isnan(scores), -np.inf, scores - goal.min_margin)
            self.remaining[list(affordable)] -= counts
        parts = np.split(scores, np.cumsum(counts)[:-1])
        return {
            row: np.append(part, np.full(len(requests[row]) - len(part), -np.inf))
            for row, part in zip(affordable, parts, strict=False)
        }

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
