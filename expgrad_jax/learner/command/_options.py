"""The options of the command."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
from click import Option

from expgrad_jax.learner.model._settings import BITS

PENALTY = click.FloatRange(0, 1e30)


def _columns(name: str, meaning: str) -> Option:
    help_text = f"{meaning}, with commas between them."
    return Option([name], metavar="COLUMNS", multiple=True, help=help_text)


def _or_auto(name: str, metavar: str, kind: Callable[[str], Any], help: str) -> Option:
    def convert(context: Any, option: Any, text: str) -> Any:
        return text if text == "auto" else kind(text)

    return Option([name], metavar=metavar, default="auto", callback=convert, help=help)


def _encoding(context: Any, option: Any, name: str | None) -> str | None:
    try:
        "".encode(name or "ascii")
    except LookupError as error:
        raise click.BadParameter(f"{error}. Try utf-8, cp1252 or cp1251.") from error
    return name


def _pairs(context: Any, option: Any, texts: tuple[str, ...]) -> list[list[str]]:
    pairs = [text.split(",") for text in texts]
    if any(len(pair) != 2 for pair in pairs):
        raise click.BadParameter("it takes two columns and a comma, as in user,item.")
    return pairs


READING = [
    Option(
        ["--header/--no-header"],
        default=None,
        help="Without one, the columns are named 1, 2 and so on.",
    ),
    Option(
        ["--encoding"],
        metavar="NAME",
        callback=_encoding,
        help="That of text files, such as cp1250. By default it is guessed.",
    ),
    Option(
        ["--decimal"],
        type=click.Choice([".", ","]),
        help="The decimal mark, for numbers such as 1,250 that fit both.",
    ),
    Option(
        ["--day-first/--month-first"],
        default=None,
        help="The order of dates such as 03/01/2020 that fit both.",
    ),
]
PREDICTING = [
    _columns("--keep", "Columns to copy to the output, such as an id"),
    Option(
        ["--label"],
        metavar="COLUMN",
        help="The label's column, if it has another name here.",
    ),
    Option(
        ["--probabilities"], is_flag=True, help="Write a probability for each class."
    ),
]
LEARNING = [
    Option(["--label"], metavar="COLUMN", help="The column to predict."),
    Option(
        ["--out"],
        type=click.Path(dir_okay=False, path_type=Path),
        default="model.npz",
        help="The model's file. It is replaced only when the run succeeds. Without "
        "this option, a model of other data is first renamed.",
    ),
    Option(
        ["--from", "start"],
        type=click.Path(path_type=Path),
        metavar="MODEL",
        help="Go on learning from this model, with its options.",
    ),
    Option(
        ["--l1"],
        type=PENALTY,
        default=0.0,
        help="The weight of the ℓ1 norm beside the mean loss. It gives exact zeros.",
    ),
    _or_auto(
        "--l2",
        "WEIGHT",
        PENALTY,
        "The weight of half the squared ℓ2 norm. With `auto` it is scikit-learn's "
        "ridge if there are several passes and no --l1, and otherwise 0.",
    ),
    Option(
        ["--loss"],
        type=click.Choice(["logistic", "squared"]),
        help="Whether the label is classes or a number. By default the labels decide.",
    ),
    Option(["--positive"], metavar="CLASS", help="Tell this class from all others."),
    Option(["--weight"], metavar="COLUMN", help="The column of example weights."),
    _columns("--categories", "Columns that are categories, or `all`"),
    _columns("--numbers", "Columns that are numbers"),
    _columns("--text", "Columns that are text"),
    _columns("--drop", "Columns to leave out"),
    Option(
        ["--cross"],
        metavar="A,B",
        multiple=True,
        callback=_pairs,
        help="Two columns whose combinations are features too. May be repeated.",
    ),
    _or_auto(
        "--passes",
        "N",
        click.IntRange(1),
        "Passes over the files. With `auto`, short files get up to 50.",
    ),
    Option(
        ["--shuffle/--no-shuffle"],
        default=True,
        help="Whether rows are learnt in a random order.",
    ),
    Option(
        ["--bits"],
        type=click.IntRange(*BITS),
        default=20,
        help="Up to 2^bits features get a weight of their own.",
    ),
    _or_auto(
        "--batch-size",
        "ROWS",
        lambda text: int(text) if text.isdecimal() else text,  # `Settings` checks it.
        "Rows in a step. With `auto` it grows with the rows seen.",
    ),
    Option(["--skip-bad-lines"], is_flag=True, help="Name them, and go on."),
    Option(
        ["--plot/--no-plot"],
        default=True,
        help="Draw the running loss beside the model.",
    ),
]
