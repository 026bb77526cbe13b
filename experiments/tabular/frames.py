"""Reads a whole table into a data frame, and notes what it changed."""

import math
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from experiments.common.files import InputError
from expgrad_jax.learner.model._target import class_key
from expgrad_jax.learner.reader._blocks import Block, joined
from expgrad_jax.learner.reader._cells import (
    MISSING,
    MISSING_TEXT,
    Names,
    distinct,
    matches,
    tidied,
)
from expgrad_jax.learner.reader._errors import BadLineError
from expgrad_jax.learner.reader._kinds import (
    FEW_ROWS,
    Kind,
    Survey,
    are_truth_values,
    is_identifier,
)
from expgrad_jax.learner.reader._numbers import INFINITE
from expgrad_jax.learner.reader._source import Source

MAX_BYTES = 100 * 2**20
YEARS = (1800, 2100)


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
    block, label, survey = _read_cells(path, label)
    others, notes = (
        Names(n for n in block.table.column_names if n != label),
        survey.notes,
    )
    dropped = {others.require(name, "--drop") for name in drop}
    cells = {n: block.column(n) for n in block.table.column_names if n not in dropped}
    identifiers = [
        n
        for n in cells
        if n != label and (is_identifier(n, cells[n]) or _counts_rows(cells[n]))
    ]
    if len(identifiers) == len(cells) - 1:  # The user means to learn from something.
        identifiers = []
    notes += [f"Left out {name}, which only names the rows." for name in identifiers]
    cells = {name: cells[name] for name in cells if name not in identifiers}

    # An explanation shows true and false as the file spells them.
    flags = [n for n in cells if are_truth_values(_first_values(cells[n]))]
    kinds = survey.kinds(cells, dict.fromkeys(flags, "category"))
    if kinds[label].name == "date":
        kinds[label] = Kind("category")
    frame = pd.DataFrame(
        {
            name: _numbers(path, name, kind, cells[name], notes)
            if kind.name in ("number", "date")
            else _words(cells[name], MISSING if name == label else MISSING_TEXT)
            for name, kind in kinds.items()
        }
    )
    if unlabelled := int(frame[label].isna().sum()):
        notes.append(f"Left out {unlabelled} rows that have no {label}.")
    frame = frame.dropna(subset=label).reset_index(drop=True)
    if kinds[label].name != "number":
        frame[label] = _merged(frame[label], notes)
    empty = [n for n in frame if kinds[n].name == "empty" or frame[n].isna().all()]
    notes += [f"Left out {name}, which is empty." for name in empty]
    frame = frame.drop(columns=empty)
    if len(frame) < 2 or frame.shape[1] < 2 or label in empty:
        raise InputError(f"{path} needs two rows with a {label}, and another column.")
    frame = frame.apply(_whole_if_possible)
    dates = [name for name, kind in kinds.items() if kind.name == "date"]
    return Reading(frame.drop(columns=label), frame[label], notes, dates, identifiers)


def _read_cells(path: Path, label: str) -> tuple[Block, str, Survey]:
    """Returns all rows, and the file's own spelling of the label."""
    too_large = InputError(
        f"{path} is larger than {MAX_BYTES >> 20} MB; take a sample."
    )
    if path.is_file() and path.stat().st_size > MAX_BYTES:
        raise too_large
    with Source(path, [label]) as source:
        if source.format == "svmlight":
            raise InputError(f"{path} is an svmlight file, so leave out --label.")
        label, blocks, size = source.names.require(label, "--label"), [], 0
        for block in source.blocks():
            for row in np.flatnonzero(block.faults)[:1]:
                raise BadLineError(path, block.lines[row], block.faults[row])
            blocks.append(block)
            size += block.table.nbytes
            if size > 5 * MAX_BYTES:  # Arrow adds four bytes to each cell.
                raise too_large
    if not blocks:
        raise InputError(f"{path} has a header, but no rows.")
    return joined(blocks), label, Survey(source.separator, notes=source.notes)


def _first_values(cells: pa.Array) -> list[str]:
    return [] if pa.types.is_nested(cells.type) else distinct(cells)[0][:99].to_pylist()


def _counts_rows(cells: pa.Array) -> bool:
    texts, _ = distinct(cells)
    if (
        not len(texts) == len(cells) > FEW_ROWS
        or not matches(texts, r"^\d{1,18}$").all()
    ):
        return False
    numbers = texts.cast(pa.int64()).to_numpy()
    are_years = YEARS[0] <= numbers[0] and numbers[-1] <= YEARS[1]
    return not are_years and bool(np.all(np.diff(numbers) == 1))


def _words(cells: pa.Array, missing: list[str]) -> pd.Series:
    texts, codes = distinct(cells)
    words = pd.Series(tidied(texts).take(codes), dtype="str")
    return words.mask(words.isin(missing))


def _numbers(
    path: Path, name: str, kind: Kind, cells: pa.Array, notes: list[str]
) -> np.ndarray:
    texts, codes = distinct(cells)
    values, doubt = kind.read(name, texts)
    numbers = dict(zip(texts.to_pylist(), values.tolist(), strict=True))
    if misfits := [text for text, x in numbers.items() if math.isinf(x)]:
        raise InputError(f"{path}: {kind.misfit(name, misfits[0])}")
    if doubt and doubt != INFINITE:  # The next note names the infinite cells.
        raise InputError(f"In column {name!r} of {path}, {doubt}")
    if words := [text for text, x in numbers.items() if text and math.isnan(x)]:
        notes.append(
            f"In {name}, read {' and '.join(map(repr, words))} as an empty cell."
        )
    dressed = [t for t, x in numbers.items() if not math.isnan(x) and _differs(t, x)]
    if dressed and kind.name == "number":
        text = max(dressed, key=len)
        notes.append(f"In {name}, read {text!r} as {numbers[text]:.10g}, and so on.")
    return values[codes]


def _differs(text: str, number: float) -> bool:
    """Whether a cell took more than a plain reading."""
    try:
        return float(text) != number
    except ValueError:
        return True


def _merged(labels: pd.Series, notes: list[str]) -> pd.Series:
    """Maps ``good.`` and ``Good`` to the most frequent spelling of their class."""
    first: dict[str, str] = {}
    usual = {
        text: first.setdefault(class_key(text), text)
        for text in labels.value_counts().index
    }
    notes += [
        f"In {labels.name}, read {text!r} as {meant!r}."
        for text, meant in usual.items()
        if text != meant
    ]
    return labels.map(usual)


def _whole_if_possible(column: pd.Series) -> pd.Series:
    whole = column.dtype == float and ((column % 1 == 0) & (column.abs() < 2**53)).all()
    return column.astype("int64") if whole else column
