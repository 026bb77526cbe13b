"""The ``regularisers`` subcommand."""

from pathlib import Path

import click
import numpy as np

import expgrad_jax as eg
from experiments.common import options, plots


@click.command()
@options.out
def regularisers(out: Path) -> None:
    """Draw the paper's Figure 1: the potentials and mirror maps at β = 1."""
    figure, (potentials, maps) = plots.panels(2)
    colours = [plots.COLOURS[name] for name in ("exp_md", "hu", "eg_pm", "ada_md")]
    for axis in (potentials, maps):
        axis.set_prop_cycle(color=colours)

    x = np.linspace(-4, 4, 401)
    potentials.plot(x, eg.kernels.entropy(x), label="generalised entropy")
    hyperbolic = x * np.arcsinh(x) - np.hypot(x, 1) + 1
    potentials.plot(x, hyperbolic, label="hyperbolic entropy")
    potentials.plot(x, np.abs(x), label="|x|")
    potentials.plot(x, x**2 / 2, label="x²/2")
    potentials.set(title="Potentials", xlabel="x")

    z = np.linspace(-2.5, 2.5, 401)
    maps.plot(z, eg.kernels.inverse_mirror_map(z), label="exp_md, exp_ftrl")
    maps.plot(z, np.sinh(z), label="hu")
    maps.plot(z, np.exp(z), label="exponentiated gradient")
    maps.plot(z, z, label="gradient descent")
    maps.set(title="Maps from the dual", xlabel="z", ylabel="x")

    for axis in (potentials, maps):
        axis.legend(frameon=False, fontsize="small")
    plots.save_figure(figure, out / "regularisers.png")
    click.echo(f"Wrote {out / 'regularisers.png'}.")
