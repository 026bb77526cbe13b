"""The subcommand ``demo``."""

from pathlib import Path

import click

from expgrad_jax.learner.reader._output import Content, Output

TITLE = "expgrad demo"


def _is_ours(path: Path) -> bool:
    with path.open("rb") as file:
        return b"tEXtTitle\0" + TITLE.encode() in file.read(300)


@click.command()
@click.option(
    "--out",
    type=click.Path(path_type=Path),
    default="expgrad-demo.png",
    help="The PNG file to draw the optimisers' progress in.",
)
def demo(out: Path) -> None:
    """Learn a sparse model of handwritten digits with four Optax chains."""
    from expgrad_jax import demo as program  # The other subcommands start sooner.

    with Output(out, Content("a plot of `expgrad demo`", _is_ours)) as output:
        figure = program.run()
        with output.replacing() as partial:
            figure.savefig(partial, format="png", metadata={"Title": TITLE})
    click.echo(f"Wrote the plot {out}. The program is {program.__file__}.")
