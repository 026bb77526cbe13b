"""The ``streams`` subcommand."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import click
import jax
import numpy as np
from scipy.stats import gmean
from tqdm import tqdm

from experiments.common import options
from experiments.common.files import save_report
from experiments.common.tables import print_table
from experiments.streaming import contest, datasets, peers
from experiments.streaming.examples import Examples

BATCH_SIZES = (1, 32, 256)
PARTS = ("loss", "regret", "speed")


@click.command()
@click.argument("files", nargs=-1, type=click.Path(path_type=Path))
@options.label
@options.drop
@options.categories
@click.option(
    "--data",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help=f"A folder under which to look for {', '.join(datasets.FILES)}.",
)
@click.option("--only", type=click.Choice(PARTS), help="Run one part.")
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
    """Set ada_exp beside AdaGrad, FTRL-Proximal, COCOB and Vowpal Wabbit.

    The loss is measured on FILES of two classes, which must fit in memory. Without
    any, it is measured on the breast-cancer data, and on what --data holds. AdaGrad and
    FTRL-Proximal get the best of 16 rates for each stream, in hindsight. The others run
    at their defaults.
    """
    if not peers.HAS_VOWPAL_WABBIT:
        click.echo("To include Vowpal Wabbit, run pip install vowpalwabbit.")
    results: dict[str, Any] = {}
    if only in (None, "loss"):
        own = [(path.name, datasets.read(path, reading)) for path in files]
        named = own or list(datasets.benchmark(data))
        sizes = BATCH_SIZES[:1] if quick else BATCH_SIZES
        results["loss"] = {size: _losses(named, size) for size in sizes}
    if only in (None, "regret"):
        results["regret"] = _regrets(*((100, 1) if quick else (10_000, 5)))
    if only in (None, "speed"):
        results["speed"] = _rates(*((256, 1, 21) if quick else (2**16, 7, 25)))
    path = out / f"streams{f'-{only}' if only else ''}{'-quick' * quick}.json"
    save_report(path, {"quick": quick}, results)
    click.echo(f"Wrote {path}.")


def _losses(named: Iterable[tuple[str, Examples]], size: int) -> dict[str, Any]:
    table = {
        name: contest.losses(examples, size)
        for name, examples in tqdm(named, leave=False, disable=None)
    }
    cells = np.array([list(row.values()) for row in table.values()])
    rows = {name: row.values() for name, row in table.items()}
    click.echo(f"\nMean log loss, in batches of {size}:\n")
    print_table(
        ["stream", *next(iter(table.values()))],
        [
            *([name, *(f"{x:.3f}" for x in row)] for name, row in rows.items()),
            ["ours over theirs", *(f"{x:.2f}" for x in gmean(cells[:, :1] / cells))],
        ],
    )
    return table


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
