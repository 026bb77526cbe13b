"""Consecutive rows of a table, which are read and learnt together."""

import dataclasses
import functools
from collections.abc import Iterable, Iterator, Sequence
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from expgrad_jax.learner.reader._types import TEXT

FEWEST_ROWS, MOST_ROWS = 2**8, 2**14
CELLS = 2**21  # The size of a block, unless that gives too few or too many rows.
MOST_BYTES = 2**23  # A block ends sooner if its long cells take this much.
LONG_CELL = 32  # Bytes. A longer cell holds several words or pairs.


@dataclasses.dataclass(frozen=True)
class Block:
    """Rows of a table. A line that cannot be read is a row of empty cells.

    Attributes:
        table: The cells.
        lines: The line of the file at which each row starts.
        faults: For each row, why it cannot be read, or ``None``.
    """

    table: pa.Table
    lines: np.ndarray
    faults: np.ndarray

    @classmethod
    def sound(cls, table: pa.Table, first: int = 1) -> Self:
        """Returns a block with no faults, whose rows count up from ``first``."""
        return cls(table, first + np.arange(len(table)), np.full(len(table), None))

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, rows: slice | np.ndarray) -> Self:
        table = self.table[rows] if isinstance(rows, slice) else self.table.take(rows)
        return type(self)(table, self.lines[rows], self.faults[rows])

    @functools.cached_property
    def size(self) -> int:
        """About the bytes that the rows take once their cells are decoded."""
        cells = len(self) * self.table.num_columns
        return max(self.table.nbytes, 8 * cells, int(_row_bytes(self.table).sum()))

    def column(self, name: str) -> pa.Array:
        """Returns one column in one piece."""
        return self.table.column(name).combine_chunks()


def joined(blocks: Sequence[Block]) -> Block:
    """Returns the rows of several blocks as one block."""
    return Block(
        pa.concat_tables([block.table for block in blocks]),
        np.concatenate([block.lines for block in blocks]),
        np.concatenate([block.faults for block in blocks]),
    )


def evenly(blocks: Iterable[Block]) -> Iterator[Block]:
    """Regroups rows into blocks whose length does not depend on the file's format."""
    held: list[Block] = []
    sizes, length = np.zeros(0, int), 0
    for block in blocks:
        held.append(block)
        sizes = np.append(sizes, _row_bytes(block.table))
        if not length and len(sizes) >= FEWEST_ROWS:
            length = _block_length(joined(held).table[:FEWEST_ROWS])
        while count := _full_block(sizes, length or FEWEST_ROWS):
            whole = joined(held)
            yield whole[:count]
            held, sizes = [whole[count:]], sizes[count:]
    if len(sizes):
        yield joined(held)


def _full_block(sizes: np.ndarray, length: int) -> int:
    """Returns the count of rows that fill a block, or 0 if more rows would fit."""
    fitting = int(np.searchsorted(np.cumsum(sizes[:length]), MOST_BYTES, "right"))
    if fitting < min(len(sizes), length):
        return max(fitting, 1)
    return length if fitting == length else 0


def _block_length(start: pa.Table) -> int:
    """Counts a long cell, which holds many words or pairs, as many cells."""
    cells = start.num_columns
    for column in start.columns:
        if pa.types.is_nested(column.type):
            cells += column.nbytes // (12 * len(start))
        elif (sizes := _long_cells(column)) is not None:
            cells += 8 * (int(sizes.sum()) // (LONG_CELL * len(start)))
    length = 1 << max(CELLS // max(cells, 1), 1).bit_length() - 1
    return min(max(length, FEWEST_ROWS), MOST_ROWS)


def _row_bytes(table: pa.Table) -> np.ndarray:
    total = np.zeros(len(table), int)
    for column in table.columns:
        if (sizes := _long_cells(column)) is not None:
            total += sizes
    return total


def _long_cells(column: pa.ChunkedArray) -> np.ndarray | None:
    """Returns the bytes of each cell, if the column's cells are long on average."""
    kind, limit = column.type, LONG_CELL * len(column)
    if pa.types.is_dictionary(kind) and kind.value_type in TEXT:
        parts = [pc.binary_length(c.dictionary).take(c.indices) for c in column.chunks]
        lengths = pa.chunked_array([p.cast(pa.int64()) for p in parts], pa.int64())
    elif kind in TEXT and column.nbytes > limit:
        lengths = pc.binary_length(column)
    else:
        return None
    sizes = lengths.fill_null(0).to_numpy()
    return sizes if sizes.sum() >= limit else None
