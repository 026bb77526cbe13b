"""Runs a search on one chunk of the inputs after another, and verifies its results."""

import dataclasses
import sys
import warnings
from collections.abc import Callable
from typing import NamedTuple, get_args

import jax
import numpy as np

from expgrad_jax import _checks
from expgrad_jax.explain._model import Model, Outputs, labels
from expgrad_jax.explain._oracle import CandidatesByRow, Goal, Oracle, Task

# Each input needs one query for its label, and one to verify the result.
RESERVED_QUERIES = 2
# A black box is run this many more times on each result, to detect randomness.
REPEATS = 8

# Takes the rows of a chunk and the keys of all rows, and returns the candidates found.
Search = Callable[[Oracle, list[int], jax.Array], CandidatesByRow]


class Verified(NamedTuple):
    """The final candidates, and the outcome of running the model on them once more."""

    candidates: np.ndarray
    inputs: np.ndarray
    new_label: np.ndarray
    margin: np.ndarray
    queries: np.ndarray


@dataclasses.dataclass(frozen=True)
class Pipeline:
    """Checks the options that all explanations share, and runs a search with them."""

    outputs: Outputs
    max_queries: int
    key: jax.Array | None
    chunk_size: int
    progress: bool | Callable[[int, int], None]

    def __post_init__(self) -> None:
        _checks.check_choice("outputs", self.outputs, get_args(Outputs))
        _checks.check_count("max_queries", self.max_queries, RESERVED_QUERIES)
        _checks.check_count("chunk_size", self.chunk_size)
        if self.key is not None and not isinstance(self.key, jax.Array):
            raise TypeError("`key` must be a JAX key, such as `jax.random.key(0)`.")

    def run(
        self, model: Model, task: Task, goal: Goal, search: Search, stacklevel: int = 3
    ) -> Verified:
        """Explains every input. ``stacklevel`` points warnings at the user's call."""
        oracle = Oracle(model, task, goal, self.max_queries - RESERVED_QUERIES)
        key = jax.random.key(0) if self.key is None else self.key
        count, results = len(goal.sign), []
        keys = jax.random.split(key, count)
        for start in range(0, count, self.chunk_size):
            self._report_progress(start, count)
            rows = list(range(start, min(start + self.chunk_size, count)))
            results.append(self._verify(oracle, rows, search(oracle, rows, keys)))
        self._report_progress(count, count)
        for message in model.summary.check(model.outputs, model.black_box, goal.label):
            warnings.warn(message, stacklevel=stacklevel)
        return Verified(*map(np.concatenate, zip(*results, strict=True)))

    def _verify(
        self, oracle: Oracle, rows: list[int], found: CandidatesByRow
    ) -> Verified:
        """Runs the model on each result, and reports its least favourable output.

        The repeats stop at the budget. A compiled model is deterministic, and has none.
        """
        model, task = oracle.model, oracle.task
        final = dict.fromkeys(rows, task.unchanged()) | found
        inputs = np.concatenate([task.inputs(row, final[row][None]) for row in rows])
        wanted = [REPEATS if model.black_box and row in found else 0 for row in rows]
        repeats = np.minimum(wanted, oracle.remaining[rows])
        oracle.remaining[rows] -= repeats
        runs = np.repeat(np.arange(len(rows)), 1 + repeats)
        output = model(inputs[runs])
        margin, worst = oracle.goal.take(np.take(rows, runs)).margins(output), []
        for same in np.split(np.arange(len(runs)), np.cumsum(1 + repeats)[:-1]):
            if len(same) > 1:
                model.summary.add_repeats(output[same])
            worst.append(same[margin[same].argmin()])
        candidates = np.stack(list(final.values()))
        spent = self.max_queries - oracle.remaining[rows]
        return Verified(candidates, inputs, labels(output)[worst], margin[worst], spent)

    def _report_progress(self, done: int, count: int) -> None:
        if callable(self.progress):
            self.progress(done, count)
        elif self.progress:
            end = "\n" if done == count else ""
            print(f"\rexplained {done}/{count}", end=end, file=sys.stderr, flush=True)
