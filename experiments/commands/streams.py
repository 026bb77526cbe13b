"""The ``streams`` subcommand."""

from pathlib import Path
from typing import Any

import click
import jax
import numpy as np
import pandas as pd
from scipy.stats import gmean
from tqdm import tqdm

from experiments.common import options
from experiments.common.files import InputError, save_report
from experiments.common.tables import print_table
from experiments.comparison import ablation, contest, datasets, factorisation, peers
from experiments.comparison.datasets import Stream

BATCH_SIZES = (1, 32, 256)
INDEX_BATCH_SIZES = (1, 64, 1024)  # The streams of an index are longer.
PARTS = ("loss", "regret", "speed", "factorisation", "ablation")
Streams = dict[str, Stream]


@click.command()
@click.argument("files", nargs=-1, type=click.Path(path_type=Path))
@options.label
@options.drop
@options.categories
@click.option(
    "--data",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help=f"A folder under which to look for an {datasets.INDEX} that lists streams, "
    f"and for {', '.join(datasets.FILES)}.",
)
@click.option(
    "--only",
    type=click.Choice(PARTS),
    help="Run one part. The ablation, which removes one part of the rule at a time, "
    "runs only if it is named.",
)
@options.quick
@options.out
def streams(
    files: tuple[Path, ...],
    data: Path | None,
    only: str | None,
    quick: bool,
    out: Path,
    **reading: Any,
) -> None:
    """Compare ada_exp with AdaGrad, FTRL-Proximal, COCOB and Vowpal Wabbit.

    The loss is measured on FILES of classes, which must fit in memory. Without any, it
    is measured on the breast-cancer data, and on the streams under --data. AdaGrad and
    FTRL-Proximal get the best of 23 learning rates for each stream, in hindsight. The
    others run at their defaults.

    An index.json is a list with an entry like this one for each CSV file. The task is
    binary, multiclass or regression, and only a binary one has a positive class.
    Categories are one-hot encoded, text is split into words, and numbers are unscaled.

    \b
    {"file": "electricity.csv", "task": "binary", "label": "class",
     "positive": "UP", "categories": ["day"], "text": []}
    """  # noqa: D301  Click needs the character itself.
    if not peers.HAS_VOWPAL_WABBIT:
        click.echo("To include Vowpal Wabbit, run pip install vowpalwabbit.")
    results: dict[str, Any] = {}
    short, listed = (
        ({}, {}) if only in ("regret", "speed") else _read(files, data, reading)
    )
    sizes, index_sizes = ((1,), (1,)) if quick else (BATCH_SIZES, INDEX_BATCH_SIZES)
    if only in (None, "loss"):
        results["loss"] = {size: _losses(short, size) for size in sizes}
        if listed:
            results["index"] = {size: _losses(listed, size) for size in index_sizes}
    if only in (None, "factorisation") and (found := _factorised(listed or short)):
        results["factorisation"] = found
    if only == "ablation":
        results["ablation"] = _ablation(
            listed or short, index_sizes if listed else sizes
        )
    if only in (None, "regret"):
        results["regret"] = _regrets(*((100, 1) if quick else (10_000, 5)))
    if only in (None, "speed"):
        results["speed"] = _rates(*((256, 1, 21) if quick else (2**16, 7, 25)))
    path = out / f"streams{f'-{only}' if only else ''}{'-quick' * quick}.json"
    save_report(path, {"quick": quick}, results)
    click.echo(f"Wrote {path}.")


def _read(
    files: tuple[Path, ...], data: Path | None, reading: dict[str, Any]
) -> tuple[Streams, Streams]:
    """Returns the streams that no index lists, and those that one does."""
    if files:
        names = [name for given in reading["categories"] for name in given.split(",")]
        reading = reading | {"categories": names}
        return {path.name: datasets.own(path, **reading) for path in files}, {}
    short = dict(datasets.known(data))
    listed = dict(datasets.indexed(data)) if data else {}
    if data and len(short) == 1 and not listed:
        names = [datasets.INDEX, *datasets.FILES]
        raise InputError(f"{data} holds none of {', '.join(names)}.")
    return short, listed


def _losses(streams: Streams, size: int) -> dict[str, Any]:
    table = {
        name: contest.losses(stream, size)
        for name, stream in tqdm(streams.items(), leave=False, disable=None)
    }
    _print_losses(f"Mean loss, in batches of {size}", table)
    return table


def _factorised(streams: Streams) -> dict[str, Any]:
    table = {
        name: factorisation.losses(stream)
        for name, stream in streams.items()
        if factorisation.suits(stream)
    }
    if table:
        _print_losses("Mean loss of a factorisation machine", table)
    return table


def _print_losses(title: str, table: dict[str, dict[str, float]]) -> None:
    # The means compare like with like only for learners that ran on every stream.
    frame = pd.DataFrame(table).T.dropna(axis=1)
    ratios = frame.rdiv(frame["ada_exp"], axis=0)
    click.echo(f"\n{title}:\n")
    print_table(
        ["stream", *frame],
        [
            *([name, *(f"{x:#.3g}" for x in row)] for name, row in frame.iterrows()),
            [
                "ours over theirs",
                *(f"{x:.2f}" for x in gmean(ratios)),
            ],
            ["the same, median", *(f"{x:.2f}" for x in ratios.median())],
            ["the same, at worst", *(f"{x:.2f}" for x in ratios.max())],
        ],
    )


def _ablation(streams: Streams, sizes: tuple[int, ...]) -> dict[str, Any]:
    whole = np.array(ablation.losses(list(streams.values()), sizes))
    table = {}
    for part in tqdm(ablation.REPLACEMENTS, leave=False, disable=None):
        with ablation.without(part):
            table[part] = ablation.losses(list(streams.values()), sizes) / whole
    click.echo("\nMean loss without a part of the rule, over that with it:\n")
    print_table(
        ["without", *(f"batches of {size}" for size in sizes), "all"],
        (
            [part, *(f"{x:.3f}" for x in (*gmean(ratios, 1), gmean(ratios, None)))]
            for part, ratios in table.items()
        ),
    )
    return {part: ratios.tolist() for part, ratios in table.items()}


def _regrets(rounds: int, trials: int) -> dict[str, list[float]]:
    keys = jax.random.split(jax.random.key(0), trials)
    regrets = {
        method: [float(contest.regret(method, rounds, key)) for key in keys]
        for method in ("ada_exp", "exp_ftrl")
    }
    click.echo(f"\nThe paper's logistic problem, {rounds:,} rounds, {trials} trials:\n")
    print_table(
        ["optimiser", "mean regret"],
        ([method, f"{np.mean(each):,.0f}"] for method, each in regrets.items()),
    )
    return regrets


def _rates(count: int, rounds: int, large_bits: int) -> dict[str, float]:
    rates = contest.rates(count, rounds, large_bits)
    click.echo(f"\nWith {contest.IDS} ids an example, and 2^{contest.BITS} entries:\n")
    print_table(
        ["learner", "examples a second"],
        ([name, f"{round(rate, -3):,.0f}"] for name, rate in rates.items()),
    )
    return rates
