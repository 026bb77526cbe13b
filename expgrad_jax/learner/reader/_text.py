"""Turns the bytes of a file into chunks of UTF-8 lines, whatever their encoding."""

import codecs
import io
import itertools
import re
from collections.abc import Iterator
from pathlib import Path

import chardet
import numpy as np
import pyarrow as pa

from expgrad_jax.learner.reader._cells import split_at
from expgrad_jax.learner.reader._errors import InputError

CHUNK_BYTES = 2**22
LONGEST_LINE = 2**26
ENCODINGS = [
    *("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"),
    *("cp874", "cp932", "gb18030", "cp949", "big5hkscs"),
    *(f"cp{number}" for number in range(1250, 1257)),
]
# Below this, chardet takes a column of pound signs for Cyrillic.
LEAST_CONFIDENCE = 0.05
FEW_ACCENTS = 16  # In bytes. Fewer can be valid UTF-8 by chance.
REMEDY = "save it as UTF-8, or give `expgrad` the option --encoding"
# Each signature includes a byte that no header of a CSV file has in its place.
PARQUET = re.compile(rb"PAR1[\0-\x08\x0e-\x1f]")
BINARY_TABLES = {
    "an Excel workbook": rb"\xd0\xcf\x11\xe0|PK\x03.*(xl/work|\[Content_Types\]\.xml)",
    "an OpenDocument workbook": rb"PK\x03.*opendocument\.spreadsheet",
    "a Parquet file": PARQUET.pattern,
    "an Arrow or Feather file": rb"ARROW1\0",
    "an SQLite database": rb"SQLite format 3\0",
}


def chunks(
    path: Path, pieces: Iterator[bytes], encoding: str | None, notes: list[str]
) -> Iterator[bytes]:
    """Yields whole lines in UTF-8. An empty chunk follows them if a pipe pauses."""
    # It keeps a carriage return back until it is known whether a line feed follows.
    newlines = io.IncrementalNewlineDecoder(None, translate=False)
    held, whole, count = bytearray(), 0, 0
    for text in itertools.chain(_decoded(path, pieces, encoding, notes), [None]):
        data = newlines.decode(text or "", text is None).encode(errors="replace")
        feed = data.rfind(b"\n")
        if end := max(feed, data.rfind(b"\r", feed + 1)) + 1:
            whole = len(held) + end
        held += data
        if len(held) - whole > LONGEST_LINE:
            raise InputError(
                f"Line {count + len(_line_ends(held)) + 1} of {path} is longer than "
                f"{LONGEST_LINE >> 20} MB, which is the limit. Does the file have "
                "one row on each line?"
            )
        if text is not None and (whole >= CHUNK_BYTES or (whole and not text)):
            chunk, held, whole = bytes(held[:whole]), held[whole:], 0
            count += len(_line_ends(chunk))
            yield chunk
        if text == "":
            yield b""
    if held := held.rstrip(b"\0\x1a"):  # Some programs pad the end of a file.
        yield bytes(held) + b"\n" * (not held.endswith((b"\n", b"\r")))


def _decoded(
    path: Path, pieces: Iterator[bytes], given: str | None, notes: list[str]
) -> Iterator[str]:
    """Text is UTF-8, unless it proves not to be before it has had a few accents."""
    name, accents = given or "utf-8", 0
    decoder = codecs.getincrementaldecoder(name)()
    try:
        for number, piece in enumerate(pieces):
            if not number:
                check_format(path, piece := piece.removeprefix(codecs.BOM_UTF8))
            if not given and accents < FEW_ACCENTS:
                data = decoder.getstate()[0] + piece
                valid = _valid_utf_8(data)
                accents += int(np.count_nonzero(np.frombuffer(valid, np.uint8) > 127))
                is_odd = not number and re.search(rb"[\0-\x08]", data[:100])
                if is_odd or (len(valid) < len(data) and accents < FEW_ACCENTS):
                    given = name = _encoding(path, piece := data, notes)
                    decoder = codecs.getincrementaldecoder(name)()
            if (text := decoder.decode(piece)) or not piece:
                yield text
        decoder.decode(b"", final=True)
    except UnicodeError as error:
        end = getattr(error, "end", 0)
        near = getattr(error, "object", b"")[max(end - 40, 0) : end]
        raise InputError(
            f"{path} is not all in {name}: see the last byte of {near!r}. Correct it, "
            f"or {REMEDY}."
        ) from error


def _valid_utf_8(data: bytes) -> bytes:
    """Returns the bytes before the first error."""
    try:
        codecs.getincrementaldecoder("utf-8")().decode(data)
    except UnicodeDecodeError as error:
        return data[: error.start]
    return data


def _encoding(path: Path, piece: bytes, notes: list[str]) -> str:
    found = chardet.detect(piece, max_bytes=len(piece), include_encodings=ENCODINGS)
    name = found["encoding"] if found["confidence"] >= LEAST_CONFIDENCE else "cp1252"
    if name is None:
        raise InputError(
            f"{path} is not text. Unpack an archive, and save a workbook as CSV. If it "
            f"is text after all, {REMEDY}."
        )
    if not name.lower().startswith(("utf", "ascii")):
        notes.append(f"Read {path} as {name}. If its letters are wrong, {REMEDY}.")
    return name


def split_lines(chunk: bytes) -> pa.Array:
    """Returns a chunk's lines, with their line breaks, without copying them."""
    return split_at(chunk, np.append(0, _line_ends(chunk) + 1))


def check_format(path: Path, content: bytes) -> None:
    """Refuses a table in a binary format, and names the format."""
    for name, signature in BINARY_TABLES.items():
        if re.match(signature, content, re.DOTALL):
            raise InputError(
                f"{path} is {name}; save it as plain CSV, and name the column to "
                "predict with --label."
            )


def _line_ends(chunk: bytes | bytearray) -> np.ndarray:
    """Finds the last byte of each line: a line feed, or a lone carriage return."""
    data = np.frombuffer(chunk, np.uint8)
    is_end = data == ord("\n")
    if b"\r" in chunk:
        returns = np.flatnonzero(data == ord("\r"))
        is_end[returns] = ~is_end.take(returns + 1, mode="clip")
    return np.flatnonzero(is_end)
