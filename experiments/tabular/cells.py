"""Splits a CSV file, as people save it, into a header and rows of text."""

import codecs
import csv
import difflib
import io
import itertools
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import charset_normalizer

from experiments.common.files import InputError, reading

MAX_BYTES = 100 * 2**20
PREAMBLE = 50  # The header is among this many first rows.
SEPARATORS = ",;\t| "
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Files that are no text, by their first bytes.
TABLE_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"PAR1": "a Parquet file",
    b"ARROW1\x00": "an Arrow or Feather file",
    b"SQLite format": "an SQLite database",
}
PACKED = (b"PK\x03\x04", b"\x1f\x8b", b"BZh9", b"MATLAB")
SUMMARY = re.compile(r"(grand )?(total|sum|summe|gesamt|mean|average)s?:?", re.I)


class Cells(NamedTuple):
    """Rows as wide as the header, the label's own spelling, and what was left out."""

    header: list[str]
    rows: list[list[str]]
    label: str
    notes: list[str]
    separator: str


def read_cells(path: Path, label: str) -> Cells:
    """Reads a file. The name of one column, ``label``, marks the header's row."""
    with reading(path, "a CSV table"):
        text = _decode(path)
        separator, first, header = find_header(path, text, tidy(label))
        rows, notes = [], []
        for line, row in _rows(text, separator):
            if line <= first or row[: len(header)] == header:
                continue
            if len(row) < len(header) and not any(row[1:]):
                notes.append(f"Left out line {line}, which is a remark.")
            elif len(row) < len(header) or any(row[len(header) :]):
                raise InputError(
                    f"Line {line} of {path} has {len(row)} cells, but the header has "
                    f"{len(header)}. Is the file cut short, or is a cell that holds "
                    f"{separator!r} not in quotes?"
                )
            else:
                rows.append(row[: len(header)])
    if len(rows) > 2 and SUMMARY.fullmatch(rows[-1][0]) and rows[-1][0] != rows[-2][0]:
        notes.append(f"Left out the last row, {rows.pop()[0]!r}.")
    if not rows:
        raise InputError(f"{path} has a header, but no rows.")
    if twice := [name for name in header if name and header.count(name) > 1]:
        raise InputError(f"{path} has two columns named {twice[0]!r}; rename one.")
    exact = tidy(label) in header
    spelling = next(
        name for name in header if name.casefold() == tidy(label).casefold()
    )
    return Cells(header, rows, tidy(label) if exact else spelling, notes, separator)


def tidy(cell: str) -> str:
    """Removes the differences that a reader cannot see."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", re.sub("[\ufeff\u200b]", "", cell))
    return " ".join(cell.split())


def _decode(path: Path) -> str:
    if path.is_dir():
        raise InputError(f"{path} is a folder; give the path of a CSV table.")
    with path.open("rb") as file:
        content = file.read(MAX_BYTES + 1)
    if len(content) > MAX_BYTES:
        raise InputError(f"{path} is larger than {MAX_BYTES >> 20} MB; take a sample.")
    text = content.decode(encoding_of(path, content), "replace").rstrip("\0\x1a")
    check_text(path, text)
    return text


def check_format(path: Path, content: bytes) -> None:
    """Refuses a table in a format other than text, by its name."""
    names = [name for start, name in TABLE_FORMATS.items() if content.startswith(start)]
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


def encoding_of(path: Path, content: bytes) -> str:
    """Returns the encoding of a file, from all of it or from its start."""
    check_format(path, content)
    if content.startswith(PACKED):
        raise InputError(f"{path} is a workbook or an archive; save it as plain CSV.")
    encoding = next((e for mark, e in MARKS.items() if content.startswith(mark)), None)
    for offset, order in ((1, "le"), (0, "be")):
        if not encoding and content[offset:400:2].count(0) > len(content[:400]) / 3:
            encoding = f"utf-16-{order}"
    try:
        codecs.getincrementaldecoder(encoding or "utf-8-sig")().decode(content)
    except UnicodeDecodeError:
        if encoding:
            raise
        return _guess_encoding(content)
    return encoding or "utf-8-sig"


def check_text(path: Path, text: str) -> None:
    """Refuses what cannot be the start of a table."""
    if "\0" in text:
        raise InputError(f"{path} is not text; save it as CSV.")
    if not text.strip():
        raise InputError(f"{path} is empty.")


def _guess_encoding(content: bytes) -> str:
    """A few accents fit many code pages. Then the most common one is the best guess."""
    unusual = b"\n".join(line for line in content.splitlines() if not line.isascii())
    words = re.findall(rb"[A-Za-z\x80-\xff]+", unusual[: 2**16])
    if not any(re.search(rb"[\x80-\xff]{4}", word) for word in words):
        return "cp1252"
    best = charset_normalizer.from_bytes(unusual[: 2**16]).best()
    return best.encoding if best else "cp1252"


def _rows(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Yields the rows that hold something, with the numbers of their lines."""
    lines = io.StringIO(text, newline=None)
    reader = csv.reader(
        (line.strip() + "\n" for line in lines) if separator == " " else lines,
        delimiter=separator,
        skipinitialspace=True,
    )
    for row in reader:
        if any(cells := list(map(tidy, row))):
            yield reader.line_num, cells


def find_header(path: Path, text: str, label: str) -> tuple[str, int, list[str]]:
    """Returns the separator, line and cells of the fullest row that has the label."""
    found: list[tuple[tuple[int, ...], str, int, list[str]]] = []
    seen: set[str] = set()
    for separator in SEPARATORS:
        if separator == " " and found:  # A title has spaces too.
            break
        try:
            rows = list(itertools.islice(_rows(text, separator), PREAMBLE + 10))
        except csv.Error:
            continue
        for place, (line, row) in enumerate(rows[:PREAMBLE]):
            while not row[-1]:
                row = row[:-1]
            names = [cell.casefold() for cell in row if cell]
            seen.update(row if len(names) > 1 and separator != " " else ())
            if label.casefold() in names and len(names) > 1:
                fits = sum(len(below) >= len(row) for _, below in rows[place + 1 :][:5])
                found.append(((fits > 2, len(names), -line), separator, line, row))
    if not found:
        close = difflib.get_close_matches(label, sorted(seen), 1)
        raise InputError(
            f"{path} has no column named {label!r}. "
            + (
                f"Did you mean {close[0]!r}?"
                if close
                else "It needs a header row, with commas, semicolons or tabs between "
                f"the names. It begins with {text.strip()[:80]!r}."
            )
        )
    return max(found)[1:]
