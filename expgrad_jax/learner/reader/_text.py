"""Turns the bytes of a file into chunks of UTF-8 lines, whatever their encoding."""

import codecs
import contextlib
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from expgrad_jax.learner.reader._compression import DAMAGE
from expgrad_jax.learner.reader._errors import DamageError, InputError

HEAD_BYTES = 2**20  # This much of a file decides its encoding.
CHUNK_BYTES = 2**22
LONGEST_LINE = 2**26
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Each signature includes a byte that no header of a CSV file has in its place.
PARQUET = re.compile(rb"PAR1[\0-\x08\x0e-\x1f]")
ARCHIVE = re.compile(rb"PK\x03\x04|\x1f\x8b|MATLAB \d\.\d MAT-file")
BINARY_TABLES = {
    "an Excel workbook": rb"\xd0\xcf\x11\xe0|PK\x03.*(xl/work|\[Content_Types\]\.xml)",
    "an OpenDocument workbook": rb"PK\x03.*opendocument\.spreadsheet",
    "a Parquet file": PARQUET.pattern,
    "an Arrow or Feather file": rb"ARROW1\0",
    "an SQLite database": rb"SQLite format 3\0",
}


def _as_windows_text(error: Any) -> tuple[str, int]:
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


# A file can be plain ASCII for a long time before its first Windows accent.
codecs.register_error("expgrad_jax.cp1252", _as_windows_text)


def peek(pieces: Iterator[bytes]) -> tuple[bytes, Iterator[bytes]]:
    """Returns the first bytes, and an iterator that still yields all the pieces."""
    taken: list[bytes] = []
    size = 0

    def rest(error: Exception | None) -> Iterator[bytes]:
        yield from taken
        if error:
            raise error
        yield from pieces

    try:
        for piece in pieces:
            taken.append(piece)
            size += len(piece)
            if size >= HEAD_BYTES or not piece:
                break
    except DAMAGE as error:
        return b"".join(taken), rest(error)
    return b"".join(taken), rest(None)


def chunks(path: Path, head: bytes, pieces: Iterator[bytes]) -> Iterator[bytes]:
    """Yields whole lines in UTF-8. An empty chunk follows them if a pipe pauses."""
    encoding = _encoding(path, head)
    errors = "expgrad_jax.cp1252" if encoding == "utf-8-sig" else "replace"
    # It keeps a carriage return back until it is known whether a line feed follows.
    decoder = io.IncrementalNewlineDecoder(
        codecs.getincrementaldecoder(encoding)(errors), translate=False
    )
    held, whole, count, damage = bytearray(), 0, 0, None
    while True:
        try:
            piece = next(pieces, None)
        except DAMAGE as error:
            held, damage = held[:whole], error
            break
        text = decoder.decode(piece or b"", piece is None).encode(errors="replace")
        feed = text.rfind(b"\n")
        if end := max(feed, text.rfind(b"\r", feed + 1)) + 1:
            whole = len(held) + end
        held += text
        if len(held) - whole > LONGEST_LINE:
            raise InputError(
                f"Line {count + _count_lines(held) + 1} of {path} is longer than "
                f"{LONGEST_LINE >> 20} MB, which is the limit. Does the file have "
                "one row on each line?"
            )
        if piece is None:
            break
        if whole >= CHUNK_BYTES or (whole and not piece):
            chunk, held, whole = bytes(held[:whole]), held[whole:], 0
            count += _count_lines(chunk)
            yield chunk
        if not piece:
            yield b""
    if held := held.rstrip(b"\0\x1a"):  # Some programs pad the end of a file.
        yield bytes(held) + b"\n" * (not held.endswith((b"\n", b"\r")))
    if damage:
        cause = f"the file is cut short or damaged ({damage})."
        raise DamageError(path, count + _count_lines(held) + 1, cause) from damage


def split_lines(chunk: bytes) -> pa.Array:
    """Returns a chunk's lines, with their line breaks, without copying them."""
    return split_at(chunk, np.append(0, np.flatnonzero(_line_ends(chunk)) + 1))


def split_at(data: Any, offsets: np.ndarray) -> pa.Array:
    """Returns the strings between neighbouring offsets, without copying them."""
    buffers = map(pa.py_buffer, (offsets.astype(np.int32), data))
    return pa.StringArray.from_buffers(len(offsets) - 1, *buffers)


def check_format(path: Path, content: bytes) -> None:
    """Refuses a table in a binary format, and names the format."""
    for name, signature in BINARY_TABLES.items():
        if re.match(signature, content, re.DOTALL):
            raise InputError(
                f"{path} is {name}; save it as plain CSV, and name the column to "
                "predict with --label."
            )


def _count_lines(chunk: bytes | bytearray) -> int:
    return int(np.count_nonzero(_line_ends(chunk)))


def _line_ends(chunk: bytes | bytearray) -> np.ndarray:
    """Marks the last byte of each line: a line feed, or a lone carriage return."""
    data = np.frombuffer(chunk, np.uint8)
    is_end = data == ord("\n")
    if b"\r" in chunk:
        returns = np.flatnonzero(data == ord("\r"))
        is_end[returns] = ~is_end.take(returns + 1, mode="clip")
    return is_end


def _encoding(path: Path, head: bytes) -> str:
    check_format(path, head)
    if ARCHIVE.match(head):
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
    with contextlib.suppress(UnicodeDecodeError):
        codecs.getincrementaldecoder("utf-8")().decode(head)
        return "utf-8-sig"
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
