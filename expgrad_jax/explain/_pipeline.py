"""Runs the steps that all explanations share: search, prune and verify."""

import dataclasses
import sys
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, get_args

import jax
import numpy as np

from expgrad_jax import _checks
from expgrad_jax.explain._model import Model, Outputs, labels
from expgrad_jax.explain._oracle import CandidatesByRow, Goal, Oracle, Task

# Two queries are reserved for each input: one for its label, and one to verify the
# result.
RESERVED_QUERIES = 2
# A black box is run this many more times on each result, to detect randomness.
REPEATS = 8


class Method(Protocol):
    """The search and the pruning for one kind of explanation."""

    def search(self, oracle: Oracle, keys: jax.Array) -> CandidatesByRow:
        """Returns a candidate for each row where one was found, given a key per row."""

    def prune(self, oracle: Oracle, found: CandidatesByRow) -> CandidatesByRow:
        """Makes the candidates smaller while keeping them valid."""


class VerifiedResult(NamedTuple):
    """The final candidates, and the outcome of running the model on them once more."""

    candidates: np.ndarray
    inputs: np.ndarray
    new_label: np.ndarray
    margin: np.ndarray
    queries: np.ndarray


@dataclasses.dataclass(frozen=True, kw_only=True)
class Pipeline:
    """Checks the options that all explanations share, and runs a `Method`."""

    max_queries: int
    chunk_size: int
    key: jax.Array | None
    progress: bool | Callable[[int, int], None]
    outputs: Outputs
    # Makes a warning point at the user's call.
    stacklevel: int = 3

    def __post_init__(self) -> None:
        _checks.check_choice("outputs", self.outputs, get_args(Outputs))
        _checks.check_count("max_queries", self.max_queries, RESERVED_QUERIES)
        _checks.check_count("chunk_size", self.chunk_size)
        if self.key is not None and not isinstance(self.key, jax.Array):
            raise TypeError("`key` must be a JAX key, such as `jax.random.key(0)`.")

    def run(
        self, model: Model, task: Task, goal: Goal, method: Method
    ) -> VerifiedResult:
        """Explains every input of the task, ``chunk_size`` inputs at a time."""
        count, results = len(goal.sign), []
        keys = jax.random.split(
            jax.random.key(0) if self.key is None else self.key, count
        )
        for start in range(0, count, self.chunk_size):
            self._report_progress(start, count)
            rows = slice(start, start + self.chunk_size)
            budget = self.max_queries - RESERVED_QUERIES
            oracle = Oracle(model, task.take(rows), goal.take(rows), budget)
            found = method.search(oracle, keys[rows])
            found = method.prune(oracle, found)
            results.append(self._verify(oracle, found))
        self._report_progress(count, count)
        for message in model.summary.check(model.outputs, model.black_box, goal.label):
            warnings.warn(message, stacklevel=self.stacklevel)
        return VerifiedResult(*map(np.concatenate, zip(*results, strict=True)))

    def _verify(self, oracle: Oracle, found: CandidatesByRow) -> VerifiedResult:
        task, rows = oracle.task, range(len(oracle.remaining))
        candidates = [
            found[row] if row in found else task.unchanged(row) for row in rows
        ]
        inputs = np.concatenate(
            [task.inputs(row, candidates[row][None]) for row in rows]
        )
        output = oracle.model(inputs)
        if oracle.model.black_box:
            output = _worst_of_repeats(oracle, found, inputs, output)
        margin, spent = oracle.goal.margins(output), self.max_queries - oracle.remaining
        return VerifiedResult(
            np.stack(candidates), inputs, labels(output), margin, spent
        )

    def _report_progress(self, done: int, count: int) -> None:
        if callable(self.progress):
            self.progress(done, count)
        elif self.progress:
            end = "\n" if done == count else ""
            print(f"\rexplained {done}/{count}", end=end, file=sys.stderr, flush=True)


def _worst_of_repeats(
    oracle: Oracle, found: CandidatesByRow, inputs: np.ndarray, output: np.ndarray
) -> Any:
    """Runs a black box again on each result, and returns its least favourable output.

    The repeats stop at the budget. A compiled model is deterministic and needs none.
    """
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
        (repeats,) = np.nonzero(rows == row)
        oracle.model.summary.add_repeats(output[repeats])
        worst.append(repeats[margins[repeats].argmin()])
    return output[worst]


def pad_rows(rows: list[int], length: int) -> Any:
    """Pads rows by repeating the last, so that all chunks share a compilation."""
    return np.array(rows)[np.arange(length).clip(max=len(rows) - 1)]
