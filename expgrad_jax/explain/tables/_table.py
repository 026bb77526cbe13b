"""Encodes the changes to a table's rows as vectors of indices."""

import dataclasses
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np

from expgrad_jax.explain.tables._builder import FrameBuilder
from expgrad_jax.explain.tables._columns import Column
from expgrad_jax.explain.tables._frames import Frame
from expgrad_jax.explain.tables._one_hot import OneHot

Changes = list[dict[Hashable, tuple[Any, Any]]]


class Cell(NamedTuple):
    """The values that one cell of one row may change to."""

    slot: int  # The cell's position in a candidate.
    domain: Column  # A candidate holds an index into this column's values.
    allowed: np.ndarray  # The indices that this cell may change to.
    old: Any  # The original value, or `None` if it is missing.

    @property
    def is_number(self) -> bool:
        """Whether the cell is numeric, so that its changes differ in distance."""
        return self.domain.std is not None

    def distance(self, indices: np.ndarray) -> np.ndarray:
        """Returns distances in standard deviations.

        A new category, or a value for a missing one, has a distance of 1.
        """
        if self.domain.std is None or self.old is None:
            return np.ones(np.shape(indices))
        new = np.asarray(self.domain.values[indices], float)
        return np.abs(new - float(self.old)) / self.domain.std

    def grid(self, quantiles: int, steps: int) -> np.ndarray:
        """Returns the indices of all categories, or of quantiles and even steps."""
        if not self.is_number or len(self.allowed) <= quantiles + steps:
            return self.allowed
        seen = self.domain.observed
        seen = seen[(seen >= self.allowed[0]) & (seen <= self.allowed[-1])]
        if len(np.unique(seen)) > quantiles:
            seen = seen[np.linspace(0, len(seen) - 1, quantiles + 2).astype(int)[1:-1]]
        even = np.linspace(0, len(self.allowed) - 1, steps).round().astype(int)
        nearest = np.searchsorted(self.allowed, seen)
        return self.allowed[np.union1d(nearest, even)]


@dataclasses.dataclass
class Table:
    """The problem of finding a counterfactual for each row.

    A candidate has one *slot* for each column that can change. The slot holds an index
    into the column's allowed values, or -1 if the cell is unchanged.

    After those slots comes one for each one-hot group, which holds the index of the
    member to set. An index equal to the number of members means that none is set.
    """

    data: Frame
    rows: Frame
    columns: dict[Hashable, Column]
    groups: list[OneHot]

    def __post_init__(self) -> None:
        members = [name for group in self.groups for name in group.members]
        self.old = {name: self.rows.values(name) for name in [*self.columns, *members]}
        self.builder = FrameBuilder(self.data, self.rows, self.columns)
        self.layouts = [np.array([*self._layout(group)], int) for group in self.groups]

    def unchanged(self) -> np.ndarray:
        return np.full(len(self.columns) + len(self.groups), -1, np.int32)

    def inputs(self, row: int, candidates: np.ndarray) -> np.ndarray:
        """Appends the row, in which `frame` looks up the unchanged cells."""
        return np.hstack([candidates, np.full((len(candidates), 1), row, np.int32)])

    def frame(self, inputs: np.ndarray) -> Any:
        """Returns the table that ``predict`` receives for these inputs."""
        return self.builder.frame(self._by_column(inputs), inputs[:, -1])

    def cells(self, row: int) -> list[Cell]:
        """Returns the cells of a row that can change. A one-hot group is one cell."""
        cells = {}
        for slot, (name, column) in enumerate(self.columns.items()):
            old = self.old[name][row]
            if column.std is not None and isinstance(old, str):
                raise TypeError(
                    f"`rows` has the text {old!r} in column {name!r}, where `data` has "
                    "numbers. Convert that column to a numeric type."
                )
            cells[name] = Cell(slot, column, _allowed(column, old), old)
        group_cells = []
        for slot, group in enumerate(self.groups, len(self.columns)):
            flags = [self.old[name][row] for name in group.members]
            members = [cells.pop(name, None) for name in group.members]
            group_cells.append(_group_cell(slot, group, flags, members))
        return [cell for cell in (*cells.values(), *group_cells) if len(cell.allowed)]

    def changes(self, candidates: np.ndarray) -> Changes:
        """Returns the old and new value of each changed cell, for all rows."""
        changes: Changes = [{} for _ in candidates]
        names, indices = list(self.columns), self._by_column(candidates)
        for row, slot in zip(*np.nonzero(indices >= 0), strict=True):
            name, index = names[slot], indices[row, slot]
            old, new = self.old[name][row], self.columns[name].values.item(index)
            if old != new:
                changes[row][name] = old, float(new) if isinstance(old, float) else new
        return changes

    def changed_rows(self, changes: Changes) -> Any:
        """Returns a changed copy of the rows, with their original types and index."""
        columns = {}
        for name in {name for change in changes for name in change}:
            pairs = zip(changes, self.old[name], strict=True)
            values = [new[name][1] if name in new else old for new, old in pairs]
            columns[name] = self.rows.make(name, values)
        return self.rows.replaced(columns)

    def _by_column(self, candidates: np.ndarray) -> np.ndarray:
        """Returns an index for each column, with each group expanded to its members."""
        indices = candidates[:, : len(self.columns)]
        indices = indices.copy() if self.groups else indices
        for slot, layout in enumerate(self.layouts, len(self.columns)):
            positions, slots, unset, set_ = layout.reshape(-1, 4).T
            (moved,) = np.nonzero(candidates[:, slot] >= 0)
            is_set = candidates[moved, slot, None] == positions
            indices[moved[:, None], slots] = np.where(is_set, set_, unset)
        return indices

    def _layout(self, group: OneHot) -> Iterator[tuple[int, ...]]:
        """Yields each free member's position, slot, and indices of the values 0, 1."""
        for position, name in enumerate(group.members):
            if name in self.columns:
                values = self.columns[name].values
                indices = (np.flatnonzero(values == x).max(initial=-1) for x in (0, 1))
                yield position, self.builder.slots[name], *indices


def _group_cell(
    slot: int, group: OneHot, old: list[Any], cells: list[Cell | None]
) -> Cell:
    """Returns a one-hot group as one cell.

    A category is allowed if its own column may become 1 and all the others may become
    0.
    """
    options: list[list[Any]] = [
        cell.domain.values[cell.allowed].tolist() if cell else [] for cell in cells
    ]
    currently_set = {k for k, x in enumerate(old) if x != 0}
    must_stay_set = {k for k in currently_set if 0 not in options[k]}
    allowed = [
        k
        for k, x in enumerate(old)
        if must_stay_set <= {k}
        and (1 in options[k] or (x == 1 and currently_set != {k}))
    ]
    if group.may_be_unset and currently_set and not must_stay_set:
        allowed.append(len(old))
    values = np.arange(len(old) + 1)
    domain = Column(values, values, None, {}, 0)
    return Cell(slot, domain, np.array(allowed, np.int32), None)


def _allowed(column: Column, old: Any) -> np.ndarray:
    """Returns the indices of the values that a cell may change to from ``old``."""
    if not column.direction:
        return np.flatnonzero(column.values != old).astype(np.int32)
    ranks, old_rank = column.values, old
    if column.std is None:
        ranks = np.array([column.ranks[value] for value in ranks])
        old_rank = column.ranks.get(old)
    # A missing or unknown value has no place in the order, so it can neither rise nor
    # fall.
    if old_rank is None:
        return np.empty(0, np.int32)
    beyond = ranks > old_rank if column.direction > 0 else ranks < old_rank
    return np.flatnonzero(beyond).astype(np.int32)
