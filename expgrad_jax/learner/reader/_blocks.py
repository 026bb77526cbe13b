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
MOST_BYTES = 2**23  # A block ends sooner if its cells take this much.
CELL_BYTES = 4  # A short cell, or an entry of a sparse matrix, counts as this much.
LONG_CELL = 32  # Bytes. A longer cell holds several words or pairs.


@dataclasses.dataclass(frozen=True)
class Block:
    """Rows of a table. A line that cannot be read is a row of empty cells.

    Attributes:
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
    return Block(
        pa.concat_tables([block.table for block in blocks]),
        np.concatenate([block.lines for block in blocks]),
        np.concatenate([block.faults for block in blocks]),
    )


def evenly(blocks: Iterable[Block]) -> Iterator[Block]:
    """Regroups rows into blocks whose length does not depend on the file's format."""
    held, sizes = list[Block](), np.zeros(0, int)
    for block in blocks:
        held.append(block)
        width = max(block.table.num_columns, 1)
        length = min(max(_rounded_down(CELLS // width), FEWEST_ROWS), MOST_ROWS)
        short_bytes = CELL_BYTES * width if length > FEWEST_ROWS else 0
        sizes = np.append(sizes, _row_bytes(block.table) + short_bytes)
        while len(sizes) >= length or sizes.sum() > MOST_BYTES:
            fitting = np.searchsorted(np.cumsum(sizes[:length]), MOST_BYTES, "right")
            whole, count = joined(held), _rounded_down(int(fitting))
            yield whole[:count]
            held, sizes = [whole[count:]], sizes[count:]
    if len(sizes):
        yield joined(held)


def _rounded_down(count: int) -> int:
    """Returns a power of two, so that a long block holds only whole batches."""
    return 1 << max(count, 1).bit_length() - 1


def _row_bytes(table: pa.Table) -> np.ndarray:
    """Returns each row's bytes in the columns whose cells are long on average."""
    total, limit = np.zeros(len(table), int), LONG_CELL * len(table)
    for column, kind in zip(table.columns, table.schema.types, strict=True):
        if pa.types.is_dictionary(kind) and kind.value_type in TEXT:
            chunks = column.chunks
            own = (pc.binary_length(c.dictionary).take(c.indices) for c in chunks)
            sizes = pa.chunked_array([x.cast(pa.int64()) for x in own], pa.int64())
        elif kind in TEXT and column.nbytes > limit:
            sizes = pc.binary_length(column)
        elif pa.types.is_large_list(kind):
            sizes = pc.multiply(pc.list_value_length(column), CELL_BYTES)
        else:
            continue
        if (sizes := sizes.fill_null(0).to_numpy()).sum() >= limit:
            total += sizes
    return total
