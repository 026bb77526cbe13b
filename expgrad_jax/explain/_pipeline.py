"""The way that every explanation takes: search, prune and verify, a chunk at a time."""

import dataclasses
import sys
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from expgrad_jax import _checks
from expgrad_jax.explain._model import Model, labels
from expgrad_jax.explain._oracle import Found, Goal, Oracle, Task

FIXED_QUERIES = 2  # The input's label, and the final verification.


class Method(Protocol):
    """How one kind of explanation is found."""

    def search(self, oracle: Oracle, keys: jax.Array) -> Found:
        """Returns a candidate for each input that has one. There is a key for each."""

    def prune(self, oracle: Oracle, found: Found) -> Found:
        """Makes the candidates smaller, while they stay valid."""


class Verdict(NamedTuple):
    """The answers, and what the model said when it was shown them once more."""

    candidates: np.ndarray
    inputs: np.ndarray
    new_label: np.ndarray
    margin: np.ndarray
    queries: np.ndarray


@dataclasses.dataclass(frozen=True, kw_only=True)
class Pipeline:
    """The options that all explanations share."""

    max_queries: int
    chunk_size: int
    key: jax.Array | None
    progress: bool | Callable[[int, int], None]

    def __post_init__(self) -> None:
        _checks.check_count("max_queries", self.max_queries, FIXED_QUERIES)
        _checks.check_count("chunk_size", self.chunk_size)
        if self.key is not None and not isinstance(self.key, jax.Array):
            raise TypeError("`key` must be a JAX key, such as `jax.random.key(0)`.")

    def run(self, model: Model, task: Task, goal: Goal, method: Method) -> Verdict:
        """Explains every input of the task."""
        count, verdicts = len(goal.sign), []
        keys = jax.random.split(
            jax.random.key(0) if self.key is None else self.key, count
        )
        for start in range(0, count, self.chunk_size):
            self._report(start, count)
            rows = slice(start, start + self.chunk_size)
            budget = self.max_queries - FIXED_QUERIES
            oracle = Oracle(model, task.take(rows), goal.take(rows), budget)
            found = method.search(oracle, keys[rows])
            found = method.prune(oracle, found)
            verdicts.append(self._verify(oracle, found))
        self._report(count, count)
        model.check_not_labels()
        return Verdict(*map(np.concatenate, zip(*verdicts, strict=True)))

    def _verify(self, oracle: Oracle, found: Found) -> Verdict:
        task, rows = oracle.task, range(len(oracle.remaining))
        answers = [found[row] if row in found else task.unchanged(row) for row in rows]
        inputs = np.concatenate([task.inputs(row, answers[row][None]) for row in rows])
        output, spent = oracle.model(inputs), self.max_queries - oracle.remaining
        margin = oracle.goal.margins(output)
        return Verdict(np.stack(answers), inputs, labels(output), margin, spent)

    def _report(self, done: int, count: int) -> None:
        if callable(self.progress):
            self.progress(done, count)
        elif self.progress:
            end = "\n" if done == count else ""
            print(f"\rexplained {done}/{count}", end=end, file=sys.stderr, flush=True)


def padded(rows: list[int], length: int) -> Any:
    """Repeats the last row, so that a short chunk needs no compilation of its own."""
    return np.array(rows)[np.arange(length).clip(max=len(rows) - 1)]
