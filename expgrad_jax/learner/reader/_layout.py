"""Finds a text file's format, its separator and its header, from its first lines."""

import collections
import csv
import difflib
import itertools
import re
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple

from expgrad_jax.learner.reader._cells import name_key, tidy
from expgrad_jax.learner.reader._errors import InputError
from expgrad_jax.learner.reader._numbers import read_number

MOST_COLUMNS = 30_000  # Each takes about 30 kB, however few the rows are.
PREAMBLE = 50  # The header is among this many first rows.
SEPARATORS = ",;\t| "
NO_SEPARATOR = "\x1f"  # A table of one column gets a separator that no text holds.
USUAL_LABELS = ("label", "target", "class", "y", "outcome", "click")
SVMLIGHT = re.compile(r"([^\s:,;]+(,\w+)* )?([^\s:,;]+:[-+.\deE]+( |$))+(\d+:?)?")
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


def of(
    path: Path, text: str, landmarks: Collection[str], has_header: bool
) -> tuple[Layout | None, bool]:
    """Returns the layout of a table, if one is found, and whether it is svmlight."""
    layout = find_header(path, text, landmarks) if has_header else None
    starts_with_header = (
        layout is not None
        and layout.separator in ",;\t"
        and layout.header_line == 1
        and not text.startswith(("# ", "{", "["))
    )
    if not starts_with_header and _is_svmlight(path, text):
        return None, True
    return layout if has_header else without_header(path, text), False


def _is_svmlight(path: Path, text: str) -> bool:
    """Whether most lines look like ``1 7:0.5 12:1``. Refuses similar formats."""
    lines = (line[:999].partition("#")[0].split()[:9] for line in _lines(text))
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


def without_header(path: Path, text: str) -> Layout:
    """Returns the layout of a table whose columns are named 1, 2 and so on."""
    first = next(line for line in _lines(text) if line.strip())
    separator = "\t" if "\t" in first else max(",;|", key=first.count)
    if separator not in first and " " in first.strip():
        separator = " "
    rows = [row for _, row in _first_rows(path, text, separator)]
    width = collections.Counter(map(len, rows)).most_common(1)[0][0] if rows else 1
    return Layout(separator, 0, [str(k + 1) for k in range(width)])


def find_header(path: Path, text: str, landmarks: Collection[str]) -> Layout | None:
    """Returns the layout of the row that names one of the ``landmarks``.

    The plain reading comes first, in which the header is the first row that spans the
    table. If that row names no landmark, the fullest row that does is the header.
    """
    keys = set(map(name_key, landmarks or USUAL_LABELS))
    found: list[tuple[tuple[int, ...], Layout]] = []
    contested = SEPARATORS
    for separator in SEPARATORS:
        if separator == " " and found:  # A title has spaces too.
            break
        if separator not in contested:
            continue
        numbered = _first_rows(path, text, separator)
        rows, is_below_top = [row for _, row in numbered], False
        for place, (line, row) in enumerate(numbered[:PREAMBLE]):
            below = rows[place + 1 :]
            if not is_below_top and _has_row_names(text, line, row, below):
                row = ["", *row]
            is_top = not is_below_top and _spans(row, below[:5])
            is_below_top |= is_top
            names = [name_key(cell) for cell in row if cell]
            if keys.isdisjoint(names):
                continue
            if is_below_top and not is_top and _is_data(row, rows[1:place] + below):
                continue
            fits = sum(len(other) >= _width(row) for other in below[:5])
            known = len(keys.intersection(names))
            guess = (len(names) > 1, known, fits > 2, len(names), -line)
            layout = Layout(separator if len(row) > 1 else NO_SEPARATOR, line, row)
            # Spaces divide any sentence, so rows that they divide alike prove little.
            is_plain = is_top and separator != " "
            found.append(((is_plain, -line * is_plain, *guess), layout))
            if is_plain:  # Only a header that is no lower can take its place.
                contested = "".join(itertools.islice(_lines(text), line))
                break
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


def check_names(path: Path | str, names: Collection[str], most: int) -> None:
    """Refuses a table with too many columns, or with two columns of one name."""
    _check_width(path, len(names), most)
    for name, count in collections.Counter(filter(None, names)).most_common(1):
        if count > 1:
            raise InputError(f"{path} has two columns named {name!r}; rename one.")


def _check_width(path: Path | str, width: int, most: int) -> None:
    if width > most:
        raise InputError(
            f"{path} has more than {most:,} columns, which is the limit. Wider "
            "data can be read as an svmlight file or a SciPy sparse matrix."
        )


def _width(row: list[str]) -> int:
    """Counts the cells up to the last one that holds something."""
    return max(k for k, cell in enumerate(row) if cell) + 1


def _spans(row: list[str], below: list[list[str]]) -> bool:
    """Whether a row has the shape of a header, and not that of a padded title."""
    if len(row) < 2 or 2 * sum(len(other) == len(row) for other in below) < len(below):
        return False
    count, width = sum(map(bool, row)), _width(row)
    is_flush = width >= max(map(_width, below), default=0)
    return count > 2 or (is_flush and all(row[width - count : width]))


def _is_data(row: list[str], others: list[list[str]]) -> bool:
    """Whether a row shares a cell with another row, or has numbers where it has."""

    def numbers(cells: list[str]) -> list[bool]:
        return [read_number(cell, ".") is not None for cell in cells]

    others = [other for other in others if other != row and len(other) == len(row)]
    own = numbers(row)
    return any(
        (any(own) and numbers(other) == own)
        or any(a and a == b for a, b in zip(row, other, strict=True))
        for other in others
    )


def _has_row_names(
    text: str, line: int, header: list[str], below: list[list[str]]
) -> bool:
    """Whether each row starts with a name that the header omits, as R writes it."""
    if not below or any(len(row) != len(header) + 1 for row in below[:-1] or below):
        return False
    names = [row[0] for row in below]
    if len(set(names)) < len(names) or not any(row[-1] for row in below):
        return False
    counts_up = any(
        names == [str(k) for k in range(first, first + len(names))] for first in (0, 1)
    )
    is_quoted = next(itertools.islice(_lines(text), line, None)).startswith('"')
    return is_quoted or (counts_up and len(names) > 2)


def _lines(text: str) -> Iterator[str]:
    return (line[0] for line in re.finditer(r"[^\r\n]*(\r\n?|\n)", text))


def _first_rows(path: Path, text: str, separator: str) -> list[tuple[int, list[str]]]:
    """Returns the first rows that hold something, with the numbers of their lines."""
    is_cut = False

    def lines() -> Iterator[str]:
        nonlocal is_cut
        for number, line in enumerate(_lines(text)):
            if not number and separator != " ":
                _check_width(path, line.count(separator) + 1, MOST_COLUMNS)
            yield line.strip() + "\n" if separator == " " else line
        is_cut = True  # A row that needs more lines than these ends within its quotes.

    reader = csv.reader(lines(), delimiter=separator, skipinitialspace=True)
    rows = (
        (reader.line_num, [tidy(cell[:999]) for cell in row[: MOST_COLUMNS + 1]])
        for row in reader
        if not is_cut
    )
    return list(itertools.islice((r for r in rows if any(r[1])), PREAMBLE + 10))
