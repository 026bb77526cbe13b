"""The ``tables`` subcommand."""

from pathlib import Path

import click
import pandas as pd
from scipy.stats import gmean
from tqdm import tqdm

from experiments.common import options
from experiments.common.files import save_report
from experiments.common.tables import print_table
from experiments.comparison import tables as ordinary


@click.command()
@click.option(
    "--data",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help=f"A folder under which to look for CSV files of {', '.join(ordinary.FILES)}.",
)
@click.option(
    "--order",
    type=click.Choice(ordinary.ORDERS),
    default="random",
    help="Leave the rows in a random order, or sort them by the label or by a column.",
)
@options.seed
@options.out
def tables(data: Path | None, order: str, seed: int, out: Path) -> None:
    """Set the learner's defaults beside LogisticRegression and Ridge.

    It prints our loss on a held-out quarter of each table, over scikit-learn's. With no
    --data it uses the four tables that ship with scikit-learn.
    """
    results = {}
    for name, split in tqdm([*ordinary.splits(data, seed)], leave=False, disable=None):
        split = ordinary.ordered(split, order)
        results[name] = {
            "rows": len(split.train),
            "scikit-learn": ordinary.of_scikit_learn(split),
            "fit": ordinary.of_fit(split),
            "command": ordinary.of_command(split),
        }
    frame = pd.DataFrame(results).T
    ratios = frame[["fit", "command"]].div(frame["scikit-learn"], axis=0)
    rows = [
        [name, f"{results[name]['rows']:,}", *(f"{x:.2f}" for x in row)]
        for name, row in ratios.iterrows()
    ]
    rows.append(["geometric mean", "", *(f"{x:.3f}" for x in gmean(ratios))])
    print_table(["table", "rows", *ratios], rows)
    path = out / f"tables-{order}.json"
    save_report(path, {"order": order, "seed": seed}, results)
    click.echo(f"Wrote {path}.")
