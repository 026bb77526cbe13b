"""The options of the command."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from expgrad_jax.learner.model._settings import BITS


def _together(*options: Any) -> Callable[[Any], Any]:
    def decorate(command: Any) -> Any:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def _columns(name: str, meaning: str) -> Any:
    help_text = f"{meaning}, with commas between them."
    return click.option(name, metavar="COLUMNS", multiple=True, help=help_text)


def _count_or_word(context: Any, option: Any, text: str) -> int | str:
    return int(text) if text.isdecimal() else text


def _passes(context: Any, option: Any, text: str) -> int | str:
    return text if text == "auto" else click.IntRange(1)(text, option, context)


def _penalty(context: Any, option: Any, text: str) -> float | str:
    return text if text == "auto" else click.FloatRange(0, 1e30)(text, option, context)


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


reading = _together(
    click.option(
        "--header/--no-header",
        default=None,
        help="Without one, the columns are named 1, 2 and so on.",
    ),
    click.option(
        "--encoding",
        metavar="NAME",
        callback=_encoding,
        help="That of text files, such as cp1250. By default it is guessed.",
    ),
    click.option(
        "--decimal",
        type=click.Choice([".", ","]),
        help="The decimal mark, for numbers such as 1,250 that fit both.",
    ),
    click.option(
        "--day-first/--month-first",
        default=None,
        help="The order of dates such as 03/01/2020 that fit both.",
    ),
)
learning = _together(
    click.option("--label", metavar="COLUMN", help="The column to predict."),
    click.option(
        "--out",
        type=click.Path(dir_okay=False, path_type=Path),
        default="model.npz",
        help="The model's file. It is replaced only when the run succeeds. Without "
        "this option, a model of other rows is first renamed.",
    ),
    click.option(
        "--from",
        "start",
        type=click.Path(path_type=Path),
        metavar="MODEL",
        help="Go on learning from this model, with its options.",
    ),
    click.option(
        "--l1",
        type=click.FloatRange(0, 1e30),
        default=0.0,
        help="The weight of the ℓ1 norm beside the mean loss. It gives exact zeros.",
    ),
    click.option(
        "--l2",
        metavar="WEIGHT",
        default="auto",
        callback=_penalty,
        help="The weight of half the squared ℓ2 norm. With `auto` it is scikit-learn's "
        "ridge if there are several passes and no --l1, and otherwise 0.",
    ),
    click.option(
        "--loss",
        type=click.Choice(["logistic", "squared"]),
        help="Whether the label is classes or a number. By default the labels decide.",
    ),
    click.option(
        "--positive", metavar="CLASS", help="Tell this class from all others."
    ),
    click.option("--weight", metavar="COLUMN", help="The column of example weights."),
    _columns("--categories", "Columns that are categories, or `all`"),
    _columns("--numbers", "Columns that are numbers"),
    _columns("--text", "Columns that are text"),
    _columns("--drop", "Columns to leave out"),
    click.option(
        "--cross",
        metavar="A,B",
        multiple=True,
        callback=_pairs,
        help="Two columns whose combinations are features too. May be repeated.",
    ),
    click.option(
        "--passes",
        metavar="N",
        default="auto",
        callback=_passes,
        help="Passes over the files. With `auto`, short files get up to 50.",
    ),
    click.option(
        "--shuffle/--no-shuffle",
        default=True,
        help="Whether rows are learnt in a random order.",
    ),
    click.option(
        "--bits",
        type=click.IntRange(*BITS),
        default=20,
        help="Up to 2^bits features get a weight of their own.",
    ),
    click.option(
        "--batch-size",
        metavar="ROWS",
        default="auto",
        callback=_count_or_word,
        help="Rows in a step. With `auto` it grows with the rows seen.",
    ),
    click.option("--skip-bad-lines", is_flag=True, help="Name them, and go on."),
    click.option(
        "--plot/--no-plot", default=True, help="Draw the running loss beside the model."
    ),
)
