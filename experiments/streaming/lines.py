"""Opens a text file of any length, whatever its compression and encoding."""

import bz2
import gzip
import io
import lzma
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self

from experiments.common.files import InputError, reading
from experiments.tabular.cells import check_text, encoding_of

CODECS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
HEAD_BYTES = 2**20  # These decide the encoding and the format.
DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError)
KIND = "an svmlight, CSV or TSV file"


class BadLineError(InputError):
    """A line that cannot be read."""

    def __init__(self, path: Path, line: int, cause: str) -> None:
        super().__init__(f"Line {line} of {path}: {cause}")


class Lines:
    """One pass over a file.

    Attributes:
        head: The text with which it starts.
        size: Its bytes on disk.
    """

    def __init__(self, path: Path) -> None:
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is a folder or a pipe; give the path of {KIND}.")
        self.path = path
        with reading(path, KIND), path.open("rb") as file:
            start = b""
            with _unpacked(file) as unpacked:
                try:
                    while len(start) < HEAD_BYTES and (piece := unpacked.read1(2**16)):
                        start += piece
                except DAMAGE:
                    if not start:  # Otherwise the pass names the line.
                        raise
            self.encoding = encoding_of(path, start)
        self.head = start.decode(self.encoding, "replace").rstrip("\0\x1a")
        check_text(path, self.head)
        self.size = path.stat().st_size

    def __enter__(self) -> Self:
        self.file = self.path.open("rb")
        self.text = io.TextIOWrapper(_unpacked(self.file), self.encoding, "replace")
        return self

    def __exit__(self, *_: object) -> None:
        self.text.close()
        self.file.close()

    def __iter__(self) -> Iterator[str]:
        count = 0
        try:
            for line in self.text:
                count += 1
                yield line if line.endswith("\n") else line.rstrip("\0\x1a")
        except DAMAGE as error:
            cause = f"the file is cut short or damaged ({error})."
            raise BadLineError(self.path, count + 1, cause) from error

    def position(self) -> int:
        """Returns the bytes that have been read from disk."""
        return self.file.tell()


def _unpacked(file: io.BufferedReader) -> Any:
    start = file.peek()
    codec = next((c for magic, c in CODECS.items() if start.startswith(magic)), None)
    return codec.open(file) if codec else file
