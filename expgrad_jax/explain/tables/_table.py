"""States the search for a table's rows. A cell holds a place among legal values."""

import dataclasses
import functools
from collections.abc import Hashable
from typing import Any, NamedTuple, Self

import numpy as np

from expgrad_jax.explain.tables._columns import Column
from expgrad_jax.explain.tables._frames import Frame
from expgrad_jax.explain.tables._one_hot import OneHot
from expgrad_jax.explain.tables._pools import Pools

Changes = list[dict[Hashable, tuple[Any, Any]]]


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
    """A candidate holds a place among the legal values, or -1 for a cell that stays.

    After the columns it has a slot for each one-hot group, which holds the member to
    set. One more than the last member stands for none.
    """

    rows: Frame
    columns: dict[Hashable, Column]
    groups: list[OneHot]
    old: dict[Hashable, list[Any]]
    pools: Pools
    numbers: np.ndarray  # Of the rows that are in hand.

    @classmethod
    def of(
        cls,
        data: Frame,
        rows: Frame,
        columns: dict[Hashable, Column],
        groups: list[OneHot],
    ) -> Self:
        """States the search for all rows."""
        names = [*columns, *(name for group in groups for name in group.members)]
        old = {name: rows.values(name) for name in names}
        pools = Pools(data, rows, columns)
        return cls(rows, columns, groups, old, pools, np.arange(len(rows)))

    def take(self, rows: Any) -> Self:
        return dataclasses.replace(self, numbers=self.numbers[rows])

    def unchanged(self, row: int) -> np.ndarray:
        return np.full(len(self.columns) + len(self.groups), -1, np.int32)

    def inputs(self, row: int, candidates: np.ndarray) -> np.ndarray:
        """Appends the row's number, which `frame` needs for the cells that stay."""
        number = np.full((len(candidates), 1), self.numbers[row], np.int32)
        return np.concatenate([candidates, number], axis=1)

    def frame(self, inputs: np.ndarray) -> Any:
        """Returns what `predict` gets."""
        return self.pools.frame(self._by_column(inputs), inputs[:, -1])

    def cells(self, row: int) -> list[Cell]:
        """Returns the cells of a row that can change. A one-hot group is one cell."""
        number, cells = self.numbers[row], {}
        for place, (name, column) in enumerate(self.columns.items()):
            old = self.old[name][number]
            if column.spread is not None and isinstance(old, str):
                raise TypeError(
                    f"`rows` has the text {old!r} in column {name!r}, where `data` has "
                    "numbers. Convert it."
                )
            cells[name] = Cell(place, column, _allowed(column, old), old)
        joined = [
            _group_cell(
                place,
                group,
                [self.old[name][number] for name in group.members],
                [cells.pop(name, None) for name in group.members],
            )
            for place, group in enumerate(self.groups, len(self.columns))
        ]
        return [cell for cell in (*cells.values(), *joined) if len(cell.allowed)]

    def changes(self, candidates: np.ndarray) -> Changes:
        """Returns the old and the new value of each cell that differs, for all rows."""
        changes: Changes = [{} for _ in candidates]
        names, places = list(self.columns), self._by_column(candidates)
        for row, slot in zip(*np.nonzero(places >= 0), strict=True):
            name = names[slot]
            old, new = (
                self.old[name][row],
                self.columns[name].values.item(places[row, slot]),
            )
            if old != new:
                changes[row][name] = old, float(new) if isinstance(old, float) else new
        return changes

    def changed_rows(self, changes: Changes) -> Any:
        """Returns a copy of the rows, with their own types and index."""
        columns = {}
        for name in {name for change in changes for name in change}:
            rows = zip(changes, self.old[name], strict=True)
            values = [
                change[name][1] if name in change else old for change, old in rows
            ]
            columns[name] = self.rows.make(name, values)
        return self.rows.replaced(columns)

    def _by_column(self, candidates: np.ndarray) -> np.ndarray:
        """Returns a place for each column, with the groups spelt out."""
        places = candidates[:, : len(self.columns)]
        places = places.copy() if self.groups else places
        for slot, (members, slots, unset, set_) in enumerate(
            self._spelling, len(self.columns)
        ):
            (moved,) = np.nonzero(candidates[:, slot] >= 0)
            is_set = candidates[moved, slot, None] == members
            places[moved[:, None], slots] = np.where(is_set, set_, unset)
        return places

    @functools.cached_property
    def _spelling(self) -> list[np.ndarray]:
        """Of each group's free members: the numbers, slots, and places of 0 and 1."""

        def place(name: Hashable, value: int) -> int:
            return np.flatnonzero(self.columns[name].values == value).max(initial=-1)

        return [
            np.array(
                [
                    (k, self.pools.slots[name], place(name, 0), place(name, 1))
                    for k, name in enumerate(group.members)
                    if name in self.columns
                ],
                int,
            )
            .reshape(-1, 4)
            .T
            for group in self.groups
        ]


def _group_cell(
    place: int, group: OneHot, old: list[Any], cells: list[Cell | None]
) -> Cell:
    """A category is allowed if each member may take its part in it."""
    offers: list[list[Any]] = [
        cell.legal.values[cell.allowed].tolist() if cell else [] for cell in cells
    ]
    stuck = {k for k, x in enumerate(old) if x != 0 and 0 not in offers[k]}
    on = {k for k, x in enumerate(old) if x != 0}
    allowed = [
        k
        for k, x in enumerate(old)
        if stuck <= {k} and (1 in offers[k] or (x == 1 and on != {k}))
    ]
    allowed += [len(old)] if group.may_be_unset and on and not stuck else []
    values = np.arange(len(old) + 1)
    legal = Column(values, values, None, {}, 0)
    return Cell(place, legal, np.array(allowed, np.int32), None)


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
