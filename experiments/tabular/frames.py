"""Reads a CSV table into a data frame, with numbers in any common notation."""

import difflib
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from experiments.common.files import InputError
from experiments.tabular import kinds
from experiments.tabular.cells import read_cells, tidy
from experiments.tabular.notation import (
    MISSING,
    NO_TEXT,
    decimal_marks,
    is_no_number,
    read_number,
)


class Frame(NamedTuple):
    """The other columns, the label's column, and what was left out."""

    features: pd.DataFrame
    labels: pd.Series
    notes: list[str]


class Reading(NamedTuple):
    """A `Frame`, and the names of its dates and of the identifiers left out."""

    features: pd.DataFrame
    labels: pd.Series
    notes: list[str]
    dates: list[str]
    identifiers: list[str]


def read_frame(path: Path, label: str, drop: Collection[str] = ()) -> Frame:
    """Reads the rows that have a label, and the named columns that are not dropped."""
    return Frame(*read_table(path, label, drop)[:3])


def read_table(path: Path, label: str, drop: Collection[str] = ()) -> Reading:
    """Like `read_frame`."""
    header, rows, label, notes, separator = read_cells(path, label)
    for name in map(tidy, drop):
        if name not in header or name == label:
            others = [column for column in header if column != label]
            close = difflib.get_close_matches(name, others, 1, 0)
            raise InputError(f"--drop {name!r} names no feature; try {close[0]!r}.")
    cells = pd.DataFrame(rows, columns=header, dtype=object)
    if "" in header and cells[[""]].to_numpy().any():
        notes.append("Left out a column that has no name.")
    cells = cells.drop(columns=["", *map(tidy, drop)], errors="ignore")
    identifiers = _identifiers(cells.drop(columns=label))
    notes += [f"Left out {name}, which only names the rows." for name in identifiers]
    cells = cells.drop(columns=identifiers)
    cells[label] = cells[label].mask(cells[label].isin(MISSING), "")

    distinct = {name: cells[name].unique() for name in cells}
    marks, columns, dates = decimal_marks(path, distinct, separator), {}, []
    for name, column in cells.items():
        texts = [text for text in distinct[name] if not is_no_number(text)]
        if name in marks:
            columns[name] = _numbers(column, marks[name], notes)
        elif name != label and (form := kinds.date_format(texts)):
            days = {text: kinds.read_date(text, form) for text in texts}
            columns[name] = column.map(days).astype(float)
            notes.append(f"Read {name} as {kinds.spelt_out(form)}, in days since 1970.")
            dates.append(str(name))
        else:
            column = _merged(column, notes) if name == label else column
            columns[name] = column.astype("str").where(~column.isin(NO_TEXT))

    frame = pd.DataFrame(columns)
    if unlabelled := int(frame[label].isna().sum()):
        notes.append(f"Left out {unlabelled} rows that have no {label}.")
    frame = frame.dropna(subset=label).reset_index(drop=True)
    empty = frame.columns[frame.isna().all()]
    notes += [f"Left out {name}, which is empty." for name in empty]
    frame = frame.drop(columns=empty)
    if len(frame) < 2 or frame.shape[1] < 2:
        raise InputError(f"{path} needs two rows with a {label}, and another column.")
    frame = frame.apply(_whole_if_possible)
    return Reading(frame.drop(columns=label), frame[label], notes, dates, identifiers)


def _identifiers(cells: pd.DataFrame) -> list[str]:
    """A table's only column is what the user means to learn from."""
    names = [name for name in cells if kinds.is_identifier(name, cells[name].tolist())]
    return names if len(names) < cells.shape[1] else []


def _numbers(cells: pd.Series, mark: str, notes: list[str]) -> pd.Series:
    numbers = {text: read_number(text, mark) for text in cells.unique()}
    if words := [text for text, number in numbers.items() if text and number is None]:
        listed = " and ".join(map(repr, words))
        notes.append(f"In {cells.name}, read {listed} as an empty cell.")
    dressed = [
        text for text, x in numbers.items() if x is not None and _differs(text, x)
    ]
    if dressed:
        text = max(dressed, key=len)
        notes.append(
            f"In {cells.name}, read {text!r} as {numbers[text]:.10g}, and so on."
        )
    return cells.map(numbers).astype(float)


def _differs(text: str, number: float) -> bool:
    """Whether a cell took more than a plain reading."""
    try:
        return float(text) != number
    except ValueError:
        return True


def _merged(labels: pd.Series, notes: list[str]) -> pd.Series:
    usual = kinds.usual_spellings(labels)
    notes += [
        f"In {labels.name}, read {text!r} as {meant!r}."
        for text, meant in usual.items()
        if text != meant
    ]
    return labels.map(usual)


def _whole_if_possible(column: pd.Series) -> pd.Series:
    whole = column.dtype == float and ((column % 1 == 0) & (column.abs() < 2**53)).all()
    return column.astype("int64") if whole else column
