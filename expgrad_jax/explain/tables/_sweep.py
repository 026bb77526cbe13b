"""Tries all changes of one, two or more cells of a row, nearest first."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from expgrad_jax.explain._oracle import Stage
from expgrad_jax.explain.tables._table import Cell

# The quantiles and the even steps that a number takes, in sets of 1, 2 and more cells.
GRIDS = ((128, 32), (10, 6), (2, 3))
BEST_VALUES = 2  # The values that did best alone join a number's coarser grids.
BATCH_CELLS, WIDE_BATCH = 2**18, 512  # A batch has the larger of these cells and rows.
LOWEST = -1e150  # Stands for a score of -inf, in sums.
FIRST_BATCH, NEARER_TRIALS = 256, 4096
RESCUED = 8


class Moves(NamedTuple):
    """Changes of single cells, in the order of the columns.

    Attributes:
        column: The cell's place in a candidate.
        place: What the candidate holds there.
        distance: How far that is.
        gain: What it adds to the score alone, once that is known.
    """

    column: np.ndarray
    place: np.ndarray
    distance: np.ndarray
    gain: np.ndarray

    @classmethod
    def on_grid(cls, cells: list[Cell], size: int, alone: Self | None = None) -> Self:
        """Returns the moves for sets of ``size`` cells, with the gains of ``alone``."""
        parts = []
        if alone is not None:
            starts = np.searchsorted(alone.column, np.arange(cells[-1].column + 2))
        for cell in cells:
            places = cell.grid(*GRIDS[min(size, len(GRIDS)) - 1])
            gain = np.zeros(len(places))
            if alone is not None:
                own = slice(starts[cell.column], starts[cell.column + 1])
                tried, gains = alone.place[own], alone.gain[own]
                best = np.argsort(-gains, kind="stable")[:BEST_VALUES]
                places = np.union1d(places, tried[best[gains[best] > 0]])
                gain = np.interp(places, tried, gains)
            column = np.full(len(places), cell.column, np.int32)
            parts.append((column, places, cell.distance(places), gain))
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def count_sets(self, size: int) -> float:
        """Returns the length of `sets`."""
        counts = np.append(1.0, np.zeros(size))
        for moves in np.bincount(self.column):
            counts[1:] += moves * counts[:-1]
        return counts[-1]

    def sets(self, size: int) -> np.ndarray:
        """Returns each choice of ``size`` moves that lie in different columns."""
        total = len(self.column)
        later = np.searchsorted(self.column, self.column, "right")
        columns_left = (
            len(set(self.column)) - np.unique(self.column, return_inverse=True)[1]
        )
        sets = np.arange(total, dtype=np.int32)[:, None]
        for needed in range(size, 1, -1):
            sets = sets[columns_left[sets[:, -1]] >= needed]
            counts = total - later[sets[:, -1]]
            added = np.arange(counts.sum()) + np.repeat(total - counts.cumsum(), counts)
            sets = np.c_[np.repeat(sets, counts, axis=0), added.astype(np.int32)]
        return sets

    def apply(self, base: np.ndarray, sets: np.ndarray) -> np.ndarray:
        """Returns a candidate for each set of moves."""
        candidates = np.tile(base, (len(sets), 1))
        np.put_along_axis(candidates, self.column[sets], self.place[sets], axis=1)
        return candidates


def until_valid(base: np.ndarray, moves: Moves, sets: np.ndarray) -> Stage:
    """Scores sets in growing batches, up to one that holds a valid set.

    It also stops at a batch with no score at all, as past the budget.
    """
    scores, size = [np.empty(0)], FIRST_BATCH
    while len(sets) and not np.any(scores[-1] > 0):
        size = min(size, max(BATCH_CELLS // len(base), WIDE_BATCH))
        scores.append((yield moves.apply(base, sets[:size])))
        sets, size = sets[size:], 4 * size
        if np.all(scores[-1] == -np.inf):
            return np.concatenate([*scores, np.full(len(sets), -np.inf)])
    return np.concatenate(scores)


def sweep_singles(base: np.ndarray, moves: Moves) -> Stage:
    """Returns the nearest valid single move, or else the moves with their gains."""
    (start,) = yield base[None]
    if start > 0:
        return base
    order = np.argsort(moves.distance, kind="stable")
    scores = yield from until_valid(base, moves, order[:, None])
    if np.any(scores > 0):
        return _nearest(base, moves, order[: len(scores), None], scores)
    gain = np.empty(len(order))
    gain[order] = np.maximum(scores, LOWEST) - max(start, LOWEST)
    return moves._replace(gain=gain)


def sweep_sets(
    base: np.ndarray, moves: Moves, size: int, rescue: Callable[[np.ndarray], Stage]
) -> Stage:
    """Returns a valid change of ``size`` cells, or what ``rescue`` makes of the best.

    Sets whose moves did well alone come first. Once one is valid, only the most
    promising of the nearer sets are still tried.
    """
    sets = moves.sets(size)
    sets = sets[np.argsort(-moves.gain[sets].sum(axis=1), kind="stable")]
    scores = yield from until_valid(base, moves, sets)
    if not np.any(scores > 0):
        best = np.argsort(-scores, kind="stable")[:RESCUED]
        return (yield from rescue(moves.apply(base, sets[best])))
    valid, rest = sets[: len(scores)][scores > 0], sets[len(scores) :]
    limit = moves.distance[valid].sum(axis=1).min()
    rest = rest[moves.distance[rest].sum(axis=1) < limit][:NEARER_TRIALS]
    rest = rest[np.argsort(moves.distance[rest].sum(axis=1), kind="stable")]
    more = yield from until_valid(base, moves, rest)
    tried = np.concatenate([valid, rest[: len(more)]])
    return _nearest(base, moves, tried, np.append(scores[scores > 0], more))


def _nearest(
    base: np.ndarray, moves: Moves, sets: np.ndarray, scores: np.ndarray
) -> np.ndarray:
    """Of equally near valid sets, it takes the one with the widest margin."""
    best = np.lexsort((-scores, moves.distance[sets].sum(axis=1), scores <= 0))[0]
    return moves.apply(base, sets[best, None])[0]
