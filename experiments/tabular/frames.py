"""Reads a CSV table into a data frame, with numbers in any common notation."""

import difflib
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from experiments.common.files import InputError
from experiments.tabular.cells import read_cells, tidy
from experiments.tabular.notation import MISSING, decimal_marks, read_number


class Frame(NamedTuple):
    """The other columns, the label's column, and what was left out."""

    features: pd.DataFrame
    labels: pd.Series
    notes: list[str]


def read_frame(path: Path, label: str, drop: Collection[str] = ()) -> Frame:
    """Reads the rows that have a label, and the named columns that are not dropped."""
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
    frame = _typed(path, cells.mask(cells.isin(MISSING)), separator)
    if unlabelled := int(frame[label].isna().sum()):
        notes.append(f"Left out {unlabelled} rows that have no {label}.")
    frame = frame.dropna(subset=label).dropna(axis=1, how="all").reset_index(drop=True)
    if len(frame) < 2 or frame.shape[1] < 2:
        raise InputError(f"{path} needs two rows with a {label}, and another column.")
    frame = frame.apply(_whole_if_possible)
    return Frame(frame.drop(columns=label), frame[label], notes)


def _typed(path: Path, cells: pd.DataFrame, separator: str) -> pd.DataFrame:
    distinct = {name: cells[name].dropna().unique() for name in cells}
    marks, columns = decimal_marks(path, distinct, separator), {}
    for name, texts in distinct.items():
        if name in marks:
            numbers = {text: read_number(text, marks[name]) for text in texts}
            columns[name] = cells[name].map(numbers).astype(float)
        else:
            columns[name] = cells[name].astype("str").where(cells[name].notna())
    return pd.DataFrame(columns)


def _whole_if_possible(column: pd.Series) -> pd.Series:
    whole = column.dtype == float and ((column % 1 == 0) & (column.abs() < 2**53)).all()
    return column.astype("int64") if whole else column
