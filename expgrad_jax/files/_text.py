"""Turns a file into chunks of UTF-8 lines, whatever its compression and encoding."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from expgrad_jax.files._errors import BadLineError, InputError

HEAD_BYTES = 2**20  # This much of a file decides its encoding.
CHUNK_BYTES = 2**22
LONGEST_LINE = 2**26
DECOMPRESSORS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d": bz2.open,
    rb"\xfd7zXZ": lzma.open,
    rb"\x28\xb5\x2f\xfd": lambda file: pa.CompressedInputStream(file, "zstd"),
}
DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError)
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
PARQUET = b"PAR1"
BINARY_TABLES = {
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    PARQUET: "a Parquet file",
    b"ARROW1\x00": "an Arrow or Feather file",
    b"SQLite format": "an SQLite database",
}


def _as_windows_text(error: Any) -> tuple[str, int]:
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


# A file can be plain ASCII for a long time before its first Windows accent.
codecs.register_error("expgrad_jax.cp1252", _as_windows_text)


def decompressed(file: Any) -> Iterator[bytes]:
    """Yields a buffered file's bytes. Its first bytes tell how it is compressed."""
    start = file.peek(8)
    for magic, decompressor in DECOMPRESSORS.items():
        if re.match(magic, start):
            file = decompressor(file)
    while piece := file.read1(HEAD_BYTES):
        yield piece


def peek(pieces: Iterator[bytes]) -> tuple[bytes, Iterator[bytes]]:
    """Returns the first bytes, and an iterator that still yields all the bytes."""
    head = bytearray()

    def rest(error: Exception | None) -> Iterator[bytes]:
        yield from filter(None, [bytes(head)])
        if error:
            raise error
        yield from pieces

    try:
        while len(head) < HEAD_BYTES and (piece := next(pieces, b"")):
            head += piece
    except DAMAGE as error:
        return bytes(head), rest(error)
    return bytes(head), rest(None)


def chunks(path: Path, head: bytes, pieces: Iterator[bytes]) -> Iterator[bytes]:
    """Yields whole lines in UTF-8, each of which ends in a line feed."""
    encoding = _encoding(path, head)
    errors = "expgrad_jax.cp1252" if encoding == "utf-8-sig" else "replace"
    decoder = io.IncrementalNewlineDecoder(
        codecs.getincrementaldecoder(encoding)(errors), translate=True
    )
    held, whole, count, damage = bytearray(), 0, 0, None
    is_at_end = False
    while not is_at_end:
        try:
            piece = next(pieces, b"")
        except DAMAGE as error:
            held, damage = held[:whole], error
            break
        is_at_end = not piece
        text = decoder.decode(piece, final=is_at_end).encode(errors="replace")
        if end := text.rfind(b"\n") + 1:
            whole = len(held) + end
        held += text
        if len(held) - whole > LONGEST_LINE:
            raise InputError(
                f"Line {count + held.count(10) + 1} of {path} is longer than "
                f"{LONGEST_LINE >> 20} MB, which is the limit. Does the file have "
                "one row on each line?"
            )
        if whole >= CHUNK_BYTES:
            chunk, held, whole = bytes(held[:whole]), held[whole:], 0
            count += int(np.count_nonzero(np.frombuffer(chunk, np.uint8) == 10))
            yield chunk
    if held := held.rstrip(b"\0\x1a"):  # Some programs pad the end of a file.
        yield bytes(held) + b"\n" * (not held.endswith(b"\n"))
    if damage:
        cause = f"the file is cut short or damaged ({damage})."
        raise BadLineError(path, count + held.count(10) + 1, cause) from damage


def split_lines(chunk: bytes) -> pa.Array:
    """Returns a chunk's lines, with their line feeds, without copying them."""
    ends = np.flatnonzero(np.frombuffer(chunk, np.uint8) == 10) + 1
    offsets = np.append(0, ends).astype(np.int32)
    return pa.StringArray.from_buffers(len(ends), *map(pa.py_buffer, (offsets, chunk)))


def check_format(path: Path, content: bytes) -> None:
    """Refuses a table in a binary format, and names the format."""
    names = [name for start, name in BINARY_TABLES.items() if content.startswith(start)]
    if content.startswith(b"PK"):  # The names of an archive's members are plain text.
        if re.search(rb"xl/work|\[Content_Types\]\.xml", content):
            names = ["an Excel workbook"]
        elif b"opendocument.spreadsheet" in content:
            names = ["an OpenDocument workbook"]
    if names:
        raise InputError(
            f"{path} is {names[0]}; save it as plain CSV, and name the column to "
            "predict with --label."
        )


def _encoding(path: Path, head: bytes) -> str:
    check_format(path, head)
    if head.startswith((b"PK\x03\x04", b"\x1f\x8b", b"MATLAB")):
        raise InputError(f"{path} is a workbook or an archive; save it as plain CSV.")
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    start = head.rstrip(b"\0")[:400]
    for offset, order in ((1, "le"), (0, "be")):
        if start[offset::2].count(0) > len(start) / 3:
            return f"utf-16-{order}"
    if head and (not start or len(re.findall(rb"[\0-\x08]", start)) > 4):
        raise InputError(f"{path} is not text; save it as CSV.")
    text = head.decode("utf-8", "replace")[:-1]
    invalid = text.count("\ufffd")
    valid = len(text) - len(text.encode("ascii", "ignore")) - invalid
    return "utf-8-sig" if valid >= invalid else _code_page(head)


def _code_page(head: bytes) -> str:
    """A few accents fit many code pages. Then the most common one is the best guess."""
    unusual = b"\n".join(line for line in head.splitlines() if not line.isascii())
    if not re.search(rb"[\x80-\xff]{4}", unusual[: 2**16]):
        return "cp1252"
    import charset_normalizer  # Few files need it, and it is slow to import.

    best = charset_normalizer.from_bytes(unusual[: 2**16]).best()
    return best.encoding if best else "cp1252"
