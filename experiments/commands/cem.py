"""The ``cem`` subcommand."""

import itertools
import math
import zlib
from pathlib import Path
from typing import Any

import click
import jax
import numpy as np
from tqdm import tqdm

from experiments.cifar import convergence
from experiments.cifar.convergence import RECORD_EVERY, Solver
from experiments.cifar.dataset import CLASSES, Images, load_cifar10, to_unit_range
from experiments.cifar.resnet import SHIPPED_WEIGHTS, Classifier, load_classifier
from experiments.cifar.training import predict_labels
from experiments.common import options, plots
from experiments.common.devices import map_on_devices, split_cpu_by_core
from experiments.common.files import Checkpoint, InputError, save_report
from experiments.common.tables import print_table

METHODS = ("exp_md", "exp_ftrl", "ada_md", "ada_ftrl")
TASKS = {"PP, λ = ½": ("PP", 0.5), "PN, λ = ½": ("PN", 0.5), "PP, λ = ⅛": ("PP", 0.125)}

# For each access to the network, each task and each method: images by records by 2.
Curves = dict[str, dict[str, dict[str, np.ndarray]]]


@click.command()
@options.cifar
@options.weights
@click.option(
    "--per-class",
    type=options.POSITIVE,
    default=2,
    help="Images a class. The paper has 100.",
)
@click.option(
    "--iterations",
    type=click.IntRange(min=RECORD_EVERY),
    default=400,
    help="Iterations, T. The paper has 2000.",
)
@options.seed
@options.out
def cem(
    data: Path | None,
    weights: Path | None,
    per_class: int,
    iterations: int,
    seed: int,
    out: Path,
) -> None:
    """Compare solvers on pertinent positives (PP) and negatives (PN) of CIFAR-10.

    Run the same command again to resume after an interruption.
    """
    split_cpu_by_core()
    classifier = load_classifier(weights)
    pixels, labels = _choose(classifier, load_cifar10(data, "test"), per_class, seed)
    images = to_unit_range(pixels)
    settings = {
        "per_class": per_class,
        "iterations": iterations,
        "seed": seed,
        "kappa": convergence.KAPPA,
        "images_crc32": zlib.crc32(pixels.tobytes()),
        "weights_crc32": zlib.crc32((weights or SHIPPED_WEIGHTS).read_bytes()),
    }
    batches = {
        task: convergence.problems(kind, images, labels, penalty)
        for task, (kind, penalty) in TASKS.items()
    }
    rounding = {
        f"{task[:2]}, {directions}": convergence.rounding_error(
            classifier, jax.tree.map(lambda a: a[:20], batch), iterations, directions
        )
        for task, batch in itertools.islice(batches.items(), 2)
        for directions in ("rademacher", "sphere")
    }
    curves = _solve(
        classifier, batches, Checkpoint(out / "cem-checkpoint.npz", settings), settings
    )
    _report(out, settings, curves, rounding)


def _choose(classifier: Classifier, test: Images, per_class: int, seed: int) -> Images:
    """Draws correctly classified images of each class."""
    order, chosen = np.random.default_rng(seed).permutation(len(test.labels)), []
    for label, name in enumerate(CLASSES):
        rows = order[test.labels[order] == label][: 2 * per_class + 10]
        rows = (
            rows[predict_labels(classifier, test.pixels[rows]) == label]
            if len(rows)
            else rows
        )
        if len(rows) < per_class:
            raise InputError(
                f"only {len(rows)} images of class {name} were classified correctly; "
                "lower --per-class, or check --data and --weights."
            )
        chosen.extend(rows[:per_class])
    return Images(test.pixels[chosen], test.labels[chosen])


def _solve(
    classifier: Classifier,
    batches: dict[str, convergence.Problem],
    checkpoint: Checkpoint,
    settings: dict[str, Any],
) -> Curves:
    iterations, count = settings["iterations"], len(CLASSES) * settings["per_class"]
    samples = {"white box": None, "b = 1": 1, "b = √T": math.isqrt(iterations)}
    jobs = {}
    for access, b in samples.items():
        for task, method in itertools.product(
            TASKS, METHODS + ("fista",) * (b is None)
        ):
            solver = Solver(classifier, method, b, iterations)
            for start in range(0, count, solver.batch):
                rows = np.arange(start, min(start + solver.batch, count))
                jobs[f"{access}/{task}/{method}/{start}"] = solver, task, rows

    def run(name: str) -> np.ndarray:
        solver, task, rows = jobs[name]
        keys = jax.random.split(jax.random.key(settings["seed"]), count)[rows]
        return solver.run(jax.tree.map(lambda a: a[rows], batches[task]), keys)

    todo = [name for name in jobs if name not in checkpoint.arrays]
    done = map_on_devices(run, todo)
    for name, records in tqdm(done, "cem", len(jobs), initial=len(jobs) - len(todo)):
        checkpoint.update({name: records})

    curves: Curves = {access: {task: {} for task in TASKS} for access in samples}
    for group, names in itertools.groupby(jobs, lambda name: name.split("/")[:3]):
        records = np.concatenate([checkpoint.arrays[name] for name in names])
        curves[group[0]][group[1]][group[2]] = records.astype(float)
    return curves


def _report(
    out: Path, settings: dict[str, Any], curves: Curves, rounding: dict[str, float]
) -> None:
    figure, axes = plots.panels(len(TASKS), len(curves))
    results, rows = {}, []
    for axis, (access, task) in zip(
        axes, itertools.product(curves, TASKS), strict=True
    ):
        cells = []
        for method, records in curves[access][task].items():
            objective, valid = (
                records[..., 0].mean(0),
                int((records[:, -1, 1] < 0).sum()),
            )
            axis.plot(
                RECORD_EVERY * np.arange(len(objective)),
                objective,
                **plots.style(method),
            )
            cells.append(f"{objective[-1]:.2f} ({valid})")
            results[f"{access}/{task}/{method}"] = {
                "mean_objective": objective.round(3).tolist(),
                "final_objective_by_image": records[:, -1, 0].round(3).tolist(),
                "valid": valid,
            }
        # The Euclidean methods start with a leap that would flatten every other curve.
        means = np.array([r[..., 0].mean(0) for r in curves[access][task].values()])
        low, high = means.min(), max(means[0, 0], np.median(means[:, -1]))
        if means.max() > high + 3 * (high - low + 1):
            axis.set_yscale("symlog", linthresh=max(abs(low), 10))
        axis.set(title=f"{task}, {access}", xlabel="iteration", ylabel="mean objective")
        rows.append(
            [f"{task}, {access}", f"{means[0, 0]:.2f}", *cells, ""][: len(METHODS) + 3]
        )
    plots.legend_below(figure)
    plots.save_figure(figure, out / "cem.png")
    save_report(
        out / "cem.json",
        settings | {"record_every": RECORD_EVERY},
        {"curves": results, "float32_relative_error": rounding},
    )
    print_table(["final objective (valid)", "start", *METHODS, "fista"], rows)
    for name, error in rounding.items():
        click.echo(f"Median float32 error of a difference, {name}: {error:.2%}")
    click.echo(f"Wrote {out / 'cem.json'} and {out / 'cem.png'}.")
