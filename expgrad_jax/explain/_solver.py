"""Takes inputs through search, pruning and confirmation, a chunk at a time."""

import dataclasses
import functools
import sys
from collections.abc import Callable
from typing import Any, get_args

import jax
import numpy as np
import optax

from expgrad_jax import _checks
from expgrad_jax.explain._learner import Learner
from expgrad_jax.explain._model import Model, Oracle, Outputs, labels, margins
from expgrad_jax.explain._prune import prune
from expgrad_jax.explain._search import Search
from expgrad_jax.explain._task import Task
from expgrad_jax.optimizers._adaptive import exp_md

GRADIENT_STEPS = 300
SEARCH_SHARE = 0.8  # Of the queries left. The rest is kept for pruning.
SAFETY = 1e-3  # Relative to the input's own margin.
FIXED_QUERIES = 2  # The input's label, and the final confirmation.


@dataclasses.dataclass(frozen=True)
class Options:
    """The options that both explanations share. `pertinent_negative` describes them."""

    outputs: Outputs
    black_box: bool
    max_queries: int | None
    key: jax.Array | None
    l1: float | None
    l2: float
    kappa: float
    optimizer: Callable[..., optax.GradientTransformation] | None
    steps: int | None
    samples: int
    prune: bool
    chunk_size: int
    progress: bool | Callable[[int, int], None]

    def __post_init__(self) -> None:
        _checks.check_choice("outputs", self.outputs, get_args(Outputs))
        for name in ("black_box", "prune"):
            _checks.check_choice(name, getattr(self, name), (False, True))
        for name in ("l1", "l2", "kappa"):
            if getattr(self, name) is not None:
                _checks.check_scalar(name, getattr(self, name))
        for name in ("max_queries", "steps", "samples", "chunk_size"):
            if getattr(self, name) is not None:
                least = FIXED_QUERIES if name == "max_queries" else 1
                _checks.check_count(name, getattr(self, name), least)
        if self.optimizer is not None and not callable(self.optimizer):
            raise TypeError(
                "`optimizer` must be a function of `l1`, `l2`, `lower` and `upper`: "
                "pass `eg.ada_md` or a `functools.partial` of it, not `eg.ada_md()`."
            )
        if self.key is not None and not isinstance(self.key, jax.Array):
            raise TypeError("`key` must be a JAX key, such as `jax.random.key(0)`.")


class Solver:
    """Explains a batch ``x``, whose labels it finds on construction."""

    def __init__(
        self, predict: Callable[[Any], Any], x: np.ndarray, options: Options
    ) -> None:
        self.options, self.rows = options, min(options.chunk_size, len(x))
        self.model = Model(
            predict, x.shape[1:], options.outputs, options.black_box, self.rows
        )
        self.output = self.model(x.reshape(len(x), -1))
        if self.output.dtype.kind == "f" and np.isnan(self.output).any():
            raise ValueError("`predict` returned NaN on `x`. Check the model's inputs.")
        self.label = labels(self.output)
        # Exact gradients bear a longer step, which gets past shallow minima near 0.
        default = functools.partial(exp_md, 1.0 if options.black_box else 3.0)
        learner = Learner(
            options.optimizer or default, options.l1, options.l2, options.kappa
        )
        self.search = Search(self.model, learner, options.samples, self.rows)
        self.limit = options.max_queries or (10_000 if options.black_box else 1500)

    def solve(
        self, task: Task, fallback: np.ndarray | None = None
    ) -> tuple[np.ndarray, ...]:
        """Returns the inputs to show, their labels and margins, and the queries spent.

        ``fallback`` holds inputs that are known to be valid, for where search fails.
        """
        own = margins(self.output, self.label, np.ones(len(self.label)))
        task = task._replace(safety=SAFETY * np.where(np.isfinite(own), own, 1))
        key = jax.random.key(0) if self.options.key is None else self.options.key
        keys = jax.random.split(key, len(own))
        results = []
        for start in range(0, len(own), self.rows):
            self._report(start)
            rows = slice(start, start + self.rows)
            known = None if fallback is None else fallback[rows]
            results.append(self._solve_chunk(task.take(rows), keys[rows], known))
        self._report(len(own))
        self.model.check_not_labels()
        return tuple(map(np.concatenate, zip(*results, strict=True)))

    def _solve_chunk(
        self, task: Task, keys: jax.Array, fallback: np.ndarray | None
    ) -> tuple[np.ndarray, ...]:
        options, rows = self.options, range(len(task.base))
        oracle = Oracle(self.model, task, self.limit - FIXED_QUERIES)

        def affordable(cost: int, wanted: int | None) -> int:
            steps = int(SEARCH_SHARE * oracle.remaining.min()) // cost
            return min(steps, wanted or steps)

        found = {}
        if not options.black_box:
            steps = affordable(1, options.steps or GRADIENT_STEPS)
            found = self.search.by_gradients(oracle, steps)
        missing = [row for row in rows if row not in found]
        # Probes also rescue a model whose gradient is zero, as when it saturates.
        if missing and (options.black_box or not self.search.needs_values(task)):
            steps = affordable(options.samples + 1, options.steps)
            found |= self.search.by_probes(oracle, missing, keys, steps)
        if fallback is not None:
            found = dict(enumerate((fallback - task.base) / task.scale)) | found
        if options.prune:
            found = prune(oracle, found)

        inputs = task.base.copy()
        for row, w in found.items():
            inputs[row] = task.take(row).inputs(w)
        output = self.model(inputs)
        with np.errstate(invalid="ignore"):
            reached = margins(output, task.label, task.sign)
        return inputs, labels(output), reached, self.limit - oracle.remaining

    def _report(self, done: int) -> None:
        progress, count = self.options.progress, len(self.label)
        if callable(progress):
            progress(done, count)
        elif progress:
            end = "\n" if done == count else ""
            print(f"\rexplained {done}/{count}", end=end, file=sys.stderr, flush=True)
