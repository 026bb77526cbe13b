"""The ``counterfactual`` subcommand."""

from pathlib import Path
from typing import Any

import click
import jax

from experiments.common import options
from experiments.common.files import InputError, save_report
from experiments.tabular.classifiers import fit_classifier
from experiments.tabular.frames import read_frame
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

    FILE is read as by `sparse`. Rows count from 1, among those that have a label.
    """
    frame, labels, notes = read_frame(file, label, drop)
    for note in notes:
        click.echo(note, err=True)
    model = fit_classifier("boosted", frame, labels.astype(str), seed)
    try:
        result = explain.counterfactual(
            model.predict_proba,
            frame[:rows],
            data=frame,
            target=target,
            key=jax.random.key(seed),
            **constraints,
        )
    except ValueError as error:
        raise InputError(str(error)) from error

    answers = []
    for row, changes in enumerate(result.changes):
        old, new = model.classes_[[result.label[row], result.new_label[row]]]
        steps = [f"{name} {_show(a)} → {_show(b)}" for name, (a, b) in changes.items()]
        if result.found[row]:
            text = f"{old} → {new} with {', '.join(steps)}"
        else:
            text = f"{old}, {'already' if old == target else 'and no change was found'}"
        click.echo(f"row {row + 1}: {labels.name} {text}")
        flags = {key: bool(getattr(result, key)[row]) for key in ("found", "minimal")}
        answers.append({"label": old, "new_label": new, "changes": changes} | flags)
    settings = {"data": file.name, "label": label, "target": target, "seed": seed}
    save_report(out / "counterfactual.json", settings | constraints, answers)
    click.echo(f"Wrote {out / 'counterfactual.json'}.")


def _show(value: Any) -> str:
    if value is None:
        return "(empty)"
    return f"{value:.10g}" if isinstance(value, float) else str(value)
