"""Finds a text file's format, its separator and its header, from its first lines."""

import collections
import csv
import difflib
import io
import itertools
import re
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from expgrad_jax.files._cells import name_key, tidy
from expgrad_jax.files._errors import InputError

MOST_COLUMNS = 100_000
PREAMBLE = 50  # The header is among this many first rows.
SEPARATORS = ",;\t| "
USUAL_LABELS = ("label", "target", "class", "y", "outcome", "click")
SVMLIGHT = re.compile(r"([^\s:,;]+(,\w+)* )?([^\s:,;]+:[-+.\deE]+( |$))+")
OTHER_FORMATS = {
    "the format of Vowpal Wabbit": re.compile(r"([-+.\d]+ ){1,3}[^\s|]*\|\S* [^|].*"),
    "the format of libffm": re.compile(r"\S+( \w+:\w+:[-+.\deE]+)+"),
    "JSON": re.compile(r'\[? ?\{ ?".*'),
}


class Layout(NamedTuple):
    """A table whose rows follow the line ``header_line``, which is 0 with no header."""

    separator: str
    header_line: int
    header: list[str]


def is_svmlight(path: Path, text: str) -> bool:
    """Whether most lines look like ``1 7:0.5 12:1``. Refuses similar formats."""
    lines = (line[:999].partition("#")[0].split()[:9] for line in io.StringIO(text))
    starts = [" ".join(words) for words in itertools.islice(filter(None, lines), 20)]
    for name, pattern in OTHER_FORMATS.items():
        if starts and all(map(pattern.fullmatch, starts)):
            raise InputError(
                f"{path} is in {name}, which cannot be read. Convert it to CSV, "
                "Parquet or svmlight."
            )
    filled = [start for start in starts if " " in start or ":" in start]
    # A table's row, such as `1,2020-01-01 12:30`, can look alike. Its header does not.
    has_header = bool(starts) and re.fullmatch(r"[^:]*[^\W\d][^:]*", starts[0])
    pairs = sum(bool(SVMLIGHT.fullmatch(start)) for start in filled)
    return not has_header and 2 * pairs > len(filled)


def split_cells(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    """Splits lines as Python's `csv` does. It is for the few that Arrow cannot take."""
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)


def without_header(path: Path, text: str) -> Layout:
    """Returns the layout of a table whose columns are named 1, 2 and so on."""
    first = next(line for line in io.StringIO(text) if line.strip())
    separator = "\t" if "\t" in first else max(",;|", key=first.count)
    if separator not in first and " " in first.strip():
        separator = " "
    rows = [row for _, row in _first_rows(path, text, separator)]
    width = collections.Counter(map(len, rows)).most_common(1)[0][0] if rows else 1
    return Layout(separator, 0, [str(k + 1) for k in range(width)])


def find_header(path: Path, text: str, landmarks: Collection[str]) -> Layout | None:
    """Returns the layout of the fullest row that names one of the ``landmarks``."""
    keys = set(map(name_key, landmarks))
    found: list[tuple[tuple[int, ...], Layout]] = []
    for separator in SEPARATORS:
        if separator == " " and found:  # A title has spaces too.
            break
        rows = _first_rows(path, text, separator)
        for place, (line, row) in enumerate(rows[:PREAMBLE]):
            names = [name_key(cell) for cell in row if cell]
            if not keys.isdisjoint(names):
                width = max(k for k, cell in enumerate(row) if cell) + 1
                fits = sum(len(below) >= width for _, below in rows[place + 1 :][:5])
                known = len(keys.intersection(names))
                rank = (len(names) > 1, known, fits > 2, len(names), -line)
                found.append((rank, Layout(separator, line, row)))
    return max(found)[1] if found else None


def no_header_error(path: Path, text: str, label: str | None) -> InputError:
    """Says why no header was found. ``label`` is the name that was looked for."""
    start = text.strip()[:80]
    if label is None:
        return InputError(
            f"Name the column of {path} to predict with --label. It begins with "
            f"{start!r}. If that is no header, add --no-header."
        )
    seen = {
        cell
        for separator in SEPARATORS.strip(" ")
        for _, row in _first_rows(path, text, separator)[:5]
        for cell in row
        if len(row) > 1
    }
    close = difflib.get_close_matches(label, sorted(seen), 1)
    advice = (
        f"Did you mean {close[0]!r}?"
        if close
        else "It needs a header row, with commas, semicolons or tabs between the "
        f"names. It begins with {start!r}."
    )
    return InputError(f"{path} has no column named {label!r}. {advice}")


def check_names(path: Path | str, names: Collection[str]) -> None:
    """Refuses a table with too many columns, or with two columns of one name."""
    _check_width(path, len(names))
    for name, count in collections.Counter(filter(None, names)).most_common(1):
        if count > 1:
            raise InputError(f"{path} has two columns named {name!r}; rename one.")


def _check_width(path: Path | str, width: int) -> None:
    if width > MOST_COLUMNS:
        raise InputError(
            f"{path} has more than {MOST_COLUMNS:,} columns, which is the limit. Wider "
            "data can be read as an svmlight file or a SciPy sparse matrix."
        )


def _first_rows(path: Path, text: str, separator: str) -> list[tuple[int, list[str]]]:
    """Returns the first rows that hold something, with the numbers of their lines."""

    def lines() -> Iterator[str]:
        for number, line in enumerate(io.StringIO(text)):
            if not number and separator != " ":
                _check_width(path, line.count(separator) + 1)
            yield line.strip() + "\n" if separator == " " else line

    reader = csv.reader(lines(), delimiter=separator, skipinitialspace=True)
    rows = (
        (reader.line_num, [tidy(cell[:999]) for cell in row[: MOST_COLUMNS + 1]])
        for row in reader
    )
    return list(itertools.islice((r for r in rows if any(r[1])), PREAMBLE + 10))
