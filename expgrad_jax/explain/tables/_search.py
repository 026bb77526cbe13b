"""Finds a change to a table's row: by sweeps while they fit, and then by `exp_md`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from expgrad_jax.explain._oracle import Found, Oracle, Stage
from expgrad_jax.explain.tables._sweep import (
    RESCUED,
    Moves,
    sweep_sets,
    sweep_singles,
    until_valid,
)
from expgrad_jax.explain.tables._table import Cell
from expgrad_jax.optimizers._adaptive import exp_md

SWEEP_SHARE = 0.85  # Of the queries left. The rest is kept for what follows.
ROUNDS, SAMPLES, GROWTH = 60, 128, 1.15
BEAM, LARGEST_REGROWTH = 6, 12
SECTIONS = 16


class RowSearch:
    """``swept`` maps a row's number to the most cells of which it tried every set.

    With ``narrow``, the valid outputs may lie between those of two values on the grid.
    """

    def __init__(self, narrow: bool) -> None:
        self.narrow = narrow
        self._cells: dict[int, list[Cell]] = {}
        self.swept: dict[int, int] = {}
        self._moves: dict[int, Moves] = {}

    def search(self, oracle: Oracle, keys: jax.Array) -> Found:
        seeds, self._moves = np.asarray(jax.random.key_data(keys)), {}
        return oracle.run({k: self._search(oracle, k, s) for k, s in enumerate(seeds)})

    def prune(self, oracle: Oracle, found: Found) -> Found:
        return oracle.run({k: self._prune(oracle, k, w) for k, w in found.items()})

    def _search(self, oracle: Oracle, row: int, seed: np.ndarray) -> Stage:
        base, cells = oracle.task.unchanged(row), oracle.task.cells(row)
        number = oracle.task.numbers[row]
        self.swept[number], self._cells[row] = 0, cells
        if not cells:
            return None

        def fits(moves: Moves, size: int) -> bool:
            return moves.count_sets(size) <= SWEEP_SHARE * oracle.remaining[row]

        def rescue(changes: np.ndarray) -> Stage:
            for change in changes if self.narrow else ():
                for cell in cells:
                    if cell.is_number and change[cell.column] >= 0:
                        change, score = yield from _zoom(change, cell)
                        if score > 0:
                            return change
            return None

        alone = Moves.on_grid(cells, 1)
        if not (complete := fits(alone, 1)):
            alone = Moves.on_grid(cells, 3)
        if fits(alone, 1):
            alone = yield from sweep_singles(base, alone)
            if not isinstance(alone, Moves):
                return alone
            best = np.argsort(-alone.gain, kind="stable")
            _, firsts = np.unique(alone.column[best], return_index=True)
            best = best[np.sort(firsts)[:RESCUED], None]
            if (change := (yield from rescue(alone.apply(base, best)))) is not None:
                return change
        for size in range(2, len(cells) + 2 if complete else 2):
            self.swept[number] = size - 1
            if size > len(cells):
                return None
            if not fits(moves := Moves.on_grid(cells, size, alone), size):
                break
            if (
                change := (yield from sweep_sets(base, moves, size, rescue))
            ) is not None:
                return change

        moves = self._moves[row] = Moves.on_grid(cells, 3, alone)
        rng = np.random.default_rng(seed)
        change = yield from _optimise(base, moves, rng, lambda: oracle.remaining[row])
        if change is None:
            change = yield from _regrow(base, moves, LARGEST_REGROWTH)
        return change

    def _prune(self, oracle: Oracle, row: int, change: np.ndarray) -> Stage:
        if row in self._moves:
            change = yield from _drop(change)
            base, count = oracle.task.unchanged(row), np.sum(change >= 0)
            if count > self.swept[oracle.task.numbers[row]] + 1:
                most = min(count - 1, LARGEST_REGROWTH)
                fewer = yield from _regrow(base, self._moves[row], most)
                change = change if fewer is None else (yield from _drop(fewer))
        cells = [c for c in self._cells[row] if change[c.column] >= 0]
        for cell in sorted(cells, key=lambda c: -c.distance(change[c.column])):
            if cell.is_number and cell.old is not None:
                change = yield from _approach(change, cell)
        return change


def _optimise(
    base: np.ndarray, moves: Moves, rng: np.random.Generator, left: Callable[[], Any]
) -> Stage:
    """Learns the chance of each move, in a ball that grows until a sample is valid.

    The sum of the chances is the expected number of changes.
    """
    count = len(moves.gain)
    # Padding to a power of two lets rows share a compilation.
    weights = np.zeros(1 << count.bit_length(), np.float32)
    gain = np.maximum(moves.gain, 0)
    weights[:count] = 1 / count + gain / (gain.sum() or 1)
    chances, state, radius = weights, _start(weights), 2.0
    columns, starts = np.unique(moves.column, return_index=True)
    ends = np.append(starts[1:], count)
    for _ in range(ROUNDS):
        if not left():
            break
        # A little of every move keeps the search alive where the output is flat.
        mixed = np.asarray(chances)[:count]
        mixed = mixed + max(radius - mixed.sum(), 0.2 * radius) / count
        edges = np.append(0, np.cumsum(mixed, dtype=float))
        totals = edges[ends] - edges[starts]
        draws = rng.random((SAMPLES, len(columns))) * np.maximum(totals, 1)
        picked = np.searchsorted(edges, edges[starts] + draws, "right") - 1
        picked, used = picked.clip(starts, ends - 1), draws < totals
        candidates = np.tile(base, (SAMPLES, 1))
        candidates[:, columns] = np.where(used, moves.place[picked], -1)
        scores = yield candidates
        if scores.max() > 0:
            return candidates[np.where(scores > 0, used.sum(axis=1), np.inf).argmin()]
        # Ranks make the estimate independent of the output's scale.
        ranks = np.searchsorted(np.sort(scores), scores) / SAMPLES
        advantage = np.broadcast_to((ranks**3 - np.mean(ranks**3))[:, None], used.shape)
        grads = -np.bincount(picked[used], advantage[used], len(weights))
        radius = min(radius * GROWTH, 2.0 * len(columns))
        unit = (grads / (np.abs(grads).max() or 1)).astype(np.float32)
        chances, state = _step(chances, state, unit, np.float32(radius))
    return None


@jax.jit
def _start(chances: jax.Array) -> Any:
    return exp_md(radius=1.0).init(chances)


@jax.jit
def _step(chances: jax.Array, state: Any, grads: jax.Array, radius: jax.Array) -> Any:
    optimizer = exp_md(radius=radius, lower=0.0, upper=1.0)
    updates, state = optimizer.update(grads, state, chances)
    return jnp.add(chances, updates), state


def _drop(change: np.ndarray) -> Stage:
    """Takes back moves while the change stays valid, the least useful first."""
    while len(columns := np.flatnonzero(change >= 0)) > 1:
        scores = yield np.where(np.arange(len(change)) == columns[:, None], -1, change)
        if scores.max() <= 0:
            break
        order = columns[np.argsort(-scores, kind="stable")]
        candidates = np.tile(change, (max(len(order) // 3, 1), 1))
        for count, candidate in enumerate(candidates, 1):
            candidate[order[:count]] = -1
        scores = (
            (yield candidates) if len(candidates) > 1 else scores.max(keepdims=True)
        )
        change = candidates[np.flatnonzero(scores > 0).max(initial=0)]
    return change


def _regrow(base: np.ndarray, moves: Moves, most: int) -> Stage:
    """Tries to do with ``most`` moves, by adding to the best few changes."""
    beam = base[None]
    for _ in range(most):
        grown: list[tuple[float, tuple[int, ...]]] = []
        for change in beam:
            sets = np.flatnonzero(change[moves.column] < 0)[:, None]
            scores = yield from until_valid(change, moves, sets)
            if np.all(scores == -np.inf):
                return None
            best = np.argsort(-scores, kind="stable")[:BEAM]
            candidates = moves.apply(change, sets[best])
            if np.any(scores > 0):
                return candidates[0]
            grown += zip(-scores[best], map(tuple, candidates), strict=True)
        distinct = dict.fromkeys(change for _, change in sorted(grown))
        beam = np.array(list(distinct)[:BEAM], base.dtype)
    return None


def _zoom(change: np.ndarray, cell: Cell) -> Stage:
    """Closes in on the best value of one number. Returns the change and its score."""
    places = cell.allowed
    while True:
        trials = np.unique(np.linspace(0, len(places) - 1, SECTIONS).astype(int))
        candidates = np.tile(change, (len(trials), 1))
        candidates[:, cell.column] = places[trials]
        scores = yield candidates
        best = int(scores.argmax())
        if scores[best] > 0 or len(trials) == len(places):
            return candidates[best], scores[best]
        places = places[
            trials[max(best - 1, 0)] : trials[min(best + 1, SECTIONS - 1)] + 1
        ]


def _approach(change: np.ndarray, cell: Cell) -> Stage:
    """Moves one number back towards its old value, while the change stays valid."""
    old, new = cell.old, change[cell.column]
    values = cell.legal.values[cell.allowed]
    if cell.legal.values[new] > old:
        between = cell.allowed[(values > old) & (cell.allowed < new)]
    else:
        between = cell.allowed[(values < old) & (cell.allowed > new)][::-1]
    while len(between):
        trials = np.unique(np.linspace(0, len(between) - 1, SECTIONS).astype(int))
        candidates = np.tile(change, (len(trials), 1))
        candidates[:, cell.column] = between[trials]
        valid = np.flatnonzero((yield candidates) > 0)
        if not len(valid):
            break
        change, first = candidates[valid[0]], valid[0]
        between = between[trials[first - 1] + 1 if first else 0 : trials[first]]
    return change
