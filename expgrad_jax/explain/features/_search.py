"""Combines the stages that search for pertinent negatives and positives."""

import functools
from collections.abc import Callable

import jax
import numpy as np
import optax

from expgrad_jax import _checks
from expgrad_jax.explain._model import Model
from expgrad_jax.explain._oracle import CandidatesByRow, Oracle, Stage
from expgrad_jax.explain.features._descent import SparseDescent
from expgrad_jax.explain.features._gradients import GradientSearch
from expgrad_jax.explain.features._prune import prune_change
from expgrad_jax.explain.features._zeroth_order import ZerothOrderSearch
from expgrad_jax.optimizers._adaptive import exp_md

GRADIENT_STEPS = 300
# An optimiser may use this fraction of the remaining queries. The rest is kept for
# pruning.
SEARCH_BUDGET_FRACTION = 0.8
# The grid search over single features may use this fraction of the queries.
GRID_BUDGET_FRACTION = 0.45
# The number of grid points for each feature.
MIN_GRID_POINTS, MAX_GRID_POINTS = 8, 64
# This many of the nearest valid grid points are refined by bisection.
REFINED_POINTS = 6


class FeatureSearch:
    """Tries single features on a grid, then exact gradients, then estimated ones.

    `pertinent_negative` describes the options. ``keep_label`` is true for a pertinent
    positive. The whole input is then a valid result, and pruning starts from it if the
    search fails.
    """

    def __init__(
        self,
        model: Model,
        *,
        keep_label: bool,
        l1: float | None,
        l2: float,
        kappa: float,
        optimizer: Callable[..., optax.GradientTransformation] | None,
        steps: int | None,
        samples: int,
        prune: bool,
    ) -> None:
        _checks.check_choice("prune", prune, (False, True))
        for name, weight in {"l1": l1, "l2": l2, "kappa": kappa}.items():
            if weight is not None:
                _checks.check_scalar(name, weight)
        _checks.check_count("samples", samples)
        _checks.check_count("steps", 1 if steps is None else steps)
        if optimizer is not None and not callable(optimizer):
            raise TypeError(
                "`optimizer` must be a function of `l1`, `l2`, `lower` and `upper` "
                "that returns an optimiser. For example, pass `eg.ada_md` or a "
                "`functools.partial` of it, and not `eg.ada_md()`."
            )
        self.keep_label, self.steps, self.should_prune = keep_label, steps, prune
        # A user who passes a penalty or an optimiser wants the result of that
        # optimisation, so the grid search is skipped.
        self.tries_single_features = not keep_label and l1 is None and optimizer is None
        # Exact gradients allow a larger step size, which escapes shallow local minima
        # near 0.
        default = functools.partial(exp_md, 1.0 if model.black_box else 3.0)
        descent = SparseDescent(optimizer or default, l1, l2, kappa)
        self.first_order = GradientSearch(model, descent)
        self.zeroth_order = ZerothOrderSearch(
            descent, samples, model.compiled_batch_size
        )

    def search(self, oracle: Oracle, keys: jax.Array) -> CandidatesByRow:
        (lower, upper), black_box = oracle.task.box(), oracle.model.black_box
        movable = np.flatnonzero((lower < upper).any(axis=1)).tolist()
        found: CandidatesByRow = {}

        def unsolved() -> list[int]:
            return [row for row in movable if row not in found]

        def affordable_steps(cost: int, wanted: int | None) -> int:
            remaining = oracle.remaining[unsolved()].min()
            steps = int(SEARCH_BUDGET_FRACTION * remaining) // cost
            return min(steps, wanted or steps)

        if self.tries_single_features:
            budget = int(GRID_BUDGET_FRACTION * oracle.remaining.min())
            found |= oracle.run(
                {
                    k: _search_single_features(lower[k], upper[k], budget)
                    for k in movable
                }
            )
        if unsolved() and not black_box:
            steps = affordable_steps(1, self.steps or GRADIENT_STEPS)
            found |= self.first_order(oracle, unsolved(), steps)
        # Two-point estimates also help with a JAX model whose gradient is zero, for
        # example because it saturates.
        if unsolved() and (
            black_box or not self.zeroth_order.has_line_search(oracle.task)
        ):
            steps = affordable_steps(self.zeroth_order.samples + 1, self.steps)
            found |= self.zeroth_order(oracle, unsolved(), keys, steps)
        return (dict(enumerate(lower + upper)) if self.keep_label else {}) | found

    def prune(self, oracle: Oracle, found: CandidatesByRow) -> CandidatesByRow:
        lower, upper = oracle.task.box()
        wanted = {row: w for row, w in found.items() if self.should_prune and w.any()}
        return found | oracle.run(
            {row: prune_change(w, lower[row], upper[row]) for row, w in wanted.items()}
        )


def _search_single_features(lower: np.ndarray, upper: np.ndarray, budget: int) -> Stage:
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
    # The first candidate changes nothing, because the input may already have the target
    # class.
    scores = yield moves(np.append(0, features), np.append(0, sizes))
    if scores[0] > 0 or scores.max() <= 0:
        return np.zeros_like(lower) if scores[0] > 0 else None

    # The grid is too coarse to rank the nearest valid changes, so each of them is
    # refined by bisection.
    features, sizes = features[scores[1:] > 0], sizes[scores[1:] > 0]
    _, first = np.unique(2 * features + (sizes > 0), return_index=True)
    features, valid = (
        part[np.sort(first)[:REFINED_POINTS]] for part in (features, sizes)
    )
    spacing = (upper - lower)[features] / (points - 1)
    invalid = valid - np.clip(valid, -spacing, spacing)
    for _ in range(5):
        middle = (valid + invalid) / 2
        is_valid = (yield moves(features, middle)) > 0
        valid, invalid = (
            np.where(is_valid, middle, valid),
            np.where(is_valid, invalid, middle),
        )
    return moves(features, valid)[np.abs(valid).argmin()]
