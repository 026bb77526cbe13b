"""Makes a valid change sparse, then small, by asking the model."""

import numpy as np

from expgrad_jax.explain._oracle import Stage

GROUPS = 32  # Beyond this many features, they are tried out in groups.
RUNGS = 8
FEW = 10


def prune_change(w: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Stage:
    """Drops features from a valid change, and then scales back those that are left."""
    # A feature may grow to one unit of its scale, where that frees others.
    reach = np.maximum(np.abs(w), 1)
    lower, upper = np.maximum(lower, -reach), np.minimum(upper, reach)
    promising = np.argsort(-np.abs(w), kind="stable")[:GROUPS]
    w = yield from _keep_largest(w)
    while (before := np.count_nonzero(w)) > 1:
        w = yield from _amplify(w, lower, upper)
        w = yield from _drop_least_useful(w)
        if np.count_nonzero(w) == before:
            break
    if np.count_nonzero(w) <= FEW:
        w = yield from _regrow(w, promising, lower, upper)
    return (yield from _shrink(w))


def _keep_largest(w: np.ndarray) -> Stage:
    order = _by_size(w)
    return (yield from _drop_first(w, np.split(order, len(order)), len(order)))


def _drop_least_useful(w: np.ndarray) -> Stage:
    order = _by_size(w)
    groups = np.array_split(order, min(len(order), GROUPS))
    scores = yield np.stack([_without(w, [group]) for group in groups])
    if scores.max() <= 0:
        return w
    ranked = [groups[index] for index in np.argsort(-scores, kind="stable")]
    # Usefulness changes as others go, so measure again after a third have gone.
    fewer = yield from _drop_first(w, ranked, max(len(groups) // 3, 1))
    return _without(fewer, ranked[:1]) if fewer is w else fewer


def _drop_first(w: np.ndarray, groups: list[np.ndarray], most: int) -> Stage:
    """Drops as many of the first groups as a geometric ladder finds possible."""
    kept = np.geomspace(len(groups) - most + 1, len(groups), RUNGS).round().astype(int)
    counts = len(groups) + 1 - np.unique(kept)
    candidates = np.stack([_without(w, groups[:count]) for count in counts])
    scores = yield candidates
    return candidates[np.argmax(scores > 0)] if scores.max() > 0 else w


def _amplify(w: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Stage:
    """Buys margin with size, to spend it on dropping features."""
    candidates = np.stack([np.clip(f * w, lower, upper) for f in (1, 1.5, 3, 10, 1000)])
    scores = yield candidates
    return candidates[scores.argmax()] if scores.max() > 0 else w


def _regrow(
    w: np.ndarray, features: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> Stage:
    """Tries to do with fewer, by adding the most useful whole move each time."""
    grown = np.zeros_like(w)
    for _ in range(np.count_nonzero(w) - 1):
        moves = [
            (feature, end)
            for feature in features[grown[features] == 0]
            for end in (lower[feature], upper[feature])
            if end
        ]
        candidates = np.tile(grown, (len(moves), 1))
        for candidate, (feature, end) in zip(candidates, moves, strict=True):
            candidate[feature] = end
        scores = yield candidates
        grown = candidates[scores.argmax()]
        if scores.max() > 0:
            return grown
    return w


def _shrink(w: np.ndarray) -> Stage:
    """Scales back all features together, then the few largest one by one."""
    everything = np.flatnonzero(w)
    for features in [everything, *_by_size(w)[::-1][:FEW, None]]:
        low, high = 0.0, 1.0
        for _ in range(8 if features is everything else 4):
            trial = w.copy()
            trial[features] *= (middle := (low + high) / 2)
            (score,) = yield trial[None]
            low, high = (low, middle) if score > 0 else (middle, high)
        w = w.copy()
        w[features] *= high
    return w


def _by_size(w: np.ndarray) -> np.ndarray:
    """Returns the changed features, smallest change first."""
    changed = np.flatnonzero(w)
    return changed[np.argsort(np.abs(w[changed]), kind="stable")]


def _without(w: np.ndarray, groups: list[np.ndarray]) -> np.ndarray:
    w = w.copy()
    w[np.concatenate(groups)] = 0
    return w
