"""Yields the bytes of a file, which may be compressed, or a pipe that pauses."""

import bz2
import gzip
import lzma
import os
import re
import select
import time
import zlib
from collections.abc import Callable, Iterator
from typing import Any

import pyarrow as pa

PIECE_BYTES = 2**20
PAUSE_SECONDS = 0.05
DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError)


def decompressed(file: Any, is_live: bool = False) -> Iterator[bytes]:
    """Yields a buffered file's bytes. Its first bytes tell how it is compressed.

    With ``is_live``, an empty piece marks a pause of a pipe.
    """
    start = file.peek(10)
    if start.startswith(b"\x1f\x8b"):
        return _pieces(gzip.open(file))
    if re.match(rb"BZh\d(1AY&SY|\x17rE8P\x90)", start):
        return _joined_streams(file, bz2.BZ2Decompressor)
    if start.startswith(b"\xfd7zXZ"):
        return _joined_streams(file, lambda: lzma.LZMADecompressor(lzma.FORMAT_XZ))
    if re.match(rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18", start):
        return _pieces(pa.CompressedInputStream(file, "zstd"))
    can_pause = is_live and not file.seekable() and os.name == "posix"
    return _with_pauses(file) if can_pause else _pieces(file)


def _pieces(file: Any) -> Iterator[bytes]:
    while piece := file.read1(PIECE_BYTES):
        yield piece


def _joined_streams(file: Any, new_decompressor: Callable[[], Any]) -> Iterator[bytes]:
    """`bz2.open` and `lzma.open` end in silence at a stream that they cannot start."""
    decompressor = None
    for data in _pieces(file):
        while True:
            if decompressor is None:
                if not (data := data.lstrip(b"\0")):  # Padding between streams.
                    break
                decompressor = new_decompressor()
            if piece := decompressor.decompress(data, PIECE_BYTES):
                yield piece
            data = b""
            if decompressor.eof:
                data, decompressor = decompressor.unused_data, None
            elif decompressor.needs_input:
                break
    if decompressor is not None:
        raise EOFError("it ends in the middle of a compressed stream")


def _with_pauses(pipe: Any) -> Iterator[bytes]:
    """No byte waits longer than `PAUSE_SECONDS` for the next mark."""
    due = None
    for piece in _pieces(pipe):
        yield piece
        due = due or time.monotonic() + PAUSE_SECONDS
        left = due - time.monotonic()
        if left < 0 or not select.select([pipe], [], [], left)[0]:
            yield b""
            due = None
