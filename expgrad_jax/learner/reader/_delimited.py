"""Splits the lines of a CSV or TSV file into cells.

While all quotes follow RFC 4180, they alone decide where a row ends, and Arrow parses
the rows. After a stray quote, Arrow parses the lines that hold a whole row, and the few
others go through Python's `csv`, which can say what is wrong with them.
"""

import csv
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from expgrad_jax.learner.reader._blocks import Block, joined
from expgrad_jax.learner.reader._cells import matches, split_at, string_buffers, tidy
from expgrad_jax.learner.reader._layout import Layout
from expgrad_jax.learner.reader._text import LONGEST_LINE, split_lines

SUMMARY = re.compile(r"(grand )?(total|sum|summe|gesamt|mean|average)s?:?", re.I)
REMARK = re.compile(r"#|```|\(?[^\W\d]+:? [\w(]|\(?\d+ (rows|records)")
FENCE = r"^```\w*\s*$"
JOINED = (
    "Lines {} to {} are one row, because a cell in quotes holds a line break. Later "
    "rows may be like it."
)
SWALLOWED = (
    "Warning: lines {} to {} are one row, since they are in quotes, but each looks "
    "like a row. If they are rows, remove the quote that starts the cell."
)
UNPAIRED = "its quotes do not pair up"
BACKSLASH = (
    'it has a backslash before a quote, but CSV doubles a quote. Replace each \\" in '
    'the file by "".'
)
# Arrow takes about this much for each column of a chunk, however few its rows are.
COLUMN_BYTES = 2**9
# A row's cells, or the reason why it has none.
Row = list[str] | str


