"""Ordinary problems that `minimize` must solve at its defaults.

Each `optimum` is the least objective in float64, from a proximal Newton solver that
shares no code with the package. `reported` names the public thread that describes the
kind of fault; the input itself is ours.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from sklearn import datasets


class Problem(NamedTuple):
    fun: Callable
    start: np.ndarray
    options: dict[str, Any]
    optimum: float
    reported: str = ""


def regression(datafit, table, l1, optimum, reported=""):
    """A linear model on raw columns. The last weight is an unpenalised intercept."""
    rows = np.c_[table, np.ones(len(table))]
    weights = np.r_[np.full(table.shape[1], l1), 0.0]
    return Problem(
        lambda w: jnp.mean(datafit(jnp.asarray(rows) @ w)),
        np.zeros(len(weights)),
        {"l1": weights},
        optimum,
        reported,
    )


def squared(y):
    return lambda z: (z - y) ** 2 / 2


def logistic(y):
    return lambda z: jnp.logaddexp(0, jnp.where(y, -z, z))


def problems():
    rng = np.random.default_rng(0)
    table, y = datasets.load_diabetes(return_X_y=True, scaled=False)
    yield "diabetes, raw", regression(squared(y), table, 1.0, 1511.59837995)
    table, y = datasets.load_breast_cancer(return_X_y=True)
    yield (
        "breast cancer, raw",
        regression(logistic(y == 1), table, 0.01, 0.113149932342, "scikit-learn 15556"),
    )

    income, age = rng.lognormal(11, 0.5, 300), rng.uniform(18, 80, 300)
    y = 0.04 * age + 1e-5 * income + rng.normal(0, 0.1, 300)
    yield (
        "income and age",
        regression(
            squared(y), np.c_[income, age], 0.01, 0.00464326501934, "scikit-learn 11067"
        ),
    )

    table = rng.normal(size=(200, 10))
    y = 1e5 + table[:, :3] @ [2.0, -1.0, 0.5] + rng.normal(0, 0.1, 200)
    yield (
        "targets near 1e5",
        regression(squared(y), table, 0.05, 0.176284447398, "scikit-learn 15903"),
    )

    table = rng.normal(size=(300, 8))
    counts = rng.poisson(np.exp(1 + table[:, :2] @ [0.5, -0.3]))
    poisson = regression(
        lambda z: jnp.exp(z) - counts * z, table, 0.02, -0.697787850234, "nemos 83"
    )
    yield "Poisson, steep start", poisson._replace(start=np.full(9, 4.0))

    table = rng.normal(size=(50, 120))
    y = table[:, :4] @ [3.0, -2.0, 1.5, 1.0]
    yield (
        "tiny l1, no noise",
        regression(squared(y), table, 1e-5, 7.49997920802e-5, "scikit-learn 27928"),
    )

    goal = np.array([1e6, 0.3, 0.7, 0.5])
    box = {"lower": np.zeros(4), "upper": np.array([2e6, 1, 1, 1])}

    def bowl(x):
        return 1 + jnp.sum(jnp.array([1e-6, 30.0, 3.0, 0.3]) * (x - goal) ** 2)

    yield (
        "one huge entry, in a box",
        Problem(bowl, np.array([9e5, 1, 0, 0]), box, 1.0, "jaxopt 492"),
    )

    rates = np.array([0.01, 0.5, 3.0, 40.0])

    def barrier(x):
        return jnp.sum(x - rates * jnp.log(x))

    yield (
        "logarithm, bounded at 0",
        Problem(barrier, np.ones(4), {"lower": 0.0}, -106.948389738, "jaxopt 590"),
    )
    yield (
        "x + 1/x from afar",
        Problem(
            lambda x: jnp.sum(x + 1 / x),
            np.array([1e3]),
            {"lower": 0.0},
            2.0,
            "breeze 572",
        ),
    )

    covariance = np.cov(
        rng.normal(size=(40, 5)) @ rng.normal(size=(5, 5)), rowvar=False
    )
    rows, columns = np.triu_indices(5)

    def precision(x):
        matrix = (
            jnp.zeros((5, 5), x.dtype).at[rows, columns].set(x).at[columns, rows].set(x)
        )
        return jnp.sum(covariance * matrix) - 2 * jnp.sum(
            jnp.log(jnp.diag(jnp.linalg.cholesky(matrix)))
        )

    yield (
        "graphical lasso",
        Problem(
            precision,
            1.0 * (rows == columns),
            {"l1": 0.2 * (rows != columns)},
            10.2013318630,
            "jaxopt 590",
        ),
    )
