"""The ``sparse`` subcommand."""

from pathlib import Path

import click
import numpy as np

from experiments.common import options, plots
from experiments.common.files import InputError, save_report
from experiments.common.tables import print_table
from experiments.tabular import problem as logistic
from experiments.tabular.dataset import hold_out, load_table, standardise
from experiments.tabular.selection import select_columns

METHODS = ("exp_md", "exp_ftrl", "ada_md", "ada_ftrl", "hu", "exp_fista")


@click.command()
@options.table
@options.label
@options.drop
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
    label: str | None,
    drop: tuple[str, ...],
    l1_fraction: float,
    steps: int,
    holdout: float,
    seed: int,
    out: Path,
) -> None:
    """Choose the columns of a CSV table that predict --label, or race on other data.

    With --label it fits a lasso, or ℓ1 logistic regression for two classes, with an
    intercept. A text column may have up to 100 different values.

    Without, it fits ℓ1 logistic regression with our optimisers and a tuned Adam, and
    no intercept. Ours run at their defaults, accelerated, and give the sparse iterate.

    Either way, the features are standardised.
    """
    settings = {"l1_fraction": l1_fraction, "steps": steps}
    settings |= {"holdout": holdout, "seed": seed}
    if data and label is not None:
        select_columns(data, {"label": label, "drop": drop} | settings, out)
        return
    if drop or label is not None:
        raise InputError("--label needs a CSV table in --data, and --drop needs both.")
    name, features, labels = load_table(data)
    train, test = hold_out(name, len(labels), labels, holdout, seed)
    features = standardise(features, features[train])
    problem = logistic.Problem.at_fraction(features[train], labels[train], l1_fraction)
    rate = logistic.best_adam_rate(problem, steps)
    solvers = {method: logistic.ours(method) for method in METHODS}
    solvers[f"adam, rate {rate:g}"] = logistic.adam(rate)

    figure, (objective_axis, nonzeros_axis) = plots.panels(2)
    results, gradients = {}, np.arange(1, steps + 1)
    for method, solver in solvers.items():
        weights, seconds = logistic.timed_solve(solver, problem, steps)
        right = (
            np.where(features[test] @ np.asarray(weights) > 0, 1, -1) == labels[test]
        )
        results[method] = {
            "objective": float(problem.objective(weights)),
            "accuracy": float(right.mean()) if holdout else None,
            "nonzeros": int(np.count_nonzero(weights)),
            "seconds": seconds,
        }
        trace = logistic.trace(solver, problem, steps)
        objective_axis.loglog(gradients, trace["objective"], **plots.style(method))
        nonzeros_axis.loglog(gradients, trace["nonzeros"], **plots.style(method))
    objective_axis.set(xlabel="gradients", ylabel="objective", title=name)
    nonzeros_axis.set(xlabel="gradients", ylabel="non-zero weights")
    plots.legend_below(figure)
    plots.save_figure(figure, out / "sparse.png")
    save_report(out / "sparse.json", {"data": name} | settings, results)

    click.echo(
        f"{name}: {len(train)} x {features.shape[1]} to fit, {len(test)} rows held out"
    )
    print_table(
        ["optimiser", "objective", "held-out accuracy", "non-zeros", "seconds"],
        (
            [
                method,
                f"{result['objective']:.7f}",
                f"{result['accuracy']:.1%}" if holdout else "-",
                result["nonzeros"],
                f"{result['seconds']:.3f}",
            ]
            for method, result in results.items()
        ),
    )
    click.echo(f"Wrote {out / 'sparse.json'} and {out / 'sparse.png'}.")
