"""Sparse linear models of a user's table, for a number or for two classes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import expgrad_jax as eg
from experiments.common.files import InputError

MAX_CATEGORIES = 100
MAX_ENTRIES = 50_000_000


class Design(NamedTuple):
    """Numbers for a linear model. ``classes`` are those of the targets 0 and 1."""

    names: list[str]
    features: np.ndarray
    targets: np.ndarray
    classes: list[str] | None


def encode(frame: pd.DataFrame, labels: pd.Series) -> Design:
    """Gives each category a column. An empty number is the median, and is flagged."""
    targets, classes = _targets(labels)
    counts = frame.select_dtypes(exclude="number").nunique()
    for name, count in counts.items():
        if count > MAX_CATEGORIES or 20 < count == len(frame):
            raise InputError(
                f"Column {name!r} has too many different texts to be a category: "
                f"{count} in {len(frame)} rows, where {MAX_CATEGORIES} is the most. "
                f"Leave it out with --drop {name!r}."
            )
    if len(frame) * (frame.shape[1] + counts.sum()) > MAX_ENTRIES:
        raise InputError(
            f"The table makes over {MAX_ENTRIES:,} numbers; take a sample."
        )
    columns = {}
    for name, column in frame.items():
        if name in counts:
            values = sorted(column.dropna().unique())
            for value in values[int(len(values) == 2 and column.notna().all()) :]:
                columns[f"{name} = {value}"] = column == value
        else:
            columns[str(name)] = column.fillna(column.median())
        columns[f"{name} is empty"] = column.isna()
    varying = {name: column for name, column in columns.items() if column.nunique() > 1}
    if not varying:
        raise InputError("No column beside the label varies.")
    return Design([*varying], np.array([*varying.values()], float).T, targets, classes)


def _targets(labels: pd.Series) -> tuple[np.ndarray, list[str] | None]:
    values = sorted(labels.unique())
    if len(values) == 2:
        return (labels == values[1]).to_numpy(float), list(map(str, values))
    if len(values) < 2 or not pd.api.types.is_numeric_dtype(labels):
        raise InputError(
            f"The label {labels.name!r} needs two classes, or numbers that vary, but "
            f"has {len(values)} values, such as {', '.join(map(str, values[:4]))}."
        )
    return labels.to_numpy(float), None


def loss(params: dict, x: jax.Array, y: jax.Array, logistic: bool) -> jax.Array:
    """The mean logistic loss, or half the mean squared error."""
    z = x @ params["weights"] + params["intercept"]
    return jnp.mean(jnp.logaddexp(0, z) - y * z if logistic else (z - y) ** 2 / 2)


def largest_l1(x: np.ndarray, y: np.ndarray) -> float:
    """Returns the least ``l1`` that zeroes every weight."""
    return float(np.abs((y - y.mean()) @ x).max() / len(y))


def fit(
    x: np.ndarray,
    y: np.ndarray,
    logistic: bool,
    l1: float,
    steps: int,
    start: dict | None = None,
) -> eg.MinimizeResult:
    """Fits weights, and an intercept that has no penalty."""
    start = start or {"weights": np.zeros(x.shape[1]), "intercept": 0.0}
    weights = {"weights": l1, "intercept": 0.0}
    return eg.minimize(loss, start, l1=weights, steps=steps, args=(x, y, logistic))
