"""Ordinary tables, and the held-out loss of our learner and of scikit-learn on them."""

import contextlib
import io
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn import datasets, metrics
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from experiments.common.files import InputError
from expgrad_jax import linear
from expgrad_jax.learner.command import _main

SHIPPED = ("wine", "diabetes", "breast_cancer", "digits")
# For each file, its label or else its last column, and the columns to leave out.
FILES = {
    "khan": (None, []),
    "titanic": ("Survived", ["PassengerId", "Name", "Ticket", "Cabin"]),
    "german": ("default", []),
    "insurance": ("charges", []),
    "taxis": ("tip", ["pickup", "dropoff"]),
    "telco": ("Churn", ["customerID"]),
    "adult": ("income", []),
    "letters": ("letter", []),
    "diamonds": ("price", []),
}
REGRESSIONS = ("diabetes", "insurance", "taxis", "diamonds")
ORDERS = ("random", "label", "column")


class Split(NamedTuple):
    """Three quarters of a table to learn from, and the rest. Both have ``label``."""

    train: pd.DataFrame
    test: pd.DataFrame
    is_regression: bool


def splits(data: Path | None, seed: int) -> Iterator[tuple[str, Split]]:
    """Yields scikit-learn's tables, and those of `FILES` that lie under ``data``."""
    tables = {}
    for name in SHIPPED:
        frame = getattr(datasets, f"load_{name}")(as_frame=True).frame
        tables[name] = frame.rename(columns={"target": "label"})
    for name, (label, unused) in FILES.items():
        if path := data and min(data.rglob(f"{name}.csv*"), default=None):
            frame = pd.read_csv(path, na_values=[" "]).drop(columns=unused)
            tables[name] = frame.rename(columns={label or frame.columns[-1]: "label"})
    if data and len(tables) == len(SHIPPED):
        raise InputError(f"{data} holds no CSV file named {', '.join(FILES)}.")
    for name, table in sorted(tables.items(), key=lambda item: len(item[1])):
        yield name, split(table, name in REGRESSIONS, seed)


def split(table: pd.DataFrame, is_regression: bool, seed: int) -> Split:
    """Holds out a random quarter, with its share of each class."""
    classes = None if is_regression else table["label"]
    train, test = train_test_split(table, random_state=seed, stratify=classes)
    return Split(train, test, is_regression)


def ordered(split: Split, order: str) -> Split:
    """Sorts the rows to learn by the label, or by the first column of numbers."""
    if order == "random":
        return split
    numbers = split.train.drop(columns="label").select_dtypes("number")
    key = "label" if order == "label" else numbers.columns[0]
    return split._replace(train=split.train.sort_values(key, kind="stable"))


def of_scikit_learn(split: Split) -> float:
    """Its default penalty, run to convergence on scaled numbers and one-hot columns."""
    numbers = make_pipeline(SimpleImputer(add_indicator=True), StandardScaler())
    categories = OneHotEncoder(handle_unknown="ignore", sparse_output=False)
    columns = make_column_transformer(
        (numbers, make_column_selector(dtype_include="number")), remainder=categories
    )
    peer = Ridge() if split.is_regression else LogisticRegression(max_iter=10_000)
    return _loss(_fitted(make_pipeline(columns, peer), split), split)


def of_fit(split: Split) -> float:
    """The estimator at its defaults."""
    estimator = linear.Regressor() if split.is_regression else linear.Classifier()
    return _loss(_fitted(estimator, split), split)


def of_command(split: Split) -> float:
    """``expgrad learn`` at its defaults, on a CSV file."""
    with tempfile.TemporaryDirectory() as folder:
        file, model = Path(folder, "table.csv"), Path(folder, "model.npz")
        split.train.to_csv(file, index=False)
        arguments = ["learn", str(file), "--label=label", f"--out={model}", "--no-plot"]
        said = io.StringIO()
        with contextlib.redirect_stdout(said), contextlib.redirect_stderr(said):
            if _main.run(arguments):
                raise InputError(said.getvalue())
        return _loss(linear.load(model), split)


def _fitted(estimator: Any, split: Split) -> Any:
    return estimator.fit(split.train.drop(columns="label"), split.train["label"])


def _loss(estimator: Any, split: Split) -> float:
    rows, labels = split.test.drop(columns="label"), split.test["label"]
    if split.is_regression:
        return float(np.mean((estimator.predict(rows) - labels) ** 2))
    chances = estimator.predict_proba(rows)
    return float(metrics.log_loss(labels, chances, labels=estimator.classes_))
