"""Searches for a change to a row: by enumeration first, and then with `exp_md`."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from expgrad_jax.explain._oracle import CandidatesByRow, Oracle, Stage
from expgrad_jax.explain.tables._adapters import Range
from expgrad_jax.explain.tables._enumeration import (
    Moves,
    enumerate_sets,
    enumerate_singles,
    score_until_valid,
)
from expgrad_jax.explain.tables._table import Cell
from expgrad_jax.optimizers._adaptive import exp_md

# One enumeration may use this fraction of the remaining queries.
ENUMERATION_BUDGET_FRACTION = 0.85
# The random search takes this many steps, with this many samples each. The radius of
# its ℓ1 ball grows by this factor at each step.
ROUNDS, SAMPLES, RADIUS_GROWTH = 60, 128, 1.15
# The beam search keeps this many candidates, and changes at most this many cells.
BEAM_WIDTH, MAX_BEAM_DEPTH = 6, 12
# A search along one numeric column evaluates this many values at a time.
LINE_POINTS = 16


class RowSearch:
    """Searches for counterfactuals, and prunes them."""

    def __init__(self) -> None:
        # For each row, the largest size up to which every set of cells was tried.
        self.enumerated_size: dict[int, int] = {}

    def __call__(
        self, oracle: Oracle, rows: list[int], keys: jax.Array
    ) -> CandidatesByRow:
        seeds = np.asarray(jax.random.key_data(keys))
        return oracle.run({row: self._explain(oracle, row, seeds[row]) for row in rows})

    def _explain(self, oracle: Oracle, row: int, seed: np.ndarray) -> Stage:
        self.enumerated_size[row], cells = 0, oracle.task.cells(row)
        change = yield from self._search(oracle, row, cells, seed)
        if change is None:
            return None
        cells = [cell for cell in cells if change[cell.slot] >= 0]
        for cell in sorted(cells, key=lambda c: -c.distance(change[c.slot])):
            if cell.is_number and cell.old is not None:
                change = yield from _shrink_value(change, cell)
        return change

    def _search(
        self, oracle: Oracle, row: int, cells: list[Cell], seed: np.ndarray
    ) -> Stage:
        if not cells:
            return None
        base = oracle.task.unchanged()

        def fits(moves: Moves, size: int) -> bool:
            budget = ENUMERATION_BUDGET_FRACTION * oracle.remaining[row]
            return moves.count_sets(size) <= budget

        def refine(changes: np.ndarray) -> Stage:
            # The outputs at two adjacent values of the grid can straddle a range.
            for change in changes if isinstance(oracle.goal, Range) else ():
                for cell in cells:
                    if cell.is_number and change[cell.slot] >= 0:
                        change, score = yield from _refine_value(change, cell)
                        if score > 0:
                            return change
            return None

        singles = Moves.on_grid(cells, 1)
        if not (complete := fits(singles, 1)):
            singles = Moves.on_grid(cells, 3)
        if fits(singles, 1):
            change = yield from enumerate_singles(base, singles, refine)
            if change is not None:
                return change
        for size in range(2, len(cells) + 2 if complete else 2):
            self.enumerated_size[row] = size - 1
            if size > len(cells):
                return None
            if not fits(moves := Moves.on_grid(cells, size, singles), size):
                break
            change = yield from enumerate_sets(base, moves, size, refine)
            if change is not None:
                return change

        moves, rng = Moves.on_grid(cells, 3, singles), np.random.default_rng(seed)
        change = yield from _optimise(base, moves, rng, lambda: oracle.remaining[row])
        if change is None:
            change = yield from _beam_search(base, moves, MAX_BEAM_DEPTH)
        if change is None:
            return None
        change = yield from _undo_moves(change)
        if (count := np.sum(change >= 0)) <= self.enumerated_size[row] + 1:
            return change
        fewer = yield from _beam_search(base, moves, min(count - 1, MAX_BEAM_DEPTH))
        return change if fewer is None else (yield from _undo_moves(fewer))


def _optimise(
    base: np.ndarray,
    moves: Moves,
    rng: np.random.Generator,
    queries_left: Callable[[], Any],
) -> Stage:
    """Samples sets of moves, and learns the probability of each move with `exp_md`.

    The probabilities lie in an ℓ1 ball, whose radius bounds the expected number of
    changes. The radius grows until a sample is valid.
    """
    count = len(moves.gain)
    # Padding to a power of two lets different rows share a compilation.
    weights = np.zeros(1 << count.bit_length(), np.float32)
    gain = np.maximum(moves.gain, 0)
    weights[:count] = 1 / count + gain / (gain.sum() or 1)
    probabilities, state, radius = weights, _start(weights), 2.0
    slots, starts = np.unique(moves.slot, return_index=True)
    ends = np.append(starts[1:], count)
    for _ in range(ROUNDS):
        if not queries_left():
            break
        # A uniform share keeps the search exploring where the output is constant.
        mixed = np.asarray(probabilities)[:count]
        mixed = mixed + max(radius - mixed.sum(), 0.2 * radius) / count
        edges = np.append(0, np.cumsum(mixed, dtype=float))
        totals = edges[ends] - edges[starts]
        draws = rng.random((SAMPLES, len(slots))) * np.maximum(totals, 1)
        picked = np.searchsorted(edges, edges[starts] + draws, "right") - 1
        picked, used = picked.clip(starts, ends - 1), draws < totals
        candidates = np.tile(base, (SAMPLES, 1))
        candidates[:, slots] = np.where(used, moves.value_index[picked], -1)
        scores = yield candidates
        if scores.max() > 0:
            return candidates[np.where(scores > 0, used.sum(axis=1), np.inf).argmin()]
        # Ranks make the gradient estimate independent of the scale of the output.
        ranks = np.searchsorted(np.sort(scores), scores) / SAMPLES
        advantage = np.broadcast_to((ranks**3 - np.mean(ranks**3))[:, None], used.shape)
        grads = -np.bincount(picked[used], advantage[used], len(weights))
        radius = min(radius * RADIUS_GROWTH, 2.0 * len(slots))
        grads = (grads / (np.abs(grads).max() or 1)).astype(np.float32)
        probabilities, state = _step(probabilities, state, grads, np.float32(radius))
    return None


@jax.jit
def _start(probabilities: jax.Array) -> Any:
    return exp_md(radius=1.0).init(probabilities)


@jax.jit
def _step(
    probabilities: jax.Array, state: Any, grads: jax.Array, radius: jax.Array
) -> Any:
    optimizer = exp_md(radius=radius, lower=0.0, upper=1.0)
    updates, state = optimizer.update(grads, state, probabilities)
    return probabilities + updates, state


def _undo_moves(change: np.ndarray) -> Stage:
    """Undoes moves for as long as the change stays valid, the least useful first."""
    while len(slots := np.flatnonzero(change >= 0)) > 1:
        scores = yield np.where(np.arange(len(change)) == slots[:, None], -1, change)
        if scores.max() <= 0:
            break
        order = slots[np.argsort(-scores, kind="stable")]
        candidates = np.tile(change, (max(len(order) // 3, 1), 1))
        for count, candidate in enumerate(candidates, 1):
            candidate[order[:count]] = -1
        scores = (
            (yield candidates) if len(candidates) > 1 else scores.max(keepdims=True)
        )
        change = candidates[np.flatnonzero(scores > 0).max(initial=0)]
    return change


def _beam_search(base: np.ndarray, moves: Moves, max_moves: int) -> Stage:
    """Looks for a valid change of at most ``max_moves`` moves, by beam search."""
    beam = base[None]
    for _ in range(max_moves):
        grown: list[tuple[float, tuple[int, ...]]] = []
        for change in beam:
            sets = np.flatnonzero(change[moves.slot] < 0)[:, None]
            scores = yield from score_until_valid(change, moves, sets)
            if np.all(scores == -np.inf):
                return None
            best = np.argsort(-scores, kind="stable")[:BEAM_WIDTH]
            candidates = moves.apply(change, sets[best])
            if np.any(scores > 0):
                return candidates[0]
            grown += zip(-scores[best], map(tuple, candidates), strict=True)
        distinct = dict.fromkeys(change for _, change in sorted(grown))
        beam = np.array(list(distinct)[:BEAM_WIDTH], base.dtype)
    return None


def _refine_value(change: np.ndarray, cell: Cell) -> Stage:
    """Refines one cell's value, and returns the best change and its score."""
    indices = cell.allowed
    while True:
        trials, candidates = _along(change, cell, indices)
        scores = yield candidates
        best = int(scores.argmax())
        if scores[best] > 0 or len(trials) == len(indices):
            return candidates[best], scores[best]
        before, after = trials[np.clip([best - 1, best + 1], 0, LINE_POINTS - 1)]
        indices = indices[before : after + 1]


def _shrink_value(change: np.ndarray, cell: Cell) -> Stage:
    """Moves one number back towards its old value, as far as the change stays valid."""
    old, new = cell.old, change[cell.slot]
    values = cell.domain.values[cell.allowed]
    if cell.domain.values[new] > old:
        between = cell.allowed[(values > old) & (cell.allowed < new)]
    else:
        between = cell.allowed[(values < old) & (cell.allowed > new)][::-1]
    while len(between):
        trials, candidates = _along(change, cell, between)
        valid = np.flatnonzero((yield candidates) > 0)
        if not len(valid):
            break
        change, first = candidates[valid[0]], valid[0]
        between = between[trials[first - 1] + 1 if first else 0 : trials[first]]
    return change


def _along(change: np.ndarray, cell: Cell, indices: np.ndarray) -> tuple[Any, Any]:
    """Returns evenly spaced positions in ``indices``, and a candidate for each."""
    trials = np.unique(np.linspace(0, len(indices) - 1, LINE_POINTS).astype(int))
    candidates = np.tile(change, (len(trials), 1))
    candidates[:, cell.slot] = indices[trials]
    return trials, candidates
