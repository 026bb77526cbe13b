"""Turns records into examples, whose features are hashed into a fixed table."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.feature_extraction import FeatureHasher
from sklearn.feature_extraction.text import HashingVectorizer

from experiments.common.files import InputError
from experiments.streaming.records import Format, Record
from experiments.streaming.schema import WORD, Schema, class_of
from experiments.tabular.kinds import read_date, spelt_out
from experiments.tabular.notation import (
    MISSING,
    NO_TEXT,
    is_no_number,
    mixed_column,
    read_number,
)

LARGEST = 1e18  # Its square still fits a float32.
Features = tuple[list[str], list[float]]
words_and_pairs = HashingVectorizer(
    token_pattern=WORD, ngram_range=(1, 2)
).build_analyzer()


class Example(NamedTuple):
    """One row. A row with no label has NaN."""

    line: int
    label: float
    names: list[str]
    values: list[float]


class Examples(NamedTuple):
    """Rows in compressed form: row ``k`` owns the entries from ``starts[k]`` on."""

    starts: np.ndarray
    ids: np.ndarray
    values: np.ndarray
    labels: np.ndarray


class Parser:
    """Reads records by a schema, and raises `ValueError` with what is wrong."""

    def __init__(self, schema: Schema, form: Format) -> None:
        if absent := [name for name in schema.kinds if name not in form.header]:
            raise InputError(
                f"The file lacks the model's column {absent[0]!r}. It needs the format "
                "and the columns of the file that the model learnt from."
            )
        self.schema = schema
        self.label_place = (
            form.header.index(form.label) if form.label in form.header else None
        )
        self.columns = [
            (form.header.index(name), _reader(kind, name, schema.marks.get(name, ".")))
            for name, kind in schema.kinds.items()
        ]
        self.label = functools.lru_cache(1024)(self._label)

    def __call__(self, record: Record) -> Example:
        """Returns the record's example."""
        if record.fault:
            raise ValueError(record.fault)
        names, values = [], []
        for place, read in self.columns:
            more_names, more_values = read(record.cells[place])
            names += more_names
            values += more_values
        cell = "" if self.label_place is None else record.cells[self.label_place]
        return Example(record.line, self.label(cell), names, values)

    def _label(self, cell: str) -> float:
        name, classes = self.schema.label, self.schema.classes
        if classes is None:
            return _number(name, self.schema.marks[name], cell)
        if class_of(cell) in classes:
            return float(classes.index(class_of(cell)))
        if cell in MISSING:
            return math.nan
        if classes[0] is not None:
            raise ValueError(
                f"its label is {cell[:40]!r}, but the classes are {classes[0]!r} and "
                f"{classes[1]!r}. For more classes use --positive, and for numbers "
                "--loss squared."
            )
        return 0.0


def hashed(rows: Sequence[Example], bits: int) -> tuple[Examples, dict[int, str]]:
    """Returns the rows with ids below ``2**bits``, and a name for each id."""
    names = np.array([name for row in rows for name in row.names], object)
    codes, distinct = pd.factorize(names)
    hasher = FeatureHasher(2**bits, input_type="string", alternate_sign=False)
    slots = hasher.transform(zip([*distinct, ""])).indices[:-1]
    examples = Examples(
        np.cumsum([0] + [len(row.names) for row in rows]),
        slots[codes],
        np.array([value for row in rows for value in row.values], "float32"),
        np.array([row.label for row in rows]),
    )
    return examples, dict(zip(slots[::-1].tolist(), distinct[::-1], strict=True))


def _reader(kind: str, name: str, mark: str) -> Callable[[str], Features]:
    def number(cell: str) -> Features:
        value = (
            _number(name, mark, cell) if kind == "number" else _date(name, kind, cell)
        )
        return ([f"{name} is empty"], [1.0]) if math.isnan(value) else ([name], [value])

    def category(cell: str) -> Features:
        return [f"{name} is empty" if cell in NO_TEXT else f"{name} = {cell}"], [1.0]

    def text(cell: str) -> Features:
        names = [f"{name}: {term}" for term in dict.fromkeys(words_and_pairs(cell))]
        return names, [1.0] * len(names)

    return {"category": category, "text": text, "pairs": _pairs}.get(kind, number)


def _number(name: str, mark: str, cell: str) -> float:
    value = read_number(cell, mark)
    if value is None and is_no_number(cell):
        return math.nan
    if value is None:
        raise ValueError(mixed_column(name, cell[:40]))
    if abs(value) > LARGEST:
        raise ValueError(f"{name} is {cell}, which is too large; rescale the column.")
    return value


def _date(name: str, form: str, cell: str) -> float:
    days = math.nan if is_no_number(cell) else read_date(cell, form)
    if days is None:
        raise ValueError(f"{name} is {cell[:40]!r}, which is no {spelt_out(form)}.")
    return days


def _pairs(cell: str) -> Features:
    pairs = [
        word.partition(":") for word in cell.split() if not word.startswith("qid:")
    ]
    try:
        values = [float(pair[2]) for pair in pairs]
    except ValueError:
        values = [math.nan]
    if not sum(map(abs, values)) <= LARGEST:
        raise ValueError(
            "each feature must be an index, a colon and a finite number, as in 7:0.5."
        )
    return [pair[0] for pair in pairs], values
