"""Splits the lines of an svmlight, CSV or TSV file into cells."""

import csv
import dataclasses
import difflib
import io
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from experiments.common.files import InputError
from experiments.streaming.lines import Lines
from experiments.tabular.cells import SUMMARY, find_header, tidy

USUAL_LABELS = ("label", "target", "class", "y", "outcome", "click")
SVMLIGHT = re.compile(r"([^\s:,;]+\s+)?([^\s:,;]+:[-+.\deE]+\s*)+")
LONGEST_CELL = 2**24


class Record(NamedTuple):
    """The cells that start at a line, or why there are none."""

    line: int
    cells: list[str]
    fault: str = ""


class Svmlight:
    """Lines such as ``1 7:0.5 12:1``. The cells are the label, and all the rest."""

    header, label = ("label", "features"), "label"

    def records(self, lines: Iterable[str]) -> Iterator[Record]:
        """Yields the lines that hold something."""
        for number, line in enumerate(lines, 1):
            line = line.partition("#")[0].strip().lstrip("\ufeff")
            if words := line.split(None, 1):
                cells = ["", line] if ":" in words[0] else [*words, ""][:2]
                yield Record(number, cells)


@dataclasses.dataclass(frozen=True)
class Delimited:
    """A table, whose rows follow the line ``header_line``."""

    header: tuple[str, ...]
    label: str
    header_line: int
    separator: str
    is_quoted: bool

    def records(self, lines: Iterable[str]) -> Iterator[Record]:
        """Yields the rows, but no title, remark, repeated header or closing total."""
        rows = itertools.chain(self._rows(lines), [None])
        previous = ""
        for record, following in itertools.pairwise(rows):
            assert record is not None
            first = record.cells[0] if record.cells else ""
            if following or first == previous or not SUMMARY.fullmatch(first):
                yield record
            previous = first

    def _rows(self, lines: Iterable[str]) -> Iterator[Record]:
        width, header = len(self.header), list(self.header)
        lines = itertools.islice(lines, self.header_line, None)
        for record in _split(lines, self.separator, self.is_quoted):
            line, cells = self.header_line + record.line, record.cells
            if record.fault:
                yield Record(line, [], record.fault)
            elif len(cells) >= width and not any(cells[width:]):
                if cells[:width] != header:
                    yield Record(line, cells[:width])
            elif any(cells[1:]) or not re.match(r"#|[^\W\d]+:? \w", cells[0]):
                fault = (
                    f"it has {len(cells)} cells, but the header has {width}. Is it cut "
                    f"short, or is a cell that holds {self.separator!r} not in quotes?"
                )
                yield Record(line, [], fault)


Format = Svmlight | Delimited


def format_of(
    lines: Lines, label: str | None, has_header: bool, landmark: str | None = None
) -> Format:
    """Tells the format by the content. The name ``landmark`` marks a header too."""
    csv.field_size_limit(LONGEST_CELL)
    start = [r.cells for r in itertools.islice(Svmlight().records(_head(lines)), 20)]
    pairs = [
        SVMLIGHT.fullmatch(" ".join(c[:1] + c[1].split()[:9]).strip())
        for c in start
        if c[1]
    ]
    if 2 * sum(map(bool, pairs)) > len(pairs):
        return Svmlight()
    if has_header:
        label = tidy(label or _usual_label(lines))
        separator, line, header = find_header(lines.path, lines.head, landmark or label)
    else:
        first = next(line for line in _head(lines) if line.strip())
        separator = "\t" if "\t" in first else max(",;| ", key=first.count)
        width = len(next(_split([first], separator, separator != "\t")).cells)
        line, header, label = 0, [str(k + 1) for k in range(width)], label or "1"
    if twice := [name for name in header if name and header.count(name) > 1]:
        raise InputError(
            f"{lines.path} has two columns named {twice[0]!r}; rename one."
        )
    if landmark is None or label.casefold() in map(str.casefold, header):
        label = column_named(label, header, "--label")
    is_quoted = separator != "\t" or _quotes_its_cells(lines)
    return Delimited(tuple(header), label, line, separator, is_quoted)


def column_named(name: str, header: Iterable[str], option: str) -> str:
    """Returns the header's own spelling of a name."""
    name, header = tidy(name), list(header)
    alike = [column for column in header if column.casefold() == name.casefold()]
    if not alike:
        close = difflib.get_close_matches(name, header, 1, 0)
        raise InputError(f"{option} {name!r} names no column; try {close[0]!r}.")
    return name if name in alike else alike[0]


def _head(lines: Lines) -> list[str]:
    whole = list(io.StringIO(lines.head, newline=None))
    return whole if len(whole) < 2 or whole[-1].endswith("\n") else whole[:-1]


def _split(lines: Iterable[str], separator: str, is_quoted: bool) -> Iterator[Record]:
    reader = csv.reader(
        (line.strip() + "\n" for line in lines) if separator == " " else lines,
        delimiter=separator,
        quoting=csv.QUOTE_MINIMAL if is_quoted else csv.QUOTE_NONE,
        skipinitialspace=True,
        strict=True,
    )
    while True:
        line = reader.line_num + 1
        try:
            if any(cells := list(map(tidy, next(reader)))):
                yield Record(line, cells)
        except StopIteration:
            return
        except csv.Error as error:
            yield Record(line, [], f"its quotes do not pair up ({error}).")


def _quotes_its_cells(lines: Lines) -> bool:
    """In many TSV files a quote is a character like any other."""
    head = _head(lines)
    records = list(_split(head, "\t", is_quoted=True))
    return any(re.search('(^|\t)"', line) for line in head) and not any(
        record.fault for record in records[:-1]
    )


def _usual_label(lines: Lines) -> str:
    first = next(line for line in _head(lines) if line.strip())
    names = [name.strip('" ') for name in re.split("[,;\t|]", first.strip())]
    usual = [name for name in names if name.casefold() in USUAL_LABELS]
    if len(usual) != 1:
        raise InputError(
            f"Name the column of {lines.path} to predict with --label. It begins with "
            f"{first.strip()[:200]!r}. If that is no header, add --no-header."
        )
    return usual[0]
