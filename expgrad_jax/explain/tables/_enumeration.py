"""Enumerates the changes to one, two or more cells of a row."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from expgrad_jax.explain._oracle import Stage
from expgrad_jax.explain.tables._table import Cell

# How many quantiles and evenly spaced values a numeric cell takes, in sets of one, two,
# and three or more cells.
GRIDS = ((128, 32), (10, 6), (2, 3))
# This many values that scored best alone are added to the coarser grids.
BEST_VALUES = 2
# The largest batch has this many cells or this many rows, whichever is more.
MAX_BATCH_CELLS, WIDE_TABLE_BATCH = 2**18, 512
# Replaces a score of -inf, so that sums and differences stay finite.
MIN_SCORE = -1e150
FIRST_BATCH = 256
# After a valid set is found, at most this many sets of smaller distance are tried.
NEARER_TRIALS = 4096
# If no set is valid, this many of the best are refined between the grid's values.
REFINED_SETS = 8

# Looks between the grid's values near some invalid candidates, for a valid one.
Refine = Callable[[np.ndarray], Stage]


class Moves(NamedTuple):
    """A list of moves, sorted by slot. A move changes one cell to one value."""

    slot: np.ndarray  # The cell's position in a candidate.
    value_index: np.ndarray  # The new value's index among the column's values.
    distance: np.ndarray  # From the old value to the new one.
    gain: np.ndarray  # How much the move alone raises the score, or 0 until measured.

    @classmethod
    def on_grid(cls, cells: list[Cell], size: int, singles: Self | None = None) -> Self:
        """Returns the moves on the grid for sets of ``size`` cells.

        Their gains are interpolated from ``singles``, the moves that were scored alone.
        """
        parts = []
        for cell in cells:
            indices = cell.grid(*GRIDS[min(size, len(GRIDS)) - 1])
            gain = np.zeros(len(indices))
            if singles is not None:
                of_cell = slice(*singles.slot.searchsorted([cell.slot, cell.slot + 1]))
                tried, gains = singles.value_index[of_cell], singles.gain[of_cell]
                best = np.argsort(-gains, kind="stable")[:BEST_VALUES]
                indices = np.union1d(indices, tried[best[gains[best] > 0]])
                gain = np.interp(indices, tried, gains)
            slot = np.full(len(indices), cell.slot)
            parts.append((slot, indices, cell.distance(indices), gain))
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def count_sets(self, size: int) -> float:
        """Returns how many sets `sets` would return, without building them."""
        counts = np.append(1.0, np.zeros(size))
        for moves in np.bincount(self.slot):
            counts[1:] += moves * counts[:-1]
        return counts[-1]

    def sets(self, size: int) -> np.ndarray:
        """Returns every set of ``size`` moves that change different cells."""
        total = len(self.slot)
        later = np.searchsorted(self.slot, self.slot, "right")
        slots_left = len(set(self.slot)) - np.unique(self.slot, return_inverse=True)[1]
        sets = np.arange(total, dtype=np.int32)[:, None]
        for needed in range(size, 1, -1):
            sets = sets[slots_left[sets[:, -1]] >= needed]
            counts = total - later[sets[:, -1]]
            added = np.arange(counts.sum()) + np.repeat(total - counts.cumsum(), counts)
            sets = np.c_[np.repeat(sets, counts, axis=0), added.astype(np.int32)]
        return sets

    def apply(self, base: np.ndarray, sets: np.ndarray) -> np.ndarray:
        """Returns a candidate for each set of moves."""
        candidates = np.tile(base, (len(sets), 1))
        np.put_along_axis(candidates, self.slot[sets], self.value_index[sets], axis=1)
        return candidates


def score_until_valid(base: np.ndarray, moves: Moves, sets: np.ndarray) -> Stage:
    """Scores sets of moves in growing batches, until a batch contains a valid set.

    It also stops when a whole batch scores ``-inf``, as once the budget is spent.
    """
    scores, size = [np.empty(0)], FIRST_BATCH
    while len(sets) and not np.any(scores[-1] > 0):
        size = min(size, max(MAX_BATCH_CELLS // len(base), WIDE_TABLE_BATCH))
        scores.append((yield moves.apply(base, sets[:size])))
        sets, size = sets[size:], 4 * size
        if np.all(scores[-1] == -np.inf):
            return np.concatenate([*scores, np.full(len(sets), -np.inf)])
    return np.concatenate(scores)


def enumerate_singles(base: np.ndarray, moves: Moves, refine: Refine) -> Stage:
    """Returns the nearest valid single move, or ``base`` if that is valid already.

    If there is none, it records the moves' gains, and refines the best cells' moves.
    """
    (start,) = yield base[None]
    if start > 0:
        return base
    order = np.argsort(moves.distance, kind="stable")
    scores = yield from score_until_valid(base, moves, order[:, None])
    if np.any(scores > 0):
        return _nearest(base, moves, order[: len(scores), None], scores)
    moves.gain[order] = np.maximum(scores, MIN_SCORE) - max(start, MIN_SCORE)
    order = np.argsort(-moves.gain, kind="stable")
    _, firsts = np.unique(moves.slot[order], return_index=True)
    best = order[np.sort(firsts)[:REFINED_SETS], None]
    return (yield from refine(moves.apply(base, best)))


def enumerate_sets(base: np.ndarray, moves: Moves, size: int, refine: Refine) -> Stage:
    """Returns a valid change of ``size`` cells, or ``None``.

    Sets are tried in order of their summed gains. Once one is valid, only the most
    promising sets of smaller distance are still tried. If none is valid, the best sets
    are passed to ``refine``.
    """
    sets = moves.sets(size)
    sets = sets[np.argsort(-moves.gain[sets].sum(axis=1), kind="stable")]
    scores = yield from score_until_valid(base, moves, sets)
    if not np.any(scores > 0):
        best = np.argsort(-scores, kind="stable")[:REFINED_SETS]
        return (yield from refine(moves.apply(base, sets[best])))
    valid, rest = sets[: len(scores)][scores > 0], sets[len(scores) :]
    limit = moves.distance[valid].sum(axis=1).min()
    rest = rest[moves.distance[rest].sum(axis=1) < limit][:NEARER_TRIALS]
    rest = rest[np.argsort(moves.distance[rest].sum(axis=1), kind="stable")]
    more = yield from score_until_valid(base, moves, rest)
    tried = np.concatenate([valid, rest[: len(more)]])
    return _nearest(base, moves, tried, np.append(scores[scores > 0], more))


def _nearest(
    base: np.ndarray, moves: Moves, sets: np.ndarray, scores: np.ndarray
) -> np.ndarray:
    """Returns the nearest valid candidate. Ties go to the larger margin."""
    best = np.lexsort((-scores, moves.distance[sets].sum(axis=1), scores <= 0))[0]
    return moves.apply(base, sets[best, None])[0]
