"""Reads a CSV table into a data frame, with numbers in any common notation."""

import difflib
import re
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from experiments.common.files import InputError
from experiments.tabular.cells import read_cells, tidy

MISSING = ["", "?", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>"]
NO_NUMBER = ["-", "–", "—", ".", "None", "na"]  # In a text column these are values.
ORNAMENTS = re.compile(r"^[$€£¥] ?| ?[$€£¥%]$|(?<=\d)[ '’](?=\d{3}\b)")
FEW_VALUES = 12  # With more numbers than this, a word among them is a mistake.


class Frame(NamedTuple):
    """The other columns, the label's column, and what was left out."""

    features: pd.DataFrame
    labels: pd.Series
    notes: list[str]


def read_frame(path: Path, label: str, drop: Collection[str] = ()) -> Frame:
    """Reads the rows that have a label, and the named columns that are not dropped."""
    header, rows, label, notes = read_cells(path, label)
    for name in map(tidy, drop):
        if name not in header or name == label:
            others = [column for column in header if column != label]
            close = difflib.get_close_matches(name, others, 1, 0)
            raise InputError(f"--drop {name!r} names no feature; try {close[0]!r}.")
    cells = pd.DataFrame(rows, columns=header, dtype=object)
    if "" in header and cells[[""]].to_numpy().any():
        notes.append("Left out a column that has no name.")
    cells = cells.drop(columns=["", *map(tidy, drop)], errors="ignore")
    frame = _typed(path, cells.mask(cells.isin(MISSING)))
    if unlabelled := int(frame[label].isna().sum()):
        notes.append(f"Left out {unlabelled} rows that have no {label}.")
    frame = frame.dropna(subset=label).dropna(axis=1, how="all").reset_index(drop=True)
    if len(frame) < 2 or frame.shape[1] < 2:
        raise InputError(f"{path} needs two rows with a {label}, and another column.")
    frame = frame.apply(_whole_if_possible)
    return Frame(frame.drop(columns=label), frame[label], notes)


def _typed(path: Path, cells: pd.DataFrame) -> pd.DataFrame:
    """Where a column could have either decimal mark, the other columns decide."""
    readings = {name: _readings(path, cells[name]) for name in cells}
    marks = {next(iter(r)) for r in readings.values() if len(r) == 1}
    columns = {}
    for name, by_mark in readings.items():
        if len(by_mark) == 2 and by_mark["."] != by_mark[","]:
            commas = [text for text in by_mark[","] if "," in text]
            if len(marks) == 1:
                by_mark = {mark: by_mark[mark] for mark in marks}
            elif commas:
                raise InputError(
                    f"In column {name!r} of {path}, the comma of {commas[0]!r} could "
                    "mark decimals or thousands. Save the numbers without separators "
                    "for thousands, and with a decimal point."
                )
        numbers = next(iter(by_mark.values()), None)
        columns[name] = (
            cells[name].astype("str").where(cells[name].notna())
            if numbers is None
            else cells[name].map(numbers).astype(float)
        )
    return pd.DataFrame(columns)


def _readings(path: Path, column: pd.Series) -> dict[str, dict[str, float]]:
    """Returns the numbers for each decimal mark under which every cell is one."""
    texts = [text for text in column.dropna().unique() if text not in NO_NUMBER]
    plain = [ORNAMENTS.sub("", text).replace("−", "-") for text in texts]
    readings, best = {}, dict[str, float]()
    for mark, other in (".,", ",."):
        grouped = rf"[1-9]\d{{0,2}}(\{other}\d{{3}})+"
        number = re.compile(
            rf"[-+]?(({grouped}|\d+)(\{mark}\d*)?|\{mark}\d+)([eE][-+]?\d+)?"
        )
        numbers = {
            text: float(digits.replace(other, "").replace(mark, "."))
            for text, digits in zip(texts, plain, strict=True)
            if number.fullmatch(digits)
        }
        best = max(best, numbers, key=len)
        if texts and len(numbers) == len(texts):
            readings[mark] = numbers
    odd = [text for text in texts if not np.isfinite(best.get(text, np.nan))]
    if odd and (readings or len(best) > max(FEW_VALUES, len(odd))):
        raise InputError(
            f"Column {column.name!r} of {path} holds numbers, and also {odd[0]!r}. "
            "Correct or empty that cell, or leave the column out with --drop."
        )
    return readings


def _whole_if_possible(column: pd.Series) -> pd.Series:
    whole = column.dtype == float and ((column % 1 == 0) & (column.abs() < 2**53)).all()
    return column.astype("int64") if whole else column
