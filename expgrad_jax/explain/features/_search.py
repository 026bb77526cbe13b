"""Combines the stages that search for pertinent negatives and positives."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import numpy as np
import optax

from expgrad_jax import _checks
from expgrad_jax.explain._oracle import CandidatesByRow, Oracle, Stage
from expgrad_jax.explain._prune import prune_change
from expgrad_jax.explain.features._descent import SparseDescent
from expgrad_jax.explain.features._gradients import GradientSearch
from expgrad_jax.explain.features._task import Features
from expgrad_jax.optimizers._adaptive import exp_md

GRADIENT_STEPS = 300
# An optimiser may use this fraction of the remaining queries. The rest is for pruning.
SEARCH_BUDGET_FRACTION = 0.8
# The grid search over single features may use this fraction of the queries.
GRID_BUDGET_FRACTION = 0.45
# The number of grid points for each feature.
MIN_GRID_POINTS, MAX_GRID_POINTS = 8, 64
# This many of the nearest valid grid points are refined by bisection.
REFINED_POINTS = 6


@dataclasses.dataclass
class FeatureSearch:
    """Tries single features, then exact gradients, then estimated ones, and prunes.

    `pertinent_negative` describes the options.
    """

    black_box: bool
    l1: float | None
    l2: float
    kappa: float
    optimizer: Callable[..., optax.GradientTransformation] | None
    steps: int | None
    samples: int
    prune: bool
    keep_label: bool  # True for a pertinent positive.

    def __post_init__(self) -> None:
        _checks.check_choice("prune", self.prune, (False, True))
        for name in ("l1", "l2", "kappa"):
            if (weight := getattr(self, name)) is not None:
                _checks.check_scalar(name, weight)
        _checks.check_count("samples", self.samples)
        _checks.check_count("steps", 1 if self.steps is None else self.steps)
        if self.optimizer is not None and not callable(self.optimizer):
            raise TypeError(
                "`optimizer` must be a function of `l1`, `l2`, `lower` and `upper` "
                "that returns an optimiser. For example, pass `eg.ada_md` or a "
                "`functools.partial` of it, and not `eg.ada_md()`."
            )
        # Exact gradients allow a larger step size, which escapes shallow local minima
        # near 0.
        default = functools.partial(exp_md, 1.0 if self.black_box else 3.0)
        descent = SparseDescent(self.optimizer or default, self.l1, self.l2, self.kappa)
        self.gradients = GradientSearch(descent, self.samples)

    def __call__(
        self, oracle: Oracle, rows: list[int], keys: jax.Array
    ) -> CandidatesByRow:
        task: Features = oracle.task
        boxes = {row: task.take(row).box() for row in rows}
        movable = [row for row, (low, high) in boxes.items() if np.any(low < high)]
        found: CandidatesByRow = {}

        def unsolved() -> list[int]:
            return [row for row in movable if row not in found]

        def affordable_steps(cost: int, wanted: int | None) -> int:
            remaining = oracle.remaining[unsolved()].min()
            steps = int(SEARCH_BUDGET_FRACTION * remaining) // cost
            return min(steps, wanted or steps)

        # A user who passes a penalty or an optimiser wants the result of that
        # optimisation, so the grid search is skipped.
        if not self.keep_label and self.l1 is None and self.optimizer is None:
            budget = int(GRID_BUDGET_FRACTION * oracle.remaining[rows].min())
            grids = {row: _try_single_features(*boxes[row], budget) for row in movable}
            found |= oracle.run(grids)
        if unsolved() and not self.black_box:
            steps = affordable_steps(1, self.steps or GRADIENT_STEPS)
            found |= self.gradients.exact(oracle, unsolved(), steps)
        # Two-point estimates also help with a JAX model whose gradient is zero, for
        # example because it saturates.
        if unsolved() and (self.black_box or not self.gradients.has_line_search(task)):
            steps = affordable_steps(self.samples + 1, self.steps)
            found |= self.gradients.estimated(oracle, unsolved(), keys, steps)
        if self.keep_label:  # The whole input is valid, so pruning can start from it.
            found = {row: low + high for row, (low, high) in boxes.items()} | found
        wanted = [row for row, w in found.items() if self.prune and w.any()]
        stages = {row: prune_change(found[row], *boxes[row]) for row in wanted}
        return found | oracle.run(stages)


def _try_single_features(lower: np.ndarray, upper: np.ndarray, budget: int) -> Stage:
    """Returns the smallest valid change to a single feature on a grid, or ``None``."""
    lower, upper = np.nan_to_num(lower, neginf=-1), np.nan_to_num(upper, posinf=1)
    free = np.flatnonzero(lower < upper)
    points = min(budget // len(free), MAX_GRID_POINTS)
    if points < MIN_GRID_POINTS:
        return None

    def moves(features: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        w = np.zeros((len(features), len(lower)), lower.dtype)
        w[np.arange(len(features)), features] = sizes
        return w

    sizes = np.linspace(lower[free], upper[free], points).ravel()
    order = np.argsort(np.abs(sizes), kind="stable")
    features, sizes = np.tile(free, points)[order], sizes[order]
    # The first candidate changes nothing, as the input may already have the target.
    scores = yield moves(np.append(0, features), np.append(0, sizes))
    if scores[0] > 0 or scores.max() <= 0:
        return np.zeros_like(lower) if scores[0] > 0 else None

    # The grid is too coarse to rank the nearest valid changes, so each of them is
    # refined by bisection.
    features, sizes = features[scores[1:] > 0], sizes[scores[1:] > 0]
    _, first = np.unique(2 * features + (sizes > 0), return_index=True)
    nearest = np.sort(first)[:REFINED_POINTS]
    features, valid = features[nearest], sizes[nearest]
    spacing = (upper - lower)[features] / (points - 1)
    invalid = valid - np.clip(valid, -spacing, spacing)
    for _ in range(5):
        middle = (valid + invalid) / 2
        is_valid = (yield moves(features, middle)) > 0
        valid = np.where(is_valid, middle, valid)
        invalid = np.where(is_valid, invalid, middle)
    return moves(features, valid)[np.abs(valid).argmin()]
