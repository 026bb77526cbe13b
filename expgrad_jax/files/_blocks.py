"""Consecutive rows of a table, which are read and learnt together."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import Self

import numpy as np
import pyarrow as pa

from expgrad_jax.files._cells import as_text, string_buffers
from expgrad_jax.files._errors import BadLineError

FEWEST_ROWS, MOST_ROWS = 2**8, 2**14
CELLS = 2**21  # The size of a block, unless that gives too few or too many rows.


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

    def column(self, name: str) -> pa.Array:
        """Returns one column in one piece."""
        return self.table.column(name).combine_chunks()


def without_views(table: pa.Table) -> pa.Table:
    """Copies the string views of Polars, whose rows Arrow cannot reorder."""

    def plain(kind: pa.DataType) -> pa.DataType:
        if pa.types.is_dictionary(kind):
            return pa.dictionary(kind.index_type, plain(kind.value_type))
        return pa.large_string() if pa.types.is_string_view(kind) else kind

    schema = pa.schema([field.with_type(plain(field.type)) for field in table.schema])
    return table if schema == table.schema else table.cast(schema)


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
    count, length, damage = 0, 0, None
    try:
        for block in blocks:
            held.append(block)
            count += len(block)
            if not length and count >= FEWEST_ROWS:
                length = _block_length(joined(held)[:FEWEST_ROWS])
            if length and count >= length:
                whole, end = joined(held), count - count % length
                yield from (whole[k : k + length] for k in range(0, end, length))
                held, count = [whole[end:]], count - end
    except BadLineError as error:
        damage = error
    if count:
        yield joined(held)
    if damage:
        raise damage


def _block_length(start: Block) -> int:
    """Counts a long cell, which holds many words or pairs, as many cells."""
    cells = 0
    for column in start.table.columns:
        if pa.types.is_nested(column.type):
            cells += column.nbytes // (12 * len(start))
        elif column.nbytes > 32 * len(start) and not pa.types.is_primitive(column.type):
            size = len(string_buffers(as_text(column.combine_chunks()))[0])
            cells += 8 * (size // (32 * len(start)))
        cells += 1
    length = 1 << max(CELLS // max(cells, 1), 1).bit_length() - 1
    return min(max(length, FEWEST_ROWS), MOST_ROWS)
