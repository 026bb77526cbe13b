"""The ``counterfactual`` subcommand."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click
import jax
import numpy as np
import pandas as pd

from experiments.common import options
from experiments.common.files import InputError, save_report
from experiments.tabular.account import classes_of, print_account
from experiments.tabular.classifiers import (
    check_classes,
    fit_with_restraint,
    free_texts,
)
from experiments.tabular.frames import read_table
from expgrad_jax import explain


def _columns(name: str, what: str) -> Any:
    return click.option(
        name,
        metavar="COLUMN",
        multiple=True,
        help=f"A column that {what}. May be repeated.",
    )


@click.command()
@click.argument("file", type=click.Path(path_type=Path))
@click.option("--label", metavar="COLUMN", required=True, help="The column to predict.")
@click.option(
    "--rows", type=options.POSITIVE, default=10, help="First rows to explain."
)
@click.option(
    "--target", metavar="CLASS", help="The class to reach. By default any other."
)
@_columns("--frozen", "stays")
@_columns("--increasing", "may only rise")
@_columns("--decreasing", "may only fall")
@options.drop
@options.seed
@options.out
def counterfactual(
    file: Path,
    label: str,
    rows: int,
    target: str | None,
    drop: tuple[str, ...],
    seed: int,
    out: Path,
    **constraints: Any,
) -> None:
    """Fit boosted trees to a CSV table, and say what would alter their answers.

    FILE is read as by `sparse`. Rows count from 1, among those that have a label. The
    model that explains a row has not learnt from it.
    """
    table = read_table(file, label, drop)
    check_classes(table.labels)
    ignored = free_texts(table.features)
    table.notes.extend(f"Left out {name}, which is free text." for name in ignored)
    table = table._replace(features=table.features.drop(columns=ignored))
    print_account(file.name, table, classes_of(table.labels))
    frame, labels = table.features, table.labels.astype(str)
    limits = {
        key: [name for name in names if name not in (*ignored, *table.identifiers)]
        for key, names in constraints.items()
    }
    limits["frozen"] += [name for name in table.dates if name in frame]

    answers: dict[int, dict[str, Any]] = {}
    accuracies = []
    for explained, held_out in _splits(len(frame), rows, seed):
        seen = frame.drop(index=held_out), labels.drop(index=held_out)
        model = fit_with_restraint(*seen, seed)
        unseen = frame.loc[held_out], labels.loc[held_out]
        usual = np.mean(unseen[1] == seen[1].mode()[0])
        accuracies.append([model.score(*unseen), model.score(*seen), usual])
        options = {"data": frame, "target": target, "key": jax.random.key(seed)}
        found = _explain(model, frame.loc[explained], **options, **limits)
        answers |= dict(zip(explained, found, strict=True))

    right, fitted, guessed = np.mean(accuracies, axis=0)
    click.echo(
        f"Boosted trees have an accuracy of {right:.1%} on held-out rows, and "
        f"{fitted:.1%} on those that they learnt from.\nAlways guessing the most "
        f"common class has {guessed:.1%}."
    )
    if right <= guessed:
        click.echo("So they have learnt little, and these answers say little.")
    click.echo(
        f"\nFor each held-out row: the {labels.name} that they predict, and the least "
        "change that alters it."
    )
    ordered = [answers[row] for row in sorted(answers)]
    for row, answer in enumerate(ordered, 1):
        click.echo(f"row {row}: {labels.name} {_sentence(answer, target)}")
    settings = {"data": file.name, "label": label, "target": target, "seed": seed}
    save_report(out / "counterfactual.json", settings | constraints, ordered)
    click.echo(f"Wrote {out / 'counterfactual.json'}.")


def _splits(count: int, wanted: int, seed: int) -> Iterator[tuple[Any, Any]]:
    """Yields first rows to explain, and a quarter of the table that includes them."""
    wanted, quarter = min(wanted, count), max(count // 4, 1)
    parts = math.ceil(wanted / quarter)
    order = np.random.default_rng(seed).permutation(count)
    for part in range(parts):
        explained = np.arange(part, wanted, parts)
        others = order[~np.isin(order, explained)]
        yield explained, np.append(explained, others)[:quarter]


def _explain(model: Any, rows: pd.DataFrame, **options: Any) -> list[dict[str, Any]]:
    """The probabilities are of the new class, or of the old where there is none."""
    try:
        result = explain.counterfactual(model, rows, **options)
    except ValueError as error:
        raise InputError(str(error)) from error
    place = np.arange(len(rows)), np.searchsorted(model.classes_, result.new_label)
    before, after = (model.predict_proba(x)[place] for x in (rows, result.input))
    return [
        {
            "label": result.label[k],
            "new_label": result.new_label[k],
            "changes": result.changes[k],
            "found": bool(result.found[k]),
            "minimal": bool(result.minimal[k]),
            "probability": float(before[k]),
            "new_probability": float(after[k]),
        }
        for k in range(len(rows))
    ]


def _sentence(answer: dict[str, Any], target: str | None) -> str:
    old, new = answer["label"], answer["new_label"]
    if not answer["found"]:
        why = "already" if old == target else "and no change was found"
        return f"{old}, {why} (probability {answer['probability']:.0%})"
    changes = answer["changes"].items()
    steps = "; ".join(f"{name} {_show(a)} → {_show(b)}" for name, (a, b) in changes)
    return (
        f"{old} → {new} with {steps}\n    The probability of {new} goes from "
        f"{answer['probability']:.1%} to {answer['new_probability']:.1%}."
    )


def _show(value: Any) -> str:
    if value is None:
        return "(empty)"
    return f"{value:.10g}" if isinstance(value, float) else str(value)
