"""The ``shrink`` subcommand."""

import functools
import importlib
import importlib.util
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import click
import jax
import numpy as np
from tqdm import tqdm

from experiments.common import bert, devices, options, plots
from experiments.common.files import Checkpoint, save_report
from experiments.common.tables import print_table
from experiments.shrinking import minilm, resnet
from experiments.shrinking.job import Job, Network
from experiments.shrinking.ours import Method, with_sparsify
from experiments.speed.timing import median_seconds

RATES = (3e-4, 1e-3, 3e-3)
STEPS = {"minilm": 240, "resnet20": 1000}
DENSE = "pretrained"
MARKERS = {DENSE: "s", "Torch-Pruning, default": "^"}
# A method's name, a learning rate and a seed.
Run = tuple[str, float, int]


@click.command()
@click.option(
    "--network",
    "networks",
    type=click.Choice(list(STEPS)),
    multiple=True,
    default=list(STEPS),
    help="What to shrink. May be repeated.",
)
@click.option(
    "--model",
    default=bert.NAME,
    help="The sentence encoder on Hugging Face, or a folder with its files.",
)
@click.option(
    "--sentences",
    type=click.Path(path_type=Path),
    help="A UTF-8 file with a sentence on each line. Of cells between tabs, the "
    "longest counts. By default the sentences of Python's built-in help.",
)
@options.cifar
@click.option(
    "--steps",
    type=click.IntRange(20),
    help="Updates a run. By default 240 for MiniLM, and 1000 for the ResNet20.",
)
@click.option("--seeds", type=options.POSITIVE, default=3, help="Runs to average.")
@options.out
def shrink(
    networks: tuple[str, ...],
    model: str,
    sentences: Path | None,
    data: Path | None,
    steps: int | None,
    seeds: int,
    out: Path,
) -> None:
    """Cut neurons, heads and channels out of pretrained networks, and time the result.

    Torch-Pruning gets the same budget, batches and learning rates, if you have run
    `pip install torch torch-pruning`. Each method's rate is chosen on validation
    examples. Run the same command again to resume after an interruption.
    """
    devices.split_cpu_by_core()
    for name in networks:
        job = (
            minilm.minilm(model, sentences)
            if name == "minilm"
            else resnet.resnet20(data)
        )
        settings = {"steps": steps or STEPS[name], "data": job.checksum}
        stem = out / f"shrink-{name}"
        checkpoint = Checkpoint(out / f"{stem.name}-checkpoint.npz", settings)
        chosen = _train(job, _methods(job, settings["steps"]), seeds, checkpoint)
        results = _results(job, chosen, checkpoint)
        save_report(stem.with_suffix(".json"), settings | {"seeds": seeds}, results)
        _show(job, results, stem.with_suffix(".png"))
        click.echo(f"Wrote {stem}.json and {stem}.png.")


def _methods(job: Job, steps: int) -> dict[str, Method]:
    methods = {"sparsify": with_sparsify(job, steps)}
    if not importlib.util.find_spec("torch_pruning"):
        click.echo("For the peer, run: pip install torch torch-pruning", err=True)
        return methods
    peer = importlib.import_module("experiments.shrinking.peer")
    for name, setting in ("default", peer.DEFAULT), ("tuned", peer.BY_LOSS[job.name]):
        methods[f"Torch-Pruning, {name}"] = peer.with_torch_pruning(job, steps, setting)
    return methods


def _train(
    job: Job, methods: dict[str, Method], seeds: int, checkpoint: Checkpoint
) -> dict[str, list[Run]]:
    """Tries every rate with the first seed, and returns the runs at the best rate."""

    def outcome(run: Run) -> np.ndarray:
        """The two scores, and then the lengths of all the axes of the small network."""
        small = methods[run[0]](*run[1:])
        return np.concatenate(
            [job.scores(small), *map(np.shape, jax.tree.leaves(small))]
        )

    def complete(runs: Iterable[Run]) -> None:
        left = [run for run in runs if str(run) not in checkpoint.arrays]
        done = devices.map_on_devices(outcome, left)
        for run, numbers in tqdm(done, job.name, len(left), unit="run"):
            checkpoint.update({str(run): numbers})

    complete((name, rate, 0) for name in methods for rate in RATES)
    chosen = {}
    for name in methods:
        scores = {rate: checkpoint.arrays[str((name, rate, 0))][0] for rate in RATES}
        rate = job.best(RATES, key=scores.get)
        chosen[name] = [(name, rate, seed) for seed in range(seeds)]
    complete(run for runs in chosen.values() for run in runs)
    return chosen


def _results(
    job: Job, chosen: dict[str, list[Run]], checkpoint: Checkpoint
) -> dict[str, list[dict[str, Any]]]:
    """Times networks of each run's shapes, all in JAX and in turns."""
    runs = [run for own in chosen.values() for run in own]
    outcomes = [checkpoint.arrays[str(run)] for run in runs]
    networks = [job.network, *(_cropped(job.network, x[2:]) for x in outcomes)]
    scores = [job.scores(job.network)[1], *(x[1] for x in outcomes)]
    batch = jax.device_put(job.test[0])
    calls = {
        str(k): functools.partial(job.quality, jax.device_put(network), batch)
        for k, network in enumerate(networks)
    }
    seconds = median_seconds(calls, rounds=15, warm_up=2).values()
    results: dict[str, list[dict[str, Any]]] = {}
    rows = zip([(DENSE, None, None), *runs], networks, scores, seconds, strict=True)
    for (name, rate, _), network, score, time in rows:
        results.setdefault(name, []).append(
            {
                "rate": rate,
                "quality": float(score),
                "parameters": sum(map(np.size, jax.tree.leaves(network["params"]))),
                "ms": 1000 * time / len(batch[0]),
            }
        )
    return results


def _cropped(network: Network, lengths: np.ndarray) -> Network:
    ends = iter(lengths.astype(int))
    return jax.tree.map(lambda x: x[tuple(slice(next(ends)) for _ in x.shape)], network)


def _show(job: Job, results: dict[str, list[dict[str, Any]]], path: Path) -> None:
    def column(name: str, key: str) -> np.ndarray:
        return np.array([run[key] for run in results[name]])

    figure, (axis,) = plots.panels(1)
    for name in results:
        style = plots.style(name) | {"ls": "", "marker": MARKERS.get(name, "o")}
        axis.plot(column(name, "ms"), column(name, "quality"), alpha=0.8, **style)
    axis.set(
        xlabel="inference time (ms per example)", ylabel=job.measure, title=job.name
    )
    axis.set_xlim(left=0)
    plots.legend_below(figure)
    plots.save_figure(figure, path)
    print_table(
        [job.name, "rate", job.measure, "range", "parameters", "ms", "speed-up"],
        (
            [
                name,
                f"{runs[0]['rate'] or ''}",
                f"{column(name, 'quality').mean():z.4f}",
                f"{np.ptp(column(name, 'quality')):.4f}",
                f"{column(name, 'parameters').mean():,.0f}",
                f"{column(name, 'ms').mean():.2f}",
                f"{column(DENSE, 'ms').mean() / column(name, 'ms').mean():.2f}",
            ]
            for name, runs in results.items()
        ),
    )
