"""Builds the tables that the model receives, from indices into the allowed values."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from expgrad_jax.explain.tables._columns import Column
from expgrad_jax.explain.tables._frames import Frame


class Block(NamedTuple):
    """Columns with the same NumPy dtype, which are built together as one matrix."""

    names: list[Hashable]
    old: np.ndarray  # The columns' values in the original rows.
    position: np.ndarray  # For each slot, its column in this block, or else -1.
    choices: np.ndarray  # The allowed values of all the columns, concatenated.
    start: np.ndarray  # For each slot, the index at which its choices start.


class FrameBuilder:
    """Builds batches of changed rows, with the column types of ``data``.

    Columns with a NumPy dtype are built in blocks, for speed. Each other column is
    gathered from a lookup column, which holds its allowed values followed by its values
    in the original rows.
    """

    def __init__(
        self, data: Frame, rows: Frame, columns: dict[Hashable, Column]
    ) -> None:
        self.data, self.columns = data, columns
        self.slots = {name: slot for slot, name in enumerate(columns)}
        self.lookups: dict[Hashable, Any] = {}
        by_dtype: dict[np.dtype, dict[Hashable, np.ndarray]] = {}
        for name in data.names:
            if (old := _in_data_dtype(data, rows, name)) is not None:
                by_dtype.setdefault(old.dtype, {})[name] = old
            # A frozen column must also reach the model with the type that it has in
            # `data`.
            elif name in columns or data.storage(name).kind in "biufOU":
                choices = columns[name].values.tolist() if name in columns else []
                self.lookups[name] = data.make(name, choices + rows.values(name))
            else:
                self.lookups[name] = rows.columns[name]
        self.blocks = [self._block(old) for old in by_dtype.values()]

    def frame(self, indices: np.ndarray, row_numbers: np.ndarray) -> Any:
        """Returns the rows ``row_numbers``, changed wherever an index is not -1."""
        rows, slots = np.divmod(np.flatnonzero(indices >= 0), max(indices.shape[1], 1))
        blocks = []
        for block in self.blocks:
            cells, in_block = block.old[row_numbers], block.position[slots] >= 0
            row, slot = rows[in_block], slots[in_block]
            new = block.choices[block.start[slot] + indices[row, slot]]
            cells[row, block.position[slot]] = new
            blocks.append((block.names, cells))
        others = {}
        for name, lookup in self.lookups.items():
            picked = row_numbers
            if name in self.columns:
                new, choices = indices[:, self.slots[name]], self.columns[name].values
                picked = np.where(new < 0, len(choices) + row_numbers, new)
            others[name] = self.data.take(lookup, picked)
        return self.data.build(blocks, others)

    def _block(self, old: dict[Hashable, np.ndarray]) -> Block:
        cells = np.stack(list(old.values()), axis=1)
        position, start = np.full((2, len(self.columns)), -1)
        choices, filled = [np.empty(0, cells.dtype)], 0
        for k, name in enumerate(old):
            if name in self.columns:
                position[self.slots[name]], start[self.slots[name]] = k, filled
                choices.append(self.columns[name].values.astype(cells.dtype))
                filled += len(choices[-1])
        return Block(list(old), cells, position, np.concatenate(choices), start)


def _in_data_dtype(data: Frame, rows: Frame, name: Hashable) -> np.ndarray | None:
    """Returns a column of ``rows`` in the NumPy dtype of ``data``, if it fits."""
    reference, old = data.numpy_column(name), rows.numpy_column(name)
    if reference is None or old is None:
        return None
    with np.errstate(invalid="ignore", over="ignore"):
        cast = old.astype(reference.dtype)
    return cast if np.array_equal(cast, old, equal_nan=True) else None
