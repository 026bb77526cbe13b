"""States the search for a table's rows. A cell is an index into its column's pool."""

import dataclasses
from collections.abc import Hashable
from typing import Any, NamedTuple, Self

import numpy as np

from expgrad_jax.explain.tables._columns import Column
from expgrad_jax.explain.tables._frames import Frame


class Cell(NamedTuple):
    """What one cell of one row may become.

    Attributes:
        column: Its place in a candidate.
        legal: What its column may hold. A candidate holds a place in these values.
        allowed: The places that it may change to.
        old: Its value, or ``None`` if that is missing.
    """

    column: int
    legal: Column
    allowed: np.ndarray
    old: Any

    @property
    def is_number(self) -> bool:
        """Whether some changes are nearer than others."""
        return self.legal.spread is not None

    def distance(self, places: np.ndarray) -> np.ndarray:
        """Counts standard deviations. A new category, or a filled cell, counts as 1."""
        if self.legal.spread is None or self.old is None:
            return np.ones(np.shape(places))
        new = np.asarray(self.legal.values[places], float)
        return np.abs(new - float(self.old)) / self.legal.spread

    def grid(self, quantiles: int, steps: int) -> np.ndarray:
        """Returns every category, or a number's quantiles and even steps."""
        if not self.is_number or len(self.allowed) <= quantiles + steps:
            return self.allowed
        seen = self.legal.observed
        seen = seen[(seen >= self.allowed[0]) & (seen <= self.allowed[-1])]
        if len(np.unique(seen)) > quantiles:
            seen = seen[np.linspace(0, len(seen) - 1, quantiles + 2).astype(int)[1:-1]]
        even = np.linspace(0, len(self.allowed) - 1, steps).round().astype(int)
        nearest = np.searchsorted(self.allowed, seen)
        return self.allowed[np.union1d(nearest, even)]


@dataclasses.dataclass(frozen=True)
class Table:
    """A pool holds its column's legal values, and then those of the rows.

    A candidate holds a place among the legal values, or -1 for a cell that stays.
    """

    data: Frame
    rows: Frame
    columns: dict[Hashable, Column]
    old: dict[Hashable, list[Any]]
    pools: dict[Hashable, Any]
    numbers: np.ndarray  # Of the rows that are in hand.

    @classmethod
    def of(cls, data: Frame, rows: Frame, columns: dict[Hashable, Column]) -> Self:
        """Builds the pools, in the types of ``data``."""
        old, pools = {}, {}
        for name in data.names:
            pools[name] = rows.column(name)
            # A frozen column too must reach the model in the type of `data`.
            if name in columns or data.storage(name).kind in "biufOU":
                old[name] = rows.values(name)
                legal = columns[name].values.tolist() if name in columns else []
                pools[name] = data.make(name, legal + old[name])
        return cls(data, rows, columns, old, pools, np.arange(len(rows)))

    def take(self, rows: Any) -> Self:
        return dataclasses.replace(self, numbers=self.numbers[rows])

    def unchanged(self, row: int) -> np.ndarray:
        return np.full(len(self.columns), -1, np.int32)

    def inputs(self, row: int, candidates: np.ndarray) -> np.ndarray:
        """Appends the row's number, which `frame` needs for the cells that stay."""
        return np.c_[candidates, np.full(len(candidates), self.numbers[row], np.int32)]

    def frame(self, inputs: np.ndarray) -> Any:
        """Returns what `predict` gets."""
        places = dict.fromkeys(self.pools, inputs[:, -1])
        for (name, column), new in zip(self.columns.items(), inputs.T, strict=False):
            places[name] = np.where(new < 0, len(column.values) + inputs[:, -1], new)
        take = self.data.take
        return self.data.build({n: take(p, places[n]) for n, p in self.pools.items()})

    def cells(self, row: int) -> list[Cell]:
        """Returns the cells of a row that can change."""
        cells = []
        for place, (name, column) in enumerate(self.columns.items()):
            old = self.old[name][self.numbers[row]]
            if column.spread is not None and isinstance(old, str):
                raise TypeError(
                    f"`rows` has the text {old!r} in column {name!r}, where `data` has "
                    "numbers. Convert it."
                )
            if len(allowed := _allowed(column, old)):
                cells.append(Cell(place, column, allowed, old))
        return cells

    def changes(self, candidates: np.ndarray) -> list[dict[Hashable, tuple[Any, Any]]]:
        """Returns the old and the new value of each cell that differs, for all rows."""
        changes: list[dict[Hashable, tuple[Any, Any]]] = [{} for _ in candidates]
        for (name, column), places in zip(
            self.columns.items(), candidates.T, strict=True
        ):
            for row in np.flatnonzero(places >= 0):
                old, new = self.old[name][row], column.values.item(places[row])
                changes[row][name] = old, float(new) if isinstance(old, float) else new
        return changes

    def changed_rows(self, changes: list[dict[Hashable, tuple[Any, Any]]]) -> Any:
        """Returns a copy of the rows, with their own types and index."""
        columns = {}
        for name in {name for change in changes for name in change}:
            rows = zip(changes, self.old[name], strict=True)
            values = [
                change[name][1] if name in change else old for change, old in rows
            ]
            columns[name] = self.rows.make(name, values)
        return self.rows.replaced(columns)


def _allowed(column: Column, old: Any) -> np.ndarray:
    if not column.direction:
        return np.flatnonzero(column.values != old).astype(np.int32)
    ranks, own = column.values, old
    if column.spread is None:
        ranks, own = np.array([column.ranks[v] for v in ranks]), column.ranks.get(old)
    if own is None:  # Nothing is known to lie above or below it.
        return np.empty(0, np.int32)
    beyond = ranks > own if column.direction > 0 else ranks < own
    return np.flatnonzero(beyond).astype(np.int32)
