"""Tells whether a file still begins with the rows that a run has read."""

import zlib
from typing import Any

import numpy as np
import pyarrow as pa

from expgrad_jax.learner.reader._blocks import Block
from expgrad_jax.learner.reader._cells import as_text, is_numeric, string_buffers
from expgrad_jax.learner.reader._numbers import plain_numbers


class Checksum:
    """Sums up a table, however its rows are grouped into blocks.

    The last row is kept apart, because its line may have been only half written.
    """

    def __init__(self) -> None:
        self.rows = 0
        self._contents: dict[str, int] = {}
        self._lengths: dict[str, int] = {}
        self._last: list[pa.Table] = []

    def add(self, block: Block) -> None:
        if not len(block):
            return
        for table in (*self._last, block.table[:-1]):
            for name, column in zip(table.column_names, table.columns, strict=True):
                content = self._contents.get(name, 0)
                lengths = self._lengths.get(name, zlib.crc32(name.encode()))
                for cells in column.chunks:
                    data, sizes = _bytes(cells)
                    content = zlib.crc32(data, content)
                    lengths = zlib.crc32(sizes, lengths)
                self._contents[name], self._lengths[name] = content, lengths
        self.rows, self._last = self.rows + len(block), [block.table[-1:]]

    def record(self) -> list[int]:
        """Returns the numbers that a model stores.

        They are the count of rows, a checksum of the cells' contents, one of their
        lengths and names, and the size and checksum of the last row. Release 0.4
        stored only the first two.
        """
        contents = [value for value in self._contents.values() if value]
        lengths = list(self._lengths.values())
        sums = [zlib.crc32(np.array(s, "<u4").tobytes()) for s in (contents, lengths)]
        last = self._last_row()
        return [self.rows, *sums, len(last), zlib.crc32(last)]

    def agrees(self, known: list[int], has_more: bool) -> bool:
        """Whether a record has these rows. If more follow, the last may have grown."""
        own = self.record()
        if has_more and known[3:]:
            own[3:] = known[3], zlib.crc32(self._last_row()[: known[3]])
        return own[: len(known)] == known

    def _last_row(self) -> bytes:
        columns = [c.combine_chunks() for table in self._last for c in table.columns]
        cells = (as_text(c)[0] for c in columns if not pa.types.is_nested(c.type))
        return "\0".join(cell.as_py() or "" for cell in cells).rstrip("\0 ").encode()


def _bytes(cells: pa.Array) -> tuple[Any, Any]:
    """Returns the cells' contents, and their lengths unless those are all alike."""
    if is_numeric(cells):
        return plain_numbers(cells), b""
    if pa.types.is_nested(cells.type):
        return b"", b""
    data, offsets = string_buffers(as_text(cells))
    return data, np.diff(offsets)
