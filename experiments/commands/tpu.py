"""The ``tpu`` subcommand."""

from pathlib import Path

import click
import jax

from experiments.common import options
from experiments.common.files import save_report
from experiments.common.tables import print_table
from experiments.speed.tpu import estimates, mesh_of


@click.command()
@click.option(
    "--chips", type=click.IntRange(1, 4), default=1, help="Split the rows over these."
)
@options.out
def tpu(chips: int, out: Path) -> None:
    """Compile every optimiser for a TPU v5e, and print the compiler's estimates.

    It needs libtpu, but no chip. Nothing is run, and a loop's body counts once.
    """
    if chips == 3:
        raise click.BadParameter("give 1, 2 or 4.", param_hint="--chips")
    jax.config.update("jax_platforms", "cpu")
    rows = []
    for row in estimates(mesh_of(chips)):
        rows.append(row)
        click.echo(f"\r{len(rows)} compiled", nl=False, err=True)
    click.echo(err=True)
    path = out / f"tpu-{chips}.json"
    save_report(path, {"chips": chips, "jax": jax.__version__}, rows)
    print_table(
        ["program", "cycles", "over Adam's", "scratch, MB", "in copies of the weights"],
        (
            [
                row["program"],
                f"{row['cycles']:,}",
                f"{row['over_adam']:.2f}" if "over_adam" in row else "",
                f"{row['scratch_bytes'] / 1e6:.0f}",
                f"{row['copies']:.1f}" if "copies" in row else "",
            ]
            for row in rows
        ),
    )
    click.echo(f"Wrote {path}.")
