"""Decides from a table's first rows whether a column is numbers, dates or words."""

import dataclasses
import re
from collections.abc import Callable, Iterable, Mapping

import numpy as np
import pyarrow as pa

from expgrad_jax.learner.reader import _dates, _numbers
from expgrad_jax.learner.reader._cells import (
    as_text,
    distinct,
    is_numeric,
    matches,
    split_words,
    tidy,
)
from expgrad_jax.learner.reader._errors import InputError

SAMPLE = 300  # This many of a column's distinct cells are looked at.
FEW_VALUES = 12  # With more numbers than this, a word among them is a mistake.
FEW_ROWS = 20  # So few values may all differ by chance.
IDENTIFIER = re.compile(
    r"(?i:(.*[_ .-])?(id|uuid|guid|key|nr|no\.?)|index|row|unnamed: 0)|.*[a-z]I[dD]"
)


@dataclasses.dataclass(frozen=True)
class Kind:
    """How the cells of one column are read.

    Attributes:
        name: "number", "date", "category" or "text"; "pairs" for a sparse row of
            indices and values; or "empty" while the column has shown no value.
        mark: The decimal mark of numbers.
        day_first: Whether 03/01/2020 is in January. It is ``None`` if not known.
        ignores_zone: Whether a time is read as it is written, and not in UTC. The
            models of earlier releases learnt it that way.
    """

    name: str
    mark: str = "."
    day_first: bool | None = None
    ignores_zone: bool = False

    def read(self, title: str, column: pa.Array) -> _numbers.Values:
        """Reads a column of numbers or dates, whose name is ``title``."""
        if self.name == "date":
            return _dates.read_dates(title, column, self.day_first, self.ignores_zone)
        return _numbers.read_numbers(column, self.mark)

    def misfit(self, title: str, cell: str) -> str:
        """Says what is wrong with a cell that could not be read."""
        if self.name == "date":
            return f"Column {title!r} holds dates, and also {cell[:40]!r}."
        return (
            f"Column {title!r} holds numbers, and also {cell[:40]!r}. Correct or empty "
            "that cell, or leave the column out with --drop. If the numbers are codes, "
            "learn a new model with --categories."
        )


@dataclasses.dataclass
class Survey:
    """Decides the kinds of columns.

    Attributes:
        separator: The file's separator, which hints at the decimal mark.
        decimal: The decimal mark, if the user gave one.
        day_first: The order of dates, if the user gave one.
        read_ahead: Yields all of a column in pieces, if it can be read twice.
        notes: What the user should know about the decisions.
    """

    separator: str = ","
    decimal: str | None = None
    day_first: bool | None = None
    read_ahead: Callable[[str], Iterable[pa.Array]] = lambda _: ()
    notes: list[str] = dataclasses.field(default_factory=list)

    def kinds(
        self, columns: Mapping[str, pa.Array], given: Mapping[str, str]
    ) -> dict[str, Kind]:
        """Returns each column's kind. ``given`` names those that the user has set."""
        kinds, undecided, proven = {}, {}, set()
        for name, column in columns.items():
            if kind := _kind_by_type(name, column, given.get(name)):
                kinds[name] = Kind(kind)
            elif not (texts := _sample(column)):
                kinds[name] = Kind("empty")
            elif are_truth_values(texts):
                kinds[name] = Kind("number")
            elif marks := _fitting_marks(texts, given.get(name) == "number"):
                kinds[name] = Kind("number", self.decimal or marks[0])
                if len(marks) == 1:
                    proven.add(marks[0])
                elif not self.decimal:
                    undecided[name] = texts
            else:
                kinds[name] = self._dates(name, column, texts) or _words(column)
        for name, texts in undecided.items():
            if len(proven) == 1:  # A file seldom mixes its decimal marks.
                kinds[name] = Kind("number", min(proven))
            else:
                mark = _numbers.likelier_mark(name, texts, self.separator)
                kinds[name] = Kind("number", mark)
        return kinds

    def _dates(self, name: str, column: pa.Array, texts: list[str]) -> Kind | None:
        is_date = np.isfinite(_dates.both_readings(pa.array(texts))).any(axis=0)
        if not (is_date.all() or is_date.sum() > max(FEW_VALUES, 0.9 * len(texts))):
            return None
        readings = _dates.both_readings(distinct(column)[0])
        day_first = self.day_first
        if day_first is None:
            day_first = _dates.proven_order(readings)
        if day_first is None and re.match(r"\d\d?[-/] ?\d", texts[0]):
            day_first = self._settle_order(name, readings)
        order = "dates" if day_first is None else _dates.ORDERS[day_first]
        self.notes.append(f"Read {name} as {order}, in days since 1970.")
        return Kind("date", day_first=day_first)

    def _settle_order(self, name: str, readings: np.ndarray) -> bool:
        for piece in self.read_ahead(name):
            later = _dates.both_readings(distinct(piece)[0])
            if (day_first := _dates.proven_order(later)) is not None:
                return day_first
        # The wrong order scatters neighbouring days over the months of a year.
        spans = np.ptp(readings[:, np.isfinite(readings).all(axis=0)], axis=1)
        day_first = bool(spans[1] < spans[0])
        self.notes.append(
            f"The dates of {name} could have the day or the month first. If "
            f"{_dates.ORDERS[day_first]} is wrong, write them as year-month-day, or "
            f"give `expgrad` the option {_dates.OPTIONS[not day_first]}."
        )
        return day_first


