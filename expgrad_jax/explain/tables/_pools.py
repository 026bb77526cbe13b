"""Builds the tables that the model is shown, from places among the legal values."""

import collections
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from expgrad_jax.explain.tables._columns import Column
from expgrad_jax.explain.tables._frames import Frame


class Block(NamedTuple):
    """Columns of one NumPy type, which are built at once.

    Attributes:
        old: Their values in the rows.
        position: For each place of a candidate, its column here, or else -1.
        start: For each place of a candidate, where its values start in ``legal``.
    """

    names: list[Hashable]
    old: np.ndarray
    position: np.ndarray
    start: np.ndarray
    legal: np.ndarray


class Pools:
    """A pool holds its column's legal values, and then those of the rows."""

    def __init__(
        self, data: Frame, rows: Frame, columns: dict[Hashable, Column]
    ) -> None:
        self.data, self.columns = data, columns
        self.slots = {name: slot for slot, name in enumerate(columns)}
        self.pools: dict[Hashable, Any] = {}
        plain: dict[np.dtype, dict[Hashable, np.ndarray]] = collections.defaultdict(
            dict
        )
        for name in data.names:
            if (old := _plain_in_both(data, rows, name)) is not None:
                plain[old.dtype][name] = old
            # A frozen column too must reach the model in the type of `data`.
            elif name in columns or data.storage(name).kind in "biufOU":
                legal = columns[name].values.tolist() if name in columns else []
                self.pools[name] = data.make(name, legal + rows.values(name))
            else:
                self.pools[name] = rows.column(name)
        self.blocks = [self._block(*row) for row in plain.items()]

    def frame(self, places: np.ndarray, numbers: np.ndarray) -> Any:
        """Returns the rows ``numbers``, changed where a place is not -1."""
        rows, slots = np.divmod(np.flatnonzero(places >= 0), max(places.shape[1], 1))
        blocks = []
        for block in self.blocks:
            cells, here = block.old[numbers], block.position[slots] >= 0
            row, slot = rows[here], slots[here]
            new = block.legal[block.start[slot] + places[row, slot]]
            cells[row, block.position[slot]] = new
            blocks.append((block.names, cells))
        others = {}
        for name, pool in self.pools.items():
            picks = numbers
            if name in self.columns:
                new = places[:, self.slots[name]]
                picks = np.where(new < 0, len(self.columns[name].values) + numbers, new)
            others[name] = self.data.take(pool, picks)
        return self.data.build(blocks, others)

    def _block(self, dtype: np.dtype, old: dict[Hashable, np.ndarray]) -> Block:
        position, start = np.full((2, len(self.columns)), -1)
        legal, filled = [np.empty(0, dtype)], 0
        for place, name in enumerate(old):
            if name in self.columns:
                position[self.slots[name]], start[self.slots[name]] = place, filled
                legal.append(self.columns[name].values.astype(dtype))
                filled += len(legal[-1])
        cells = np.stack(list(old.values()), axis=1)
        return Block(list(old), cells, position, start, np.concatenate(legal))


def _plain_in_both(data: Frame, rows: Frame, name: Hashable) -> np.ndarray | None:
    """Returns a column of the rows in the NumPy type of ``data``, if that holds it."""
    like, old = data.plain(name), rows.plain(name)
    if like is None or old is None:
        return None
    if old.dtype == like.dtype:
        return old
    with np.errstate(invalid="ignore", over="ignore"):
        cast = old.astype(like.dtype)
    return cast if np.array_equal(cast, old, equal_nan=True) else None
