"""How pertinent negatives and positives are found."""

import functools
from collections.abc import Callable

import jax
import numpy as np
import optax

from expgrad_jax import _checks
from expgrad_jax.explain._model import Model
from expgrad_jax.explain._oracle import Found, Oracle, Stage
from expgrad_jax.explain.features._gradients import GradientSearch
from expgrad_jax.explain.features._learner import Learner
from expgrad_jax.explain.features._probes import ProbeSearch
from expgrad_jax.explain.features._prune import prune_change
from expgrad_jax.optimizers._adaptive import exp_md

GRADIENT_STEPS = 300
SEARCH_SHARE = 0.8  # Of the queries left. The rest is kept for pruning.
SWEEP_SHARE = 0.45
FEWEST_POINTS, MOST_POINTS = 8, 64  # For each feature of a sweep.
FINALISTS = 6


class FeatureSearch:
    """Sweeps single features, then follows gradients, then probes.

    `pertinent_negative` describes the options. With ``keeps``, the whole input is a
    valid answer, from which pruning starts where the search fails.
    """

    def __init__(
        self,
        model: Model,
        *,
        keeps: bool,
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
                "`optimizer` must be a function of `l1`, `l2`, `lower` and `upper`: "
                "pass `eg.ada_md` or a `functools.partial` of it, not `eg.ada_md()`."
            )
        self.keeps, self.steps, self.prunes = keeps, steps, prune
        # Who names a penalty or an optimiser wants to see what that finds.
        self.sweeps = not keeps and l1 is None and optimizer is None
        # Exact gradients bear a longer step, which gets past shallow minima near 0.
        default = functools.partial(exp_md, 1.0 if model.black_box else 3.0)
        learner = Learner(optimizer or default, l1, l2, kappa)
        self.gradients = GradientSearch(model, learner)
        self.probes = ProbeSearch(learner, samples, model.compiled_rows)

    def search(self, oracle: Oracle, keys: jax.Array) -> Found:
        (lower, upper), black_box = oracle.task.box(), oracle.model.black_box
        movable = np.flatnonzero((lower < upper).any(axis=1)).tolist()
        found: Found = {}

        def missing() -> list[int]:
            return [row for row in movable if row not in found]

        def affordable(cost: int, wanted: int | None) -> int:
            steps = int(SEARCH_SHARE * oracle.remaining[missing()].min()) // cost
            return min(steps, wanted or steps)

        if self.sweeps:
            budget = int(SWEEP_SHARE * oracle.remaining.min())
            found |= oracle.run(
                {k: _sweep(lower[k], upper[k], budget) for k in movable}
            )
        if missing() and not black_box:
            steps = affordable(1, self.steps or GRADIENT_STEPS)
            found |= self.gradients(oracle, missing(), steps)
        # Probes also rescue a model whose gradient is zero, as when it saturates.
        if missing() and (black_box or not self.probes.need_values(oracle.task)):
            steps = affordable(self.probes.samples + 1, self.steps)
            found |= self.probes(oracle, missing(), keys, steps)
        return (dict(enumerate(lower + upper)) if self.keeps else {}) | found

    def prune(self, oracle: Oracle, found: Found) -> Found:
        lower, upper = oracle.task.box()
        wanted = {row: w for row, w in found.items() if self.prunes and w.any()}
        return found | oracle.run(
            {row: prune_change(w, lower[row], upper[row]) for row, w in wanted.items()}
        )


def _sweep(lower: np.ndarray, upper: np.ndarray, budget: int) -> Stage:
    """Returns the nearest valid change of one feature, if a sweep finds one."""
    lower, upper = np.nan_to_num(lower, neginf=-1), np.nan_to_num(upper, posinf=1)
    free = np.flatnonzero(lower < upper)
    points = min(budget // len(free), MOST_POINTS)
    if points < FEWEST_POINTS:
        return None

    def moves(features: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        w = np.zeros((len(features), len(lower)), lower.dtype)
        w[np.arange(len(features)), features] = sizes
        return w

    sizes = np.linspace(lower[free], upper[free], points).ravel()
    order = np.argsort(np.abs(sizes), kind="stable")
    features, sizes = np.tile(free, points)[order], sizes[order]
    # No change comes first, since the input may have the target class already.
    scores = yield moves(np.append(0, features), np.append(0, sizes))
    if scores[0] > 0 or scores.max() <= 0:
        return np.zeros_like(lower) if scores[0] > 0 else None

    # The grid is too coarse to tell which of the nearest few is the nearest.
    features, sizes = features[scores[1:] > 0], sizes[scores[1:] > 0]
    _, first = np.unique(2 * features + (sizes > 0), return_index=True)
    features, valid = (part[np.sort(first)[:FINALISTS]] for part in (features, sizes))
    spacing = (upper - lower)[features] / (points - 1)
    invalid = valid - np.clip(valid, -spacing, spacing)
    for _ in range(5):
        middle = (valid + invalid) / 2
        works = (yield moves(features, middle)) > 0
        valid, invalid = (
            np.where(works, middle, valid),
            np.where(works, invalid, middle),
        )
    return moves(features, valid)[np.abs(valid).argmin()]