class Splitter:
    """Turns chunks of lines into blocks, and notes the lines that it leaves out.

    With ``keeps_all``, a closing total and empty cells between rows count as rows.
    """

    def __init__(self, layout: Layout, keeps_all: bool, notes: list[str]) -> None:
        self.separator, self.header_line, self.header = layout
        self.named = [k for k, name in enumerate(self.header) if name]
        self.keeps_all, self.notes = keeps_all, notes
        self.width = self.named[-1] + 1
        self.places = [str(k) for k in range(len(self.header))]
        self.noted: set[str] = set()
        self.has_stray_quotes = False

    def blocks(self, chunks: Iterator[bytes]) -> Iterator[Block]:
        """Yields the rows, with a column for each name in the header."""
        chunks = _gathered(chunks, COLUMN_BYTES * len(self.header))
        first, left, chunk = 1, b"", next(chunks, None)
        while chunk is not None:
            chunk, following = left + chunk, next(chunks, None)
            lines = split_lines(chunk)
            # The header and the titles above it need not follow any rule.
            skipped = min(max(self.header_line - first + 1, 0), len(lines))
            if skipped and matches(lines[:skipped], FENCE).any():
                self.notes.append("Left out the Markdown fence around the table.")
            lines, first = lines[skipped:], first + skipped
            block, used = self._split(chunk, lines, first, is_last=following is None)
            unnamed = (block.table[k] for k, name in enumerate(self.header) if not name)
            if any(column.null_count < len(column) for column in unnamed):
                self._note_once("Left out a column that has no name.")
            table = block.table.rename_columns(self.header).select(self.named)
            yield Block(table, block.lines, block.faults)
            left = string_buffers(lines[used:])[0].tobytes()
            first, chunk = first + used, following

    def _split(
        self, chunk: bytes, lines: pa.Array, first: int, is_last: bool
    ) -> tuple[Block, int]:
        """Returns the rows, and the count of lines used. The rest await a quote."""
        if self.separator == " ":
            lines = pc.replace_substring_regex(lines, "^ +| +([\r\n])|( ) +", r"\1\2")
        starts, used, has_quotes = np.arange(len(lines)), len(lines), b'"' in chunk
        if has_quotes and not self.has_stray_quotes:
            if records := self._records(lines, first, is_last):
                lines, starts, used = records
            self.has_stray_quotes = records is None
        is_regular = self._are_rows(lines, first, is_last)
        rows: dict[int, Row] = {}
        if has_quotes and self.has_stray_quotes:
            rows, used = self._around_strays(lines, is_regular, first, is_last)
        if b"\0" in chunk:
            for place in np.flatnonzero(is_regular & matches(lines, r"\x00")).tolist():
                rows[place], is_regular[place] = ["\0"], False

        block, misfits = self._parse(lines, np.flatnonzero(is_regular))
        rows |= {k: self._row(lines, k, k + 1)[0] for k in misfits}
        block = Block(block.table, first + starts[block.lines], block.faults)
        if rows:
            numbered = {first + int(starts[k]): row for k, row in rows.items()}
            last = block.lines.max(initial=-1) if is_last else first + used
            block = joined([block, self._irregular(numbered, last)])
            block = block[np.argsort(block.lines)]
        return self._without_extras(block, is_last), used

    def _records(
        self, lines: pa.Array, first: int, is_last: bool
    ) -> tuple[pa.Array, np.ndarray, int] | None:
        """Joins the lines of each row, or returns ``None`` if a quote is astray.

        It also returns the place of each row's first line, and the count of lines used.
        """
        separator = re.escape(self.separator)
        cell = f'("([^"]|"")*"|[^"{separator}\r\n]*)'
        valid = f"^{cell}({separator}{cell})*\r?\n?$"
        if matches(lines, valid).all():
            return lines, np.arange(len(lines)), len(lines)
        data, offsets = string_buffers(lines)
        quotes = np.searchsorted(np.flatnonzero(data == ord('"')), offsets)
        bounds = np.flatnonzero(quotes % 2 == 0)
        records, used = split_at(data, offsets[bounds]), int(bounds[-1])
        if not matches(records, valid).all():
            return None
        if rest := data[offsets[used] :].tobytes():
            closed = pa.array([rest + b'"'], pa.string())
            if is_last or len(rest) > LONGEST_LINE or not matches(closed, valid)[0]:
                return None
        tall = np.flatnonzero(np.diff(bounds) > 1)
        if len(tall):
            bare = pc.replace_substring_regex(records.take(tall), '"[^"]*"', "")
            counts = pc.count_substring(bare, self.separator).to_numpy() + 1
            if (counts < self.width).any() or (counts > len(self.header) + 1).any():
                return None
            starts, ends = bounds[tall], bounds[tall + 1]
            spans = first + np.column_stack([starts, ends - 1])
            self._note_once(JOINED, *spans[0])
            for span in spans[self._look_like_rows(lines, starts, ends)][:1]:
                self._note_once(SWALLOWED, *span)
        return records, bounds[:-1], used

    def _look_like_rows(self, lines: pa.Array, starts: Any, ends: Any) -> Any:
        """Two stray quotes make one valid cell of all the rows between them."""
        counts = pc.count_substring(lines, self.separator).to_numpy()
        whole = np.append(0, np.cumsum(counts >= self.width - 1))
        evidence = (ends - starts - 1) * (self.width - 1)
        return (whole[ends] - whole[starts] >= 0.9 * (ends - starts)) & (
            evidence >= (1 if self.separator == "\t" else 8)
        )

    def _are_rows(self, lines: pa.Array, first: int, is_last: bool) -> np.ndarray:
        """Returns which lines are more than empty cells and Markdown."""
        separator = re.escape(self.separator)
        cell = f'[\\s\ufeff]*("[^\\S{separator}]*"\\s*)?'
        is_row = ~matches(lines, f"^{cell}({separator}{cell})*$|{FENCE}")
        if self.keeps_all:
            # Spreadsheets leave rows of empty cells below a table, which are no data.
            is_padding = is_last and self.width > 1
            end = np.flatnonzero(is_row).max(initial=0) if is_padding else len(lines)
            is_row[:end] |= matches(lines[:end], f'[{separator}"]')
        if first == self.header_line + 1:
            is_row[:1] &= ~matches(lines[:1], r"^\|[-:| ]*-[-:| ]*\s*$")
        return is_row

    def _around_strays(
        self, lines: pa.Array, is_regular: np.ndarray, first: int, is_last: bool
    ) -> tuple[dict[int, Row], int]:
        """Splits the lines that Arrow cannot take, and clears them in ``is_regular``.

        It returns their rows by place, and the count of lines used.
        """
        separator = re.escape(self.separator)
        cell = f'("([^"]|"")*"| *([^ "{separator}][^{separator}]*)?)'
        is_odd = is_regular & ~matches(lines, f"^{cell}({separator}{cell})*\r?\n?$")
        rows: dict[int, Row] = {}
        end = doomed = 0
        for start in np.flatnonzero(is_odd).tolist():
            if start < end:
                continue
            # Lines that an unpaired quote has run over need not look ahead again.
            row, reach = self._row(lines, start, start + 1 if start < doomed else None)
            is_open = isinstance(row, str) and reach > len(lines) and not is_last
            if is_open and len(string_buffers(lines[start:])[0]) < LONGEST_LINE:
                is_regular[start:] = False
                return rows, start
            if not isinstance(row, str) and (height := reach - start) > 1:
                spanned = lines[start:reach]
                if self._fault(row) or self._look_like_rows(spanned, 0, height):
                    row = f"{UNPAIRED}, and would swallow {height - 1} lines."
                else:
                    self._note_once(JOINED, first + start, first + reach - 1)
            end = reach
            if isinstance(row, str):
                doomed, end, line = max(doomed, reach - 1), start + 1, lines[start]
                if self.separator == "\t":  # Most TSV files do not quote their cells.
                    row = line.as_py().rstrip("\r\n").split("\t")
                elif '\\"' in line.as_py():
                    row = BACKSLASH
            rows[start], is_regular[start:end] = row, False
        return rows, len(lines)

    def _parse(self, lines: pa.Array, places: np.ndarray) -> tuple[Block, list[int]]:
        """Returns the rows of the right width, and the places of the other lines."""
        schema = pa.schema([(place, pa.string()) for place in self.places])
        if not len(places):
            return Block.sound(schema.empty_table()), []
        misfits = []

        def set_aside(row: pyarrow.csv.InvalidRow) -> str:
            misfits.append(row.number - 1)
            return "skip"

        chosen = lines if len(places) == len(lines) else lines.take(places)
        data, _ = string_buffers(chosen)
        table = pyarrow.csv.read_csv(
            pa.py_buffer(data),
            pyarrow.csv.ReadOptions(
                column_names=self.places, use_threads=False, block_size=len(data) + 1
            ),
            pyarrow.csv.ParseOptions(
                delimiter=self.separator,
                newlines_in_values=True,
                invalid_row_handler=set_aside,
            ),
            pyarrow.csv.ConvertOptions(
                check_utf8=False,
                column_types=schema,
                null_values=[""],
                strings_can_be_null=True,
            ),
        )
        block = Block(table, np.delete(places, misfits), np.full(len(table), None))
        return block, places[misfits].tolist()

    def _row(self, lines: pa.Array, start: int, stop: int | None) -> tuple[Row, int]:
        """Returns the row at ``start``, and the place after the last line it needs."""
        taken: list[str] = []

        def feed() -> Iterator[str]:
            for place in range(start, stop or len(lines)):
                taken.append(lines[place].as_py())
                yield taken[-1]
            taken.append("")

        reader = csv.reader(
            feed(), delimiter=self.separator, skipinitialspace=True, strict=True
        )
        try:
            return next(reader), start + len(taken)
        except csv.Error as error:
            return f"{UNPAIRED} ({error}).", start + len(taken)

    def _irregular(self, rows: dict[int, Row], last: int) -> Block:
        """Checks the rows that Python has split. Lines after ``last`` end the file."""
        kept, faults, cells = [], [], []
        for line, row in sorted(rows.items()):
            fault = row if isinstance(row, str) else self._fault(row)
            text = tidy(row[0]) if fault and row != fault and not any(row[1:]) else ""
            # What may be a row that was cut short keeps its place among predictions.
            can_go = line > last or text.startswith("#") or not self.keeps_all
            if can_go and REMARK.match(text):
                self.notes.append(f"Left out line {line}, which is a remark.")
                continue
            kept.append(line)
            faults.append(fault)
            filled = [] if fault else list(row[: len(self.header)])
            cells.append(filled + [""] * (len(self.header) - len(filled)))
        columns = [
            pa.array([row[k] or None for row in cells], pa.string())
            for k in range(len(self.header))
        ]
        table = pa.table(columns, self.places)
        return Block(table, np.array(kept, int), np.array(faults, object))

    def _fault(self, cells: list[str]) -> str | None:
        if any("\0" in cell for cell in cells):
            return "it holds a NUL character (a zero byte), which is not text."
        if len(cells) < self.width or any(map(str.strip, cells[len(self.header) :])):
            return (
                f"it has {len(cells)} cells, but the header has {self.width}. Is it "
                f"cut short, or is a cell that holds {self.separator!r} not in quotes?"
            ) + " Or does the header lack a name?" * (len(cells) == self.width + 1)
        return None

    def _without_extras(self, block: Block, is_last: bool) -> Block:
        """Leaves out repeats of the header, and a total that closes the file."""

        def cells(row: int) -> list[str]:
            return [tidy(column[row].as_py() or "") for column in block.table.columns]

        name = self.header[self.width - 1]
        alike = pc.match_substring(block.column(self.places[self.width - 1]), name)
        rows = pc.indices_nonzero(alike).to_pylist() if self.header_line else []
        if self.width > 1 and (extras := [k for k in rows if cells(k) == self.header]):
            block = block[np.delete(np.arange(len(block)), extras)]
        if is_last and len(block) > 2 and not self.keeps_all:
            titles = block.column("0")
            title = tidy(titles[-1].as_py() or "")
            if SUMMARY.fullmatch(title) and titles[:-1].index(titles[-1]).as_py() < 0:
                self.notes.append(f"Left out the last row, {title!r}.")
                return block[:-1]
        return block

    def _note_once(self, note: str, *lines: int) -> None:
        if note not in self.noted:
            self.noted.add(note)
            self.notes.append(note.format(*lines))


def _gathered(chunks: Iterator[bytes], size: int) -> Iterator[bytes]:
    """Joins chunks until they have ``size`` bytes, or a pipe pauses."""
    held: list[bytes] = []
    for chunk in chunks:
        if held and (not chunk or sum(map(len, held)) >= size):
            yield b"".join(held)
            held = []
        if chunk and (held or len(chunk) < size):
            held.append(chunk)
        else:
            yield chunk
    if held:
        yield b"".join(held)
