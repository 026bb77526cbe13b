"""Removes features from a valid change, and then shrinks the remaining ones."""

from typing import Any

import numpy as np

from expgrad_jax.explain._oracle import Stage

# A change to more features than this is pruned in this many groups of features.
MAX_GROUPS = 32
# How many different numbers of groups are tried for removal at once.
REMOVAL_TRIALS = 8
# Greedy selection and the shrinking of single features handle at most this many.
MAX_SINGLE_FEATURES = 10


def prune_change(w: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Stage:
    """Returns a valid change that is as sparse and as small as could be found."""
    # A feature may grow to one unit of its scale, if that lets others be removed.
    max_change = np.maximum(np.abs(w), 1)
    lower, upper = np.maximum(lower, -max_change), np.minimum(upper, max_change)
    largest = np.argsort(-np.abs(w), kind="stable")[:MAX_GROUPS]
    order = _by_size(w)
    w = yield from _drop_first(w, np.split(order, len(order)), len(order))
    while (count := np.count_nonzero(w)) > 1:
        w = yield from _scale_up(w, lower, upper)
        order = _by_size(w)
        groups = np.array_split(order, min(len(order), MAX_GROUPS))
        w = yield from _drop_least_useful(w, groups)
        if np.count_nonzero(w) == count:
            break
    if np.count_nonzero(w) <= MAX_SINGLE_FEATURES:
        w = yield from _select_greedily(w, largest, lower, upper)
    largest = _by_size(w)[::-1][:MAX_SINGLE_FEATURES]
    w = yield from shrink(w, np.flatnonzero(w), 8)
    for feature in largest:
        w = yield from shrink(w, feature, 4)
    return w


def shrink(w: np.ndarray, entries: Any, bisections: int) -> Stage:
    """Scales some entries of a valid candidate down, as far as it stays valid."""
    low, high, best = 0.0, 1.0, w
    for _ in range(bisections):
        trial, middle = w.copy(), (low + high) / 2
        trial[entries] *= middle
        (score,) = yield trial[None]
        low, high, best = (low, middle, trial) if score > 0 else (middle, high, best)
    return best


def _drop_least_useful(w: np.ndarray, groups: list[np.ndarray]) -> Stage:
    """Sets those groups of entries to 0 whose removal lowers the score least."""
    scores = yield np.stack([_without(w, [group]) for group in groups])
    if scores.max() <= 0:
        return w
    ranked = [groups[index] for index in np.argsort(-scores, kind="stable")]
    # Removing a group changes the effect of the others, so at most a third are removed
    # before the effects are measured again.
    fewer = yield from _drop_first(w, ranked, max(len(groups) // 3, 1))
    return _without(fewer, ranked[:1]) if fewer is w else fewer


def _drop_first(w: np.ndarray, groups: list[np.ndarray], limit: int) -> Stage:
    """Removes up to ``limit`` leading groups, trying geometrically spaced counts."""
    kept = np.geomspace(len(groups) - limit + 1, len(groups), REMOVAL_TRIALS)
    counts = len(groups) + 1 - np.unique(kept.round().astype(int))
    candidates = np.stack([_without(w, groups[:count]) for count in counts])
    scores = yield candidates
    return candidates[np.argmax(scores > 0)] if scores.max() > 0 else w


def _scale_up(w: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Stage:
    """Scales the change up to raise its margin, so that more features can go."""
    candidates = np.stack([np.clip(f * w, lower, upper) for f in (1, 1.5, 3, 10, 1000)])
    scores = yield candidates
    return candidates[scores.argmax()] if scores.max() > 0 else w


def _select_greedily(
    w: np.ndarray, features: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> Stage:
    """Looks for a sparser change by greedily moving features to their bounds."""
    grown = np.zeros_like(w)
    for _ in range(np.count_nonzero(w) - 1):
        free = features[grown[features] == 0]
        moves = [(k, bound) for k in free for bound in (lower[k], upper[k]) if bound]
        candidates = np.tile(grown, (len(moves), 1))
        for candidate, (feature, bound) in zip(candidates, moves, strict=True):
            candidate[feature] = bound
        scores = yield candidates
        grown = candidates[scores.argmax()]
        if scores.max() > 0:
            return grown
    return w


def _by_size(w: np.ndarray) -> np.ndarray:
    """Returns the changed features, smallest change first."""
    changed = np.flatnonzero(w)
    return changed[np.argsort(np.abs(w[changed]), kind="stable")]


def _without(w: np.ndarray, groups: list[np.ndarray]) -> np.ndarray:
    w = w.copy()
    w[np.concatenate(groups)] = 0
    return w
