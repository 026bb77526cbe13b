"""Tells the user what was read and what was learnt, in words and in a plot."""

from pathlib import Path

import click
import numpy as np
from tabulate import tabulate

from expgrad_jax.learner.model._model import Model
from expgrad_jax.learner.model._scores import Scores
from expgrad_jax.learner.model._target import class_counts
from expgrad_jax.learner.reader._blocks import Block

STRONGEST = 15
NAMED = 12
INCHES, DPI = (5.5, 3.7), 110
TITLES = {
    "number": "Numbers",
    "date": "Dates",
    "category": "Categories",
    "text": "Text",
    "empty": "Empty so far",
}
REMEDIES = {
    "identifier": "--categories would keep it.",
    "crowded": "Raise --bits.",
    "forgetful": "Unless you want that, learn from files, without --no-shuffle.",
}


def account(model: Model, first: Block) -> list[str]:
    """Says what the label and each column of the first block were taken for."""
    target, name = model.target, model.target.name
    if target.classes is None:
        lines = [f"Predicting {name} as a number. For classes, use --loss logistic."]
    elif target.is_one_against_rest:
        lines = [f"Predicting whether {name} is {target.classes[1]!r}."]
    else:
        classes = sorted(map(str, class_counts(first.column(name), target.mark)))
        lines = [f"Predicting the class of {name}: {_listed(classes)}."]
        if target.is_guessed and len(classes) > 2:
            lines[0] += " For a number, use --loss squared."
    for kind, title in TITLES.items():
        if names := model.schema.named(kind):
            lines.append(f"{title}: {_listed(names)}.")
    return lines


def loss_sentence(scores: Scores) -> str:
    """Compares the mean loss with that of the best constant."""
    _, loss, constant = scores.curve[-1]
    return (
        f"Mean {scores.name} over {scores.count:,} examples: {loss:.4g}. The best "
        f"constant prediction has {constant:.4g}."
    )


def summarise(model: Model, learnt: int, skipped: int, seconds: float) -> None:
    """Prints the loss and the strongest features."""
    scores, weights = model.scores, model.coefficients()[1:]
    click.echo(
        f"Learnt {learnt:,} examples in {seconds:.1f} s, or {learnt / seconds:,.0f} a "
        "second, with reading and compiling."
    )
    if skipped:
        click.echo(f"Left out {skipped:,} rows that were bad or unlabelled.")
    nonzeros, strongest = int(np.count_nonzero(weights)), model.strongest(STRONGEST)
    classes = model.target.sorted_classes()
    meaning = f" A positive one speaks for {classes[1]!r}." if len(classes) == 2 else ""
    click.echo(loss_sentence(scores))
    click.echo(
        f"{nonzeros:,} weights are not zero, of {weights.size:,}. An effect is a "
        f"weight times its feature's standard deviation.{meaning}"
    )
    if strongest:
        names = range(len(strongest[0]) - 2)  # A name such as 007 is no number.
        click.echo(
            tabulate(strongest, "keys", "pipe", "+.3g", disable_numparse=[*names])
        )


def plot(scores: Scores, title: str, path: Path) -> None:
    """Draws the mean loss so far, beside that of the best constant."""
    from matplotlib.figure import Figure  # A run with no plot starts sooner.

    curve = np.array(scores.curve)
    counts, loss, constant = curve[curve[:, 0] >= min(30, scores.count / 10)].T
    figure = Figure(figsize=INCHES)
    figure.subplots_adjust(0.15, 0.14, 0.97, 0.91)
    axis = figure.subplots()
    axis.semilogx(counts, loss, color="#0072B2", label="the model")
    axis.semilogx(counts, constant, color="#888888", label="best constant")
    axis.xaxis.set_major_formatter("{x:,.0f}")
    axis.minorticks_off()
    axis.set(xlabel="examples", ylabel=f"mean {scores.name} so far")
    # The default font lacks most other scripts.
    axis.set_title(title if title.isascii() else "", parse_math=False)
    axis.grid(alpha=0.25)
    axis.spines[["top", "right"]].set_visible(False)
    axis.legend(frameon=False, loc="upper right")
    figure.savefig(path, dpi=DPI, format="png")


def is_plot(path: Path) -> bool:
    """Whether Matplotlib drew a PNG file in the exact size that `plot` gives it."""
    with path.open("rb") as file:
        start = file.read(200)
    size = b"".join(round(DPI * inches).to_bytes(4) for inches in INCHES)
    return start[12:24] == b"IHDR" + size and b"Software\0Matplotlib" in start


def _listed(names: list[str]) -> str:
    more = f", and {len(names) - NAMED:,} more" if len(names) > NAMED else ""
    return ", ".join(names[:NAMED]) + more
