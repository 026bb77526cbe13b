"""The ``sparse`` subcommand."""

from pathlib import Path

import click
import numpy as np
from sklearn.model_selection import train_test_split

from experiments.common import options, plots
from experiments.common.files import InputError, save_report
from experiments.common.tables import print_table
from experiments.tabular import problem as logistic
from experiments.tabular.dataset import load_table, standardise

METHODS = ("exp_md", "exp_ftrl", "ada_md", "ada_ftrl", "hu", "exp_fista")


@click.command()
@options.table
@options.l1_fraction
@click.option("--steps", type=options.POSITIVE, default=400, help="Gradients each.")
@click.option(
    "--holdout",
    type=click.FloatRange(0, 0.9),
    default=0.25,
    help="The share of rows kept for the accuracy. 0 fits them all.",
)
@options.seed
@options.out
def sparse(
    data: Path | None,
    l1_fraction: float,
    steps: int,
    holdout: float,
    seed: int,
    out: Path,
) -> None:
    """Fit ℓ1 logistic regression with our optimisers, and with a tuned Adam.

    Features are standardised, and there is no intercept. Our optimisers run at their
    defaults, accelerated, and report their sparse iterate.
    """
    name, features, labels = load_table(data)
    train, test = np.arange(len(labels)), np.arange(0)
    if holdout:
        try:
            train, test = train_test_split(
                train, test_size=holdout, stratify=labels, random_state=seed
            )
        except ValueError as error:
            raise InputError(
                f"{name} has too few rows of a class to hold some out; use --holdout 0."
            ) from error
    features = standardise(features, features[train])
    problem = logistic.Problem.at_fraction(features[train], labels[train], l1_fraction)
    rate = logistic.best_adam_rate(problem, steps)
    solvers = {method: logistic.ours(method) for method in METHODS}
    solvers[f"adam, rate {rate:g}"] = logistic.adam(rate)

    figure, (objective_axis, nonzeros_axis) = plots.panels(2)
    results, gradients = {}, np.arange(1, steps + 1)
    for label, solver in solvers.items():
        weights, seconds = logistic.timed_solve(solver, problem, steps)
        right = (
            np.where(features[test] @ np.asarray(weights) > 0, 1, -1) == labels[test]
        )
        results[label] = {
            "objective": float(problem.objective(weights)),
            "accuracy": float(right.mean()) if holdout else None,
            "nonzeros": int(np.count_nonzero(weights)),
            "seconds": seconds,
        }
        trace = logistic.trace(solver, problem, steps)
        objective_axis.loglog(gradients, trace["objective"], **plots.style(label))
        nonzeros_axis.loglog(gradients, trace["nonzeros"], **plots.style(label))
    objective_axis.set(xlabel="gradients", ylabel="objective", title=name)
    nonzeros_axis.set(xlabel="gradients", ylabel="non-zero weights")
    plots.legend_below(figure)
    plots.save_figure(figure, out / "sparse.png")
    settings = {"data": name, "l1_fraction": l1_fraction, "steps": steps}
    save_report(
        out / "sparse.json", settings | {"holdout": holdout, "seed": seed}, results
    )

    click.echo(
        f"{name}: {len(train)} x {features.shape[1]} to fit, {len(test)} rows held out"
    )
    print_table(
        ["optimiser", "objective", "held-out accuracy", "non-zeros", "seconds"],
        (
            [
                label,
                f"{result['objective']:.7f}",
                f"{result['accuracy']:.1%}" if holdout else "-",
                result["nonzeros"],
                f"{result['seconds']:.3f}",
            ]
            for label, result in results.items()
        ),
    )
    click.echo(f"Wrote {out / 'sparse.json'} and {out / 'sparse.png'}.")
