"""One pass over a CSV, TSV, Parquet or svmlight file, in blocks of rows."""

import csv
import itertools
import sys
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from expgrad_jax.files import _layout, _text
from expgrad_jax.files._blocks import MOST_ROWS, Block, evenly, without_views
from expgrad_jax.files._cells import Names, matches, tidy
from expgrad_jax.files._delimited import Splitter
from expgrad_jax.files._errors import InputError

STANDARD_INPUT = Path("-")
KIND = "a CSV, TSV, Parquet or svmlight file"
SVMLIGHT_COLUMNS = ["label", "features"]


def check_exists(path: Path) -> None:
    """Refuses a path that cannot be a table."""
    if path != STANDARD_INPUT and (path.is_dir() or not path.exists()):
        problem = "is a folder" if path.is_dir() else "does not exist"
        raise InputError(f"{path} {problem}; give the path of {KIND}.")


def are_files(paths: Collection[Path]) -> bool:
    """Whether no path is a pipe, so that each has a size and can be read again."""
    return all(path != STANDARD_INPUT and path.is_file() for path in paths)


class Source:
    """An open table. The content decides the format, and not the file's name.

    Args:
        path: The file, or ``-`` for standard input.
        landmarks: Names of columns, by which the header is told from titles above it.
            By default they are the usual names of a label.
        has_header: If false, the columns are named 1, 2 and so on.

    Attributes:
        format: "delimited", "parquet" or "svmlight".
        names: The names of the columns. An svmlight file has a label and features.
        separator: The character between cells.
        notes: What was left out so far. The reader of the notes may clear the list.
    """

    layout: _layout.Layout

    def __init__(
        self, path: Path, landmarks: Collection[str] = (), has_header: bool = True
    ) -> None:
        check_exists(path)
        is_piped = path == STANDARD_INPUT
        self.path = Path("standard input") if is_piped else path
        self.file: Any = (
            open(sys.stdin.fileno(), "rb", closefd=False)  # noqa: SIM115
            if is_piped
            else path.open("rb")
        )
        self.notes: list[str] = []
        self.separator = ","
        try:
            if self.file.seekable() and self.file.peek(4).startswith(_text.PARQUET):
                self._open_parquet(None)
                return
            head, pieces = _text.peek(_text.decompressed(self.file))
            if head.startswith(_text.PARQUET):
                self._open_parquet(pieces)
            else:
                chunks = _text.chunks(self.path, head, pieces)
                self._open_text(chunks, landmarks, has_header)
        except BaseException:
            self.file.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        # The buffer's own `close` would wait for a thread that a pipe keeps waiting.
        self.file.raw.close()

    def blocks(self, keeps_all: bool = False) -> Iterator[Block]:
        """Yields the rows. With ``keeps_all``, a row of empty cells is one of them."""
        if self.format == "parquet":
            return evenly(self._parquet_blocks())
        if self.format == "svmlight":
            return evenly(self._svmlight_blocks())
        return evenly(Splitter(self.layout, keeps_all, self.notes).blocks(self.chunks))

    def position(self) -> int:
        """Returns the bytes that have been read from disk, or 0 for a pipe."""
        try:
            return self.file.raw.tell()
        except (OSError, ValueError):  # A decompressor may have closed the file.
            return 0

    def rename(self, names: list[str]) -> None:
        """Names the columns of a file that has no header."""
        self.names, self.layout = Names(names), self.layout._replace(header=names)

    def _open_text(
        self, chunks: Iterator[bytes], landmarks: Collection[str], has_header: bool
    ) -> None:
        first = next(chunks, b"")
        self.chunks, text = itertools.chain([first], chunks), first.decode()
        if not text.strip():
            next(chunks, None)  # A damaged archive has the better message.
            raise InputError(f"{self.path} is empty.")
        if _layout.is_svmlight(self.path, text):
            self.format, self.names = "svmlight", Names(SVMLIGHT_COLUMNS)
            return
        csv.field_size_limit(max(csv.field_size_limit(), 2 * _text.LONGEST_LINE))
        layout = (
            _layout.find_header(self.path, text, landmarks or _layout.USUAL_LABELS)
            if has_header
            else _layout.without_header(self.path, text)
        )
        if layout is None:
            raise _layout.no_header_error(self.path, text, next(iter(landmarks), None))
        _layout.check_names(self.path, layout.header)
        self.format, self.layout, self.separator = "delimited", layout, layout.separator
        self.names = Names(filter(None, layout.header))

    def _open_parquet(self, pieces: Iterator[bytes] | None) -> None:
        """Parquet has its index at the end, so a pipe or an archive is read whole."""
        import pyarrow.parquet  # Text files do not pay for this import.

        try:
            self.parquet = pyarrow.parquet.ParquetFile(
                self.file if pieces is None else pa.py_buffer(b"".join(pieces)),
                buffer_size=2**16,
                pre_buffer=False,
            )
        except (pa.ArrowInvalid, *_text.DAMAGE) as error:
            raise self._damaged(error) from error
        stored = self.parquet.schema_arrow.names
        self.stored = [name for name in stored if not name.startswith("__index_level_")]
        self.format, self.names = "parquet", Names(map(tidy, self.stored))
        _layout.check_names(self.path, self.names.header)

    def _parquet_blocks(self) -> Iterator[Block]:
        first, rows = 1, max(2**6, min(MOST_ROWS, 2**22 // max(len(self.stored), 1)))
        try:
            for batch in self.parquet.iter_batches(rows, columns=self.stored):
                table = without_views(pa.table(batch)).rename_columns(self.names.header)
                yield Block.sound(table, first)
                first += len(table)
        except (pa.ArrowInvalid, OSError) as error:
            raise self._damaged(error) from error

    def _damaged(self, error: Exception) -> InputError:
        return InputError(
            f"{self.path} is a Parquet file; save it as plain CSV or copy it again, "
            f"because this copy is cut short or damaged ({error})."
        )

    def _svmlight_blocks(self) -> Iterator[Block]:
        first = 1
        for chunk in self.chunks:
            lines = _text.split_lines(chunk)
            if b"#" in chunk or not chunk.isascii():
                lines = pc.replace_substring_regex(lines, "#.*|\ufeff", "")
            lines = pc.ascii_trim_whitespace(lines)
            places = np.flatnonzero(pc.binary_length(lines).to_numpy())
            count, lines = len(lines), lines.take(places)
            # A line with no label starts with a pair. It gets an empty first word.
            gaps = pc.if_else(matches(lines, r"^\S*:"), " ", "")
            padded = pc.binary_join_element_wise(gaps, lines, " ", "")
            words = pc.ascii_split_whitespace(padded, max_splits=1)
            labels, pairs = (pc.list_element(words, k) for k in (0, 1))
            if (has_several := matches(labels, r",.*\d")).any():
                raise InputError(
                    f"Line {first + places[has_several.argmax()]} of {self.path} has "
                    "several labels, as in a multilabel file, but a row can have only "
                    "one. Make a file for each label, with 1 and 0 as its classes."
                )
            table = pa.table([labels, pairs], SVMLIGHT_COLUMNS)
            yield Block(table, first + places, np.full(len(lines), None))
            first += count
