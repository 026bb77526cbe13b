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

from experiments.cifar import authors, convergence, report, verdicts
from experiments.cifar.convergence import RECORD_EVERY, AnyProblem, Solver
from experiments.cifar.dataset import CLASSES, Images, load_cifar10, to_unit_range
from experiments.cifar.resnet import (
    SHIPPED_WEIGHTS,
    Classifier,
    load_classifier,
    load_model,
)
from experiments.cifar.training import predict_labels
from experiments.common import options
from experiments.common.devices import map_on_devices, split_cpu_by_core
from experiments.common.files import (
    Checkpoint,
    InputError,
    load_report,
    reading,
    save_report,
)

METHODS = ("exp_md", "exp_ftrl", "ada_md", "ada_ftrl")
TASKS = {"PP, λ = ½": ("PP", 0.5), "PN, λ = ½": ("PN", 0.5), "PP, λ = ⅛": ("PP", 0.125)}
PAPERS_PENALTY = 0.5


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
@click.option(
    "--setup",
    type=click.Choice(["paper", "authors"]),
    default="paper",
    help="The problem as the paper prints it, or as the authors' code poses it: in "
    "normalised coordinates, and in the white box with batch norm in training mode.",
)
@click.option(
    "--access",
    type=click.Choice(["both", "white", "black"]),
    default="both",
    help="Run the white box, the black box, or both.",
)
@click.option(
    "--report",
    "saved",
    type=click.Path(path_type=Path),
    help="Print the tables and intervals of this saved report, and solve nothing.",
)
def cem(
    data: Path | None,
    weights: Path | None,
    per_class: int,
    iterations: int,
    seed: int,
    out: Path,
    setup: str = "paper",
    access: str = "both",
    saved: Path | None = None,
) -> None:
    """Compare solvers on pertinent positives (PP) and negatives (PN) of CIFAR-10.

    Run the same command again to resume after an interruption.
    """
    if saved is not None:
        with reading(saved, "a report of this command"):
            stored, results = load_report(saved)
            report.print_tables(results["curves"], relative="setup" in stored)
        return
    split_cpu_by_core()
    classifier = load_classifier(weights)
    pixels, labels = _choose(classifier, load_cifar10(data, "test"), per_class, seed)
    images = to_unit_range(pixels)
    settings: dict[str, Any] = {
        "per_class": per_class,
        "iterations": iterations,
        "seed": seed,
        "kappa": convergence.KAPPA,
        "images_crc32": zlib.crc32(pixels.tobytes()),
        "weights_crc32": zlib.crc32((weights or SHIPPED_WEIGHTS).read_bytes()),
    }
    batches: dict[str, AnyProblem]
    if setup == "authors":
        settings["setup"] = setup
        model = load_model(weights)
        classifier = authors.classifier(model, training=False)
        white_box = authors.classifier(model, training=True)
        batches = {
            task: authors.problems(kind, images, labels, penalty)
            for task, (kind, penalty) in TASKS.items()
            if penalty == PAPERS_PENALTY
        }
    else:
        white_box = classifier
        batches = {
            task: convergence.problems(kind, images, labels, penalty)
            for task, (kind, penalty) in TASKS.items()
        }

    stem = "cem" + "-authors" * (setup == "authors") + f"-{access}" * (access != "both")
    checkpoint = Checkpoint(out / f"{stem}-checkpoint.npz", settings)
    solvers = _solvers(white_box, classifier, access, iterations)
    curves = _solve(solvers, batches, checkpoint, seed)
    rounding = {} if access == "white" else _rounding(classifier, batches, iterations)
    intervals = {k: v._asdict() for k, v in verdicts.comparisons(curves).items()}
    save_report(
        out / f"{stem}.json",
        settings | {"record_every": RECORD_EVERY},
        {"curves": curves, "intervals": intervals, "float32_relative_error": rounding},
    )
    report.plot(curves, out / f"{stem}.png", relative=setup == "authors")
    report.print_tables(curves, relative=setup == "authors")
    for name, error in rounding.items():
        click.echo(f"Median float32 error of a difference, {name}: {error:.2%}")
    click.echo(f"Wrote {out / stem}.json and {out / stem}.png.")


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


def _solvers(
    white_box: Classifier, classifier: Classifier, access: str, iterations: int
) -> dict[str, list[Solver]]:
    """The solvers for each kind of access to the network."""
    solvers = {}
    if access != "black":
        referee = None if white_box is classifier else classifier
        solvers["white box"] = [
            Solver(white_box, method, None, iterations, referee)
            for method in (*METHODS, "fista")
        ]
    if access != "white":
        for name, b in {"b = 1": 1, "b = √T": math.isqrt(iterations)}.items():
            solvers[name] = [Solver(classifier, m, b, iterations) for m in METHODS]
    return solvers


def _solve(
    solvers: dict[str, list[Solver]],
    batches: dict[str, AnyProblem],
    checkpoint: Checkpoint,
    seed: int,
) -> dict[str, Any]:
    """Returns a summary for each access, task and method."""
    count = len(next(iter(batches.values())).label)
    jobs = {}
    for access, task in itertools.product(solvers, batches):
        for solver in solvers[access]:
            for start in range(0, count, solver.batch):
                rows = np.arange(start, min(start + solver.batch, count))
                jobs[f"{access}/{task}/{solver.method}/{start}"] = solver, task, rows

    def run(name: str) -> np.ndarray:
        solver, task, rows = jobs[name]
        keys = jax.random.split(jax.random.key(seed), count)[rows]
        return solver.run(jax.tree.map(lambda a: a[rows], batches[task]), keys)

    todo = [name for name in jobs if name not in checkpoint.arrays]
    done = map_on_devices(run, todo)
    for name, records in tqdm(done, "cem", len(jobs), initial=len(jobs) - len(todo)):
        checkpoint.update({name: records})
    return {
        curve: report.summary(np.concatenate([checkpoint.arrays[n] for n in names]))
        for curve, names in itertools.groupby(jobs, lambda n: n.rpartition("/")[0])
    }


def _rounding(
    classifier: Classifier, batches: dict[str, AnyProblem], iterations: int
) -> dict[str, float]:
    return {
        f"{task[:2]}, {directions}": convergence.rounding_error(
            classifier, jax.tree.map(lambda a: a[:20], batch), iterations, directions
        )
        for task, batch in itertools.islice(batches.items(), 2)
        for directions in ("rademacher", "sphere")
    }
