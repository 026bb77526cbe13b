"""The way that every explanation takes: search, prune and verify, a chunk at a time."""

import dataclasses
import sys
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, get_args

import jax
import numpy as np

from expgrad_jax import _checks
from expgrad_jax.explain._model import Model, Outputs, labels
from expgrad_jax.explain._oracle import Found, Goal, Oracle, Task

FIXED_QUERIES = 2  # The input's label, and the final verification.
REPEATS = 8  # Of a black box's answer, to see that it gives the same again.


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
    outputs: Outputs
    stacklevel: int = 3  # Of the user's call, for a warning.

    def __post_init__(self) -> None:
        _checks.check_choice("outputs", self.outputs, get_args(Outputs))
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
        for doubt in model.seen.doubts(model.outputs, model.black_box, goal.label):
            warnings.warn(doubt, stacklevel=self.stacklevel)
        return Verdict(*map(np.concatenate, zip(*verdicts, strict=True)))

    def _verify(self, oracle: Oracle, found: Found) -> Verdict:
        task, rows = oracle.task, range(len(oracle.remaining))
        answers = [found[row] if row in found else task.unchanged(row) for row in rows]
        inputs = np.concatenate([task.inputs(row, answers[row][None]) for row in rows])
        output = oracle.model(inputs)
        if oracle.model.black_box:
            output = _worst_of_repeats(oracle, found, inputs, output)
        margin, spent = oracle.goal.margins(output), self.max_queries - oracle.remaining
        return Verdict(np.stack(answers), inputs, labels(output), margin, spent)

    def _report(self, done: int, count: int) -> None:
        if callable(self.progress):
            self.progress(done, count)
        elif self.progress:
            end = "\n" if done == count else ""
            print(f"\rexplained {done}/{count}", end=end, file=sys.stderr, flush=True)


def _worst_of_repeats(
    oracle: Oracle, found: Found, inputs: np.ndarray, output: np.ndarray
) -> Any:
    """Asks again, as far as the budget allows. A compiled model cannot be random."""
    counts = np.minimum(
        oracle.remaining, [REPEATS * (k in found) for k in range(len(inputs))]
    )
    if not counts.any():
        return output
    oracle.remaining -= counts
    rows = np.append(np.arange(len(inputs)), np.repeat(np.arange(len(inputs)), counts))
    output = np.concatenate([output, oracle.model(inputs[rows[len(inputs) :]])])
    margins, worst = oracle.goal.take(rows).margins(output), []
    for row in range(len(inputs)):
        (own,) = np.nonzero(rows == row)
        oracle.model.seen.add_repeats(output[own])
        worst.append(own[margins[own].argmin()])
    return output[worst]


def padded(rows: list[int], length: int) -> Any:
    """Repeats the last row, so that a short chunk needs no compilation of its own."""
    return np.array(rows)[np.arange(length).clip(max=len(rows) - 1)]
