"""What ``sparse --label`` does: chooses columns of a user's table, and shows them."""

from pathlib import Path
from typing import Any

import click
import jax
import numpy as np
import pandas as pd

import expgrad_jax as eg
from experiments.common import plots
from experiments.common.files import InputError, save_report
from experiments.common.tables import print_table
from experiments.tabular import regression
from experiments.tabular.account import classes_of, print_account
from experiments.tabular.dataset import hold_out, standardise
from experiments.tabular.frames import read_table
from expgrad_jax.learner.reader._kinds import FEW_VALUES

PATH_POINTS, NAMED_LINES = 25, 10


def select_columns(data: Path, settings: dict[str, Any], out: Path) -> None:
    """Fits at one ``l1``, and along a path that passes it."""
    table = read_table(data, settings["label"], settings["drop"])
    labels = table.labels
    names, features, targets, classes = regression.encode(table.features, labels)
    print_account(data.name, table, classes_of(labels) if classes else _amount(labels))
    strata = targets if classes else None
    train, test = hold_out(
        data.name, len(targets), strata, settings["holdout"], settings["seed"]
    )
    x, y = standardise(features, features[train]), targets[train]
    if not (largest := regression.largest_l1(x[train], y)):
        raise InputError("No column varies with the label; try --holdout 0.")
    l1 = settings["l1_fraction"] * largest
    penalties = np.geomspace(largest, l1 / 5, PATH_POINTS)
    with jax.enable_x64(True):
        problem = x[train], y, bool(classes)
        result = jax.device_get(regression.fit(*problem, l1, settings["steps"]))
        path, start = [], None
        for penalty in penalties:
            start = regression.fit(*problem, penalty, settings["steps"], start).params
            path.append(np.asarray(start["weights"]))

    weights, spread = result.params["weights"], features[train].std(0)
    chosen = np.argsort(-np.abs(weights))[: np.count_nonzero(weights)]
    raw = np.divide(weights, spread, out=np.zeros_like(weights), where=spread > 0)
    report = {
        "classes": classes,
        "l1": l1,
        "objective": float(result.value),
        "converged": bool(result.converged),
        "intercept": float(result.params["intercept"] - features[train].mean(0) @ raw),
        "weights": {names[k]: raw[k] for k in chosen},
    }
    scores = x[test] @ weights + result.params["intercept"]
    report |= _held_out(scores, targets[test], bool(classes))
    _plot(result, l1, penalties, np.array(path), names, chosen, out / "sparse.png")
    save_report(out / "sparse.json", {"data": data.name} | settings, report)

    goal = f"log odds of {labels.name} = {classes[1]}" if classes else labels.name
    click.echo(f"{data.name}: {len(chosen)} of {len(names)} columns predict {goal}")
    print_table(
        ["column", "weight", "per standard deviation"],
        [[names[k], f"{raw[k]:.4g}", f"{weights[k]:.4g}"] for k in chosen]
        + [["(intercept)", f"{report['intercept']:.4g}", ""]],
    )
    for measure in report.keys() & {"accuracy", "R²"}:
        click.echo(f"On {len(test)} held-out rows, {measure} is {report[measure]:.3f}.")
    if not result.converged:
        click.echo("The fit has NOT converged; raise --steps.")
    click.echo(f"Wrote {out / 'sparse.json'} and {out / 'sparse.png'}.")


def _amount(labels: pd.Series) -> str:
    """Describes a label that is taken for a number."""
    text = f"taken for a number from {labels.min():g} to {labels.max():g}: a regression"
    if labels.nunique() > FEW_VALUES:
        return text
    return f"{text}. If its {labels.nunique()} values are classes, keep two of them"


def _held_out(scores: np.ndarray, y: np.ndarray, logistic: bool) -> dict[str, float]:
    if len(y) and logistic:
        return {"accuracy": float(np.mean((scores > 0) == y))}
    if len(y) and y.var():
        return {"R²": float(1 - np.mean((scores - y) ** 2) / y.var())}
    return {}


def _plot(
    result: eg.MinimizeResult,
    l1: float,
    penalties: np.ndarray,
    path: np.ndarray,
    names: list[str],
    chosen: np.ndarray,
    file: Path,
) -> None:
    figure, (by_step, by_l1) = plots.panels(2)
    gaps = result.history[: result.steps] / result.value - 1
    by_step.semilogy(np.arange(1, len(gaps) + 1), np.maximum(gaps, 1e-16), "o-")
    by_step.set(xlabel="step", ylabel="relative gap to the last step")
    by_l1.semilogx(penalties, path, color="0.8", lw=0.7)
    for k in chosen[:NAMED_LINES]:
        # Matplotlib reads $ as mathematics, and hides a label that starts with _.
        short = names[k] if len(names[k]) <= 32 else f"{names[k][:16]}…{names[k][-15:]}"
        name = " " + short.replace("$", r"\$")
        by_l1.semilogx(penalties, path[:, k], label=name)
    by_l1.axvline(l1, color="k", ls=":", label="the chosen l1")
    by_l1.set(xlabel="l1", ylabel="weight per standard deviation")
    by_l1.invert_xaxis()
    plots.legend_below(figure)
    plots.save_figure(figure, file)
