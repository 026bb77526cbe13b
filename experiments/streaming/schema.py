"""Decides from a file's first rows what its columns and its label are."""

import itertools
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from experiments.common.files import InputError
from experiments.streaming.lines import BadLineError, Lines
from experiments.streaming.records import Delimited, Format, Record, column_named
from experiments.tabular.kinds import date_format, spelt_out
from experiments.tabular.notation import (
    MISSING,
    WordAmongNumbersError,
    decimal_marks,
    is_no_number,
    read_number,
)

SAMPLE_ROWS = 1000
# Scripts that put no spaces between words give one token for each character.
UNSPACED = "\u0e00-\u0e7f\u3040-\u30ff\u3400-\u9fff"
WORD = rf"[{UNSPACED}]|[^\W{UNSPACED}]{{2,}}"
IDENTIFIER = re.compile(r"(.*[ _.-])?(id|index)|.*[a-z](?-i:Id|ID)", re.I)


class Schema(NamedTuple):
    """How cells become numbers. It is stored with a model, as JSON.

    Attributes:
        label: The column to predict.
        classes: The negative and the positive class, or ``None`` for a number. The
            negative one is ``None`` if it is every other.
        kinds: For each column that is read, "number", "category", "text" or "pairs",
            or the format of its dates.
        marks: The decimal mark of each column of numbers, the label included.
    """

    label: str
    classes: Sequence[str | None] | None
    kinds: dict[str, str]
    marks: dict[str, str]


def class_of(cell: str) -> str:
    """Gives one name to ``+1`` and ``1.0``, and to ``Good`` and ``good.``."""
    number = read_number(cell, ".")
    return cell.casefold().rstrip(".") if number is None else f"{number + 0:.15g}"


def survey(
    lines: Lines, form: Format, options: dict[str, Any]
) -> tuple[Schema, list[str]]:
    """Returns the schema, and notes on what it leaves out."""
    sample = sample_of(lines, form)
    cells = _columns(form, sample)
    if not isinstance(form, Delimited):
        if options["drop"] or options["categories"]:
            raise InputError("--drop and --categories need a table with columns.")
        classes = _classes(lines, form, options)
        return Schema(form.label, classes, {"features": "pairs"}, {form.label: "."}), []
    drop = {column_named(name, form.header, "--drop") for name in options["drop"]}
    names = [name for name in form.header if name not in {"", form.label, *drop}]
    categories = {
        column_named(name, form.header, "--categories")
        for given in options["categories"]
        for name in _listed(given, names)
    }
    marks = marks_of(lines.path, form, sample, set(names) - categories | {form.label})
    notes, kinds = [], {}
    for name in names:
        if name in categories:
            kinds[name] = "category"
        elif IDENTIFIER.fullmatch(name) and 20 < len(set(cells[name])) == len(sample):
            notes.append(f"Left out {name}, an identifier. --categories would keep it.")
        elif name in marks:
            kinds[name] = "number"
        elif dates := date_format({x for x in cells[name] if not is_no_number(x)}):
            kinds[name] = dates
            notes.append(f"Read {name} as {spelt_out(dates)}, in days since 1970.")
        else:
            kinds[name] = "text" if _is_text(cells[name]) else "category"
    if not kinds:
        raise InputError(f"{lines.path} needs a column beside {form.label}.")
    classes = _classes(lines, form, options, marks.get(form.label, "."))
    return Schema(form.label, classes, kinds, {form.label: "."} | marks), notes


def sample_of(lines: Lines, form: Format) -> list[Record]:
    """Returns the first sound records."""
    with lines:
        records = list(itertools.islice(_until_damage(lines, form), SAMPLE_ROWS))
    if not any(record.cells for record in records):
        if records:
            raise BadLineError(lines.path, records[0].line, records[0].fault)
        raise InputError(f"{lines.path} has no rows.")
    return [record for record in records if record.cells]


def marks_of(
    path: Path, form: Delimited, sample: list[Record], names: set[str]
) -> dict[str, str]:
    """Returns the decimal marks. A word among numbers is left for the pass to name."""
    cells = {n: set(c) for n, c in _columns(form, sample).items() if n in names}
    while True:
        try:
            return decimal_marks(path, cells, form.separator)
        except WordAmongNumbersError as error:
            cells[error.name].remove(error.word)


def _columns(form: Format, sample: list[Record]) -> dict[str, tuple[str, ...]]:
    by_column = zip(*(record.cells for record in sample), strict=True)
    return dict(zip(form.header, by_column, strict=True))


def _until_damage(lines: Lines, form: Format) -> Iterable[Record]:
    try:
        yield from form.records(lines)
    except BadLineError:  # The pass raises it again, once it has learnt the rest.
        return


def _listed(given: str, names: list[str]) -> list[str]:
    return [given] if given in names else names if given == "all" else given.split(",")


def _is_text(cells: Sequence[str]) -> bool:
    filled = [cell for cell in cells if cell]
    words = sum(len(re.findall(WORD, cell)) for cell in filled)
    return words > 1.5 * len(filled) and len(set(filled)) > len(filled) / 4


def _classes(
    lines: Lines, form: Format, options: dict[str, Any], mark: str = "."
) -> list[str | None] | None:
    """Reads on until the labels differ, which a sorted file may put off for long."""
    if options["loss"] == "squared":
        return None
    positive = options["positive"] and class_of(options["positive"])
    place, seen = form.header.index(form.label), dict[str, int]()
    with lines:
        for count, (_, cells, _) in enumerate(_until_damage(lines, form)):
            if cells and cells[place] not in MISSING:
                name = class_of(cells[place])
                if name in seen or name == positive or len(seen) < SAMPLE_ROWS:
                    seen[name] = seen.get(name, 0) + 1
            enough = positive in seen if positive else len(seen) > 1
            if enough and count >= SAMPLE_ROWS:
                break
    listed = ", ".join(sorted(seen)[:9])
    if positive:
        if positive not in seen:
            raise InputError(
                f"--positive {positive!r} is none of the labels: {listed}."
            )
        return [None, positive]
    if len(seen) < 2:
        raise InputError(
            f"The label {form.label!r} of {lines.path} must vary, but is "
            f"{f'always {listed}' if seen else 'always empty'}."
        )
    common = sorted(seen, key=seen.__getitem__, reverse=True)
    numbers = {name: read_number(name, mark) for name in seen if not is_no_number(name)}
    strays = sum(seen[name] for name in common[2:])
    # A stray label or two are bad lines, which the pass will name.
    if strays == 0 or (strays <= 2 and seen[common[1]] > 10 * strays):
        pair = common[:2]
        in_numbers = all(numbers.get(name) is not None for name in pair)
        return [*sorted(pair, key=(lambda n: numbers[n] or 0) if in_numbers else str)]
    if options["loss"] is None and 2 * list(numbers.values()).count(None) < len(
        numbers
    ):
        return None
    raise InputError(
        f"The label {form.label!r} has {len(seen)} classes, such as {listed}. Name one "
        "with --positive, to tell it from the rest."
    )
