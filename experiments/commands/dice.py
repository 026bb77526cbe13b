"""The ``dice`` subcommand."""

import contextlib
import io
import time
import warnings
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd

from experiments.common import options
from experiments.common.files import InputError, save_report
from experiments.common.tables import print_table
from experiments.tabular.classifiers import MODELS, fit_classifier
from experiments.tabular.frames import read_frame
from expgrad_jax import explain


@click.command()
@click.argument("file", type=click.Path(path_type=Path))
@click.option(
    "--label", metavar="COLUMN", required=True, help="A column of two classes."
)
@click.option(
    "--rows", type=options.POSITIVE, default=40, help="Held-out rows to explain."
)
@options.seed
@options.out
def dice(file: Path, label: str, rows: int, seed: int, out: Path) -> None:
    """Explain rows of a CSV table, beside DiCE's random method. It needs dice-ml.

    Rows with empty cells are left out, since DiCE refuses them. Columns and distance
    are means over the answers found. Distance counts standard deviations, and 1 for a
    category.
    """
    frame, labels, _ = read_frame(file, label)
    whole = frame.notna().all(axis=1)
    frame, labels = frame[whole], labels[whole]
    if labels.nunique() != 2 or len(frame) < 2 * rows:
        raise InputError(f"{file} needs two classes, and twice --rows whole rows.")
    frame = frame.astype(dict.fromkeys(frame.select_dtypes(exclude="number"), object))
    labels = (labels == labels.max()).astype(int)
    held_out, data = frame[:rows], frame[rows:]
    results = {}
    for kind in MODELS:
        model = fit_classifier(kind, data, labels[rows:], seed)
        for name, method in (("counterfactual", _ours), ("DiCE", _dice)):
            answers, seconds = method(model, held_out, data, seed)
            scores = _score(model, held_out, answers, data)
            results[f"{kind}, {name}"] = scores | {"seconds": seconds}
    path = out / f"dice-{file.stem}.json"
    save_report(path, {"data": file.name, "rows": rows, "seed": seed}, results)
    print_table(
        [file.name, "found", "columns", "distance", "seconds"],
        ([name, *(f"{x:.3g}" for x in row.values())] for name, row in results.items()),
    )
    click.echo(f"Wrote {path}.")


def _ours(model: Any, rows: pd.DataFrame, data: pd.DataFrame, seed: int) -> Any:
    start = time.perf_counter()
    answers = explain.counterfactual(model.predict_proba, rows, data=data).input
    return answers, time.perf_counter() - start


def _dice(model: Any, rows: pd.DataFrame, data: pd.DataFrame, seed: int) -> Any:
    try:
        import dice_ml
        from raiutils.exceptions import UserConfigValidationException
    except ImportError as error:
        raise InputError(f"{error}; run pip install dice-ml.") from error

    outcome, numbers = "the outcome", list(data.select_dtypes("number"))
    table = data.assign(**{outcome: model.predict(data)})
    answers, start = [], time.perf_counter()
    with (
        warnings.catch_warnings(action="ignore"),
        contextlib.redirect_stderr(io.StringIO()),
    ):
        explainer = dice_ml.Dice(
            dice_ml.Data(
                dataframe=table, continuous_features=numbers, outcome_name=outcome
            ),
            dice_ml.Model(model=model, backend="sklearn"),
            method="random",
        )
        for k in range(len(rows)):
            answers.append(rows[k : k + 1])
            with contextlib.suppress(UserConfigValidationException):
                found = explainer.generate_counterfactuals(
                    answers[-1], 1, random_seed=seed
                )
                example = found.cf_examples_list[0]
                sparse = example.final_cfs_df_sparse
                answers[-1] = (example.final_cfs_df if sparse is None else sparse)[
                    list(rows)
                ]
    return pd.concat(answers).astype(rows.dtypes), time.perf_counter() - start


def _score(
    model: Any, rows: pd.DataFrame, answers: pd.DataFrame, data: pd.DataFrame
) -> dict[str, float]:
    answers, numbers = answers.set_axis(rows.index), list(data.select_dtypes("number"))
    found, differs = model.predict(answers) != model.predict(rows), answers != rows
    moved = (answers[numbers] - rows[numbers]).abs() / data[numbers].std(ddof=0)
    distance = moved.sum(axis=1) + differs.drop(columns=numbers).sum(axis=1)
    return {
        "found": int(np.sum(found)),
        "columns": float(differs.sum(axis=1)[found].mean()),
        "distance": float(distance[found].mean()),
    }