def is_identifier(name: str, cells: pa.Array) -> bool:
    """Whether a column is named like an identifier, and its values all differ."""
    if not IDENTIFIER.fullmatch(name) or pa.types.is_nested(cells.type):
        return False
    texts, _ = distinct(cells)
    is_fraction = matches(texts, r"^-?\d*[.,]\d*[1-9]")
    return len(texts) == len(cells) > FEW_ROWS and not is_fraction.any()


def are_truth_values(texts: Iterable[str]) -> bool:
    """Whether each cell is true, false or empty. Such a column holds 1 and 0."""
    words = {x.lower() for x in map(tidy, texts) if not _numbers.is_no_number(x)}
    return bool(words) and words <= _numbers.TRUTH.keys()


def _kind_by_type(name: str, column: pa.Array, given: str | None) -> str | None:
    if given in ("category", "text", "pairs"):
        return given
    if pa.types.is_nested(column.type):
        raise InputError(
            f"Column {name!r} holds lists or records, but a cell must be one number, "
            "date or string. Leave it out with --drop, or split it into several."
        )
    if column.null_count == len(column):
        return "empty"
    if pa.types.is_dictionary(column.type) and not given:
        return "category"
    return "number" if is_numeric(column) or pa.types.is_duration(column.type) else None


def _sample(column: pa.Array) -> list[str]:
    """Returns distinct cells that are not empty, from all over the column."""
    texts, _ = distinct(column)
    places = np.arange(0, len(texts), max(1, len(texts) // SAMPLE))
    cells = (tidy(cell[:999]) for cell in texts.take(places).to_pylist())
    return [cell for cell in cells if not _numbers.is_no_number(cell)]


def _fitting_marks(texts: list[str], is_number: bool) -> list[str]:
    """Returns the decimal marks that fit best, or none if the cells are words."""
    counts = {
        mark: sum(_numbers.read_number(text, mark) is not None for text in texts)
        for mark in ".,"
    }
    best = max(counts.values())
    if is_number or best == len(texts) or best > max(FEW_VALUES, len(texts) - best):
        return [mark for mark in counts if counts[mark] == best]
    return []


def _words(column: pa.Array) -> Kind:
    """Text has several words in a cell, and seldom repeats a cell."""
    cells = as_text(column).drop_null()[:1000]
    words = sum(
        len(word) > 1 or not word.isascii()
        for word in split_words(cells)[0][: 2 * len(cells) * 10].to_pylist()
    )
    is_text = words > 1.5 * len(cells) and len(cells.unique()) > len(cells) / 4
    return Kind("text" if is_text else "category")
