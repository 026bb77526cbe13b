"""The protocol that the two online experiments share, from trials to figure."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import jax
import numpy as np
from tqdm import tqdm

from experiments.common import options, plots
from experiments.common.devices import map_on_devices, split_cpu_by_core
from experiments.common.files import Checkpoint, save_report
from experiments.common.tables import print_table
from experiments.online.regret import BLOCK, regret_by_block
from experiments.online.streams import Stream

METHODS = ("exp_md", "exp_ftrl", "hu", "ada_md", "ada_ftrl")
ANCESTORS = ("pnorm", "eg_pm")
TUNED = ("ada_md", "ada_ftrl")
RADII = {"½": 0.5, "1": 1.0, "2": 2.0}


def study_options(command: Callable[..., None]) -> Callable[..., None]:
    """Adds the options of `run_study` to a subcommand."""
    for option in (
        options.out,
        options.seed,
        options.quick,
        click.option("--ancestors", is_flag=True, help="Add pnorm and eg_pm."),
        click.option(
            "--trials", type=options.POSITIVE, help="Trials.  [default: 20, or 2]"
        ),
        click.option(
            "--rounds",
            type=options.POSITIVE,
            help=f"Rounds a trial, a multiple of {BLOCK}.  [default: 10000, or 500]",
        ),
    ):
        command = option(command)
    return command


def run_study(
    name: str,
    stream: Stream,
    grid: tuple[float, ...],
    *,
    rounds: int | None,
    trials: int | None,
    ancestors: bool,
    quick: bool,
    seed: int,
    out: Path,
) -> None:
    """Tunes the Euclidean methods on pilot streams, then runs the trials."""
    split_cpu_by_core()
    rounds = rounds or (500 if quick else 10_000)
    trials = trials or (2 if quick else 20)
    if rounds % BLOCK:
        raise click.BadParameter(f"give a multiple of {BLOCK}.", param_hint="--rounds")
    name += "-quick" * quick
    methods = METHODS + ANCESTORS * ancestors
    settings = dataclasses.asdict(stream) | {
        "rounds": rounds,
        "seed": seed,
        "methods": methods,
        "radii": list(RADII.values()),
        "learning_rate_grid": grid,
    }
    checkpoint = Checkpoint(out / f"{name}-checkpoint.npz", settings)

    def run(stage: str, count: int, rates: dict[str, Any]) -> dict[str, np.ndarray]:
        """Returns cumulative regret, as trials by blocks by rates by radii."""
        learners = {
            method: np.stack(np.broadcast_arrays([*RADII.values()], r), -1).reshape(
                -1, 2
            )
            for method, r in rates.items()
        }

        def trial(index: int) -> dict[str, jax.Array]:
            key = jax.random.fold_in(
                jax.random.key(seed), 2 * index + (stage == "pilot")
            )
            return regret_by_block(stream, rounds, key, learners)

        todo = [
            i for i in range(count) if f"{stage}/{i}/ada_md" not in checkpoint.arrays
        ]
        done = map_on_devices(trial, todo)
        for index, regret in tqdm(done, stage, count, initial=count - len(todo)):
            checkpoint.update({f"{stage}/{index}/{m}": r for m, r in regret.items()})
        return {
            method: np.array(
                [checkpoint.arrays[f"{stage}/{i}/{method}"] for i in range(count)],
                float,
            )
            .cumsum(1)
            .reshape(count, rounds // BLOCK, -1, len(RADII))
            for method in rates
        }

    pilots = run("pilot", 2, dict.fromkeys(TUNED, np.array(grid)[:, None]))
    best = {m: np.take(grid, r[:, -1].mean(0).argmin(0)) for m, r in pilots.items()}
    untuned = np.ones(len(RADII))
    regret = run(
        "trial",
        trials,
        {m: [untuned, best[m]] if m in best else [untuned] for m in methods},
    )
    curves = {m: regret[m][:, :, 0] for m in methods}
    curves |= {f"{m}, tuned": regret[m][:, :, 1] for m in TUNED}
    _report(out / name, settings | {"trials": trials}, curves, best)


def _report(
    stem: Path,
    settings: dict[str, Any],
    curves: dict[str, np.ndarray],
    best_rates: dict[str, np.ndarray],
) -> None:
    rounds = np.arange(BLOCK, settings["rounds"] + 1, BLOCK)
    figure, axes = plots.panels(len(RADII))
    for label, curve in curves.items():
        for axis, mean, std in zip(axes, curve.mean(0).T, curve.std(0).T, strict=True):
            (line,) = axis.plot(rounds, mean, **plots.style(label))
            band = {"color": line.get_color(), "alpha": 0.15, "linewidth": 0}
            axis.fill_between(rounds, mean - std, mean + std, **band)
    for axis, radius in zip(axes, RADII, strict=True):
        axis.set(title=f"D = {radius} × the target's norm", xlabel="round")
    axes[0].set_ylabel("regret: mean ± one standard deviation")
    plots.legend_below(figure)
    plots.save_figure(figure, stem.with_suffix(".png"))

    results = {
        "tuned_learning_rates": {m: rates.tolist() for m, rates in best_rates.items()},
        "rounds": rounds.tolist(),
        "regret": {
            label: {
                "mean": curve.mean(0).T.round(1).tolist(),
                "std": curve.std(0).T.round(1).tolist(),
                "final_by_trial": curve[:, -1].T.round(1).tolist(),
            }
            for label, curve in curves.items()
        },
    }
    save_report(stem.with_suffix(".json"), settings, results)
    print_table(
        ["final regret", *(f"D = {radius}" for radius in RADII)],
        (
            [label, *(f"{r.mean():.0f} ± {r.std():.0f}" for r in curve[:, -1].T)]
            for label, curve in curves.items()
        ),
    )
    click.echo(f"Tuned learning rates: {results['tuned_learning_rates']}")
    click.echo(f"Wrote {stem}.json and {stem}.png.")
