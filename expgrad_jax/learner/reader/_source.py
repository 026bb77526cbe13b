"""One pass over a CSV, TSV, Parquet or svmlight file, in blocks of rows."""

import contextlib
import csv
import itertools
import sys
import tempfile
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

from expgrad_jax.learner.reader import _layout, _svmlight, _text
from expgrad_jax.learner.reader._blocks import Block, evenly
from expgrad_jax.learner.reader._cells import Names
from expgrad_jax.learner.reader._compression import decompressed
from expgrad_jax.learner.reader._delimited import Splitter
from expgrad_jax.learner.reader._errors import InputError

STANDARD_INPUT = Path("-")
KIND = "a CSV, TSV, Parquet or svmlight file"


def check_exists(path: Path) -> None:
    if path != STANDARD_INPUT and not path.exists():
        raise InputError(f"{path} does not exist; give the path of {KIND}.")


def are_files(paths: Collection[Path]) -> bool:
    """Whether no path is a pipe, so that each has a size and can be read again."""
    return all(
        path != STANDARD_INPUT and (path.is_file() or path.is_dir()) for path in paths
    )


def size_of(path: Path) -> int:
    """Returns the bytes of a file, or of the files in a folder."""
    parts = path.rglob("*") if path.is_dir() else [path]
    return sum(part.stat().st_size for part in parts if part.is_file())


class Source(contextlib.ExitStack):
    """An open table. The content decides the format, and not the file's name.

    Args:
        path: The file, a folder of Parquet files, or ``-`` for standard input.
        landmarks: Names of columns, by which the header is told from titles above it.
            By default they are the usual names of a label.
        has_header: If false, the columns are named 1, 2 and so on.
        wanted: Further names of columns that the user has asked for.
        encoding: That of a text file. By default it is guessed.
        is_live: Whether rows are passed on as they arrive from a pipe.

    Attributes:
        format: "delimited", "parquet" or "svmlight".
        names: The names of the columns. An svmlight file has a label and features.
        notes: What was left out so far. The reader of the notes may clear the list.
    """

    layout: _layout.Layout

    def __init__(
        self,
        path: Path,
        landmarks: Collection[str] = (),
        has_header: bool = True,
        wanted: Collection[str] = (),
        encoding: str | None = None,
        is_live: bool = False,
    ) -> None:
        super().__init__()
        check_exists(path)
        self.path = Path("standard input") if path == STANDARD_INPUT else path
        self.notes: list[str] = []
        self.separator, self.is_live = ",", is_live and not are_files([path])
        self.file: Any = None
        wanted = [*(landmarks or _layout.USUAL_LABELS), *wanted]
        try:
            if path.is_dir():
                self._open_parquet(wanted)
                return
            is_own = path != STANDARD_INPUT
            name = path if is_own else sys.stdin.fileno()
            self.file = self.enter_context(open(name, "rb", 0, closefd=is_own))  # noqa: SIM115
            pieces = decompressed(self.path, self.file, self.is_live)
            head = next(pieces, b"")
            pieces = itertools.chain(filter(None, [head]), pieces)
            if _text.PARQUET.match(head):
                self._rewind(pieces)
                self._open_parquet(wanted)
            else:
                chunks = _text.chunks(self.path, pieces, encoding, self.notes)
                self._open_text(chunks, landmarks, has_header)
        except BaseException:
            self.close()
            raise

    def blocks(self, keeps_all: bool = False) -> Iterator[Block]:
        """Yields the rows. With ``keeps_all``, a row of empty cells is one of them."""
        if self.format == "parquet":
            blocks = self.parquet.blocks()
        elif self.format == "svmlight":
            blocks = _svmlight.blocks(self.path, self.chunks)
        else:
            blocks = Splitter(self.layout, keeps_all, self.notes).blocks(self.chunks)
        if self.is_live:
            return (part for block in blocks for part in evenly([block]))
        return evenly(blocks)

    def position(self) -> int:
        """Returns the bytes that have been read from disk, or 0 for a pipe."""
        if self.file is None:
            return self.parquet.done
        return self.file.tell() if self.file.seekable() else 0

    def rename(self, names: list[str]) -> None:
        """Names the columns of a file that has no header."""
        self.names, self.layout = Names(names), self.layout._replace(header=names)

    def _open_text(
        self, chunks: Iterator[bytes], landmarks: Collection[str], has_header: bool
    ) -> None:
        csv.field_size_limit(max(csv.field_size_limit(), 2 * _text.LONGEST_LINE))
        first, text, layout, is_svmlight = b"", "", None, False
        for chunk in chunks:  # A pipe may pause before its header has come.
            first += chunk
            text = first.decode()
            if text.strip():
                layout, is_svmlight = _layout.of(self.path, text, landmarks, has_header)
            if layout or is_svmlight or len(first) >= _text.CHUNK_BYTES:
                break
        self.chunks = itertools.chain([first], chunks)
        if is_svmlight:
            self.format, self.names = "svmlight", Names(_svmlight.COLUMNS)
            return
        if not text.strip():
            raise InputError(f"{self.path} is empty.")
        if layout is None:
            raise _layout.no_header_error(self.path, text, next(iter(landmarks), None))
        _layout.check_names(self.path, layout.header, _layout.MOST_COLUMNS)
        self.format, self.layout, self.separator = "delimited", layout, layout.separator
        self.names = Names(filter(None, layout.header))

    def _rewind(self, pieces: Iterator[bytes]) -> None:
        """Parquet has its index at the end, so a pipe or an archive is copied first."""
        if self.file.seekable():
            place, _ = self.file.tell(), self.file.seek(0)
            if _text.PARQUET.match(self.file.read(5)):
                return
            self.file.seek(place)
        self.file = self.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        self.file.writelines(pieces)

    def _open_parquet(self, wanted: Collection[str]) -> None:
        from expgrad_jax.learner.reader import _parquet  # Text files start sooner.

        self.parquet = _parquet.Parquet(self.path, self.file, wanted, self.notes)
        self.format, self.names = "parquet", Names(self.parquet.names)
