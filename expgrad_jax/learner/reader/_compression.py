"""Yields the bytes of a file, which may be compressed, or a pipe that pauses."""

import io
import os
import select
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from xopen import xopen

from expgrad_jax.learner.reader._errors import DamageError

PIECE_BYTES = 2**20
PAUSE_SECONDS = 0.05
SIGNATURE_BYTES = 6


class _Nameless(io.RawIOBase):
    """An unbuffered file with no name, so that `xopen` goes by its content."""

    def __init__(self, file: Any) -> None:
        self.file, self._owed = file, SIGNATURE_BYTES

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        # A pipe may deliver less than the signature at first.
        total = count = self.file.readinto(buffer)
        while count and total < self._owed:
            total += (count := self.file.readinto(memoryview(buffer)[total:]))
        self._owed = 0
        return total


class _Packed(io.BufferedReader):
    """Notes if its reader stops before the end, as `bz2` and `lzma` do at damage."""

    is_left_early = False

    def read(self, size: int | None = -1) -> bytes:
        data = super().read(size)
        self.is_left_early = bool(data)
        return data


def decompressed(path: Path, file: Any, is_live: bool = False) -> Iterator[bytes]:
    """Yields an unbuffered file's bytes, and with ``is_live`` no bytes at a pause."""
    packed = _Packed(_Nameless(file), PIECE_BYTES)
    try:
        stream: Any = xopen(packed, "rb", threads=0)
        if is_live and stream is packed and os.name == "posix":
            yield from _with_pauses(packed, file)
        else:
            yield from iter(lambda: stream.read(PIECE_BYTES), b"")
        if packed.is_left_early:
            raise EOFError("there is more after its last whole stream")
    except MemoryError:
        raise
    except Exception as error:  # Decompressors share no exception type.
        raise DamageError(f"{path} is cut short or damaged ({error}).") from error


def _with_pauses(stream: io.BufferedReader, pipe: Any) -> Iterator[bytes]:
    """No byte waits longer than `PAUSE_SECONDS` for the next mark."""
    due = None
    while piece := stream.read1(PIECE_BYTES):
        yield piece
        due = due or time.monotonic() + PAUSE_SECONDS
        left = due - time.monotonic()
        if left < 0 or not select.select([pipe], [], [], left)[0]:
            yield b""
            due = None
