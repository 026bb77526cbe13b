"""Writes the models of ``tests/data/models-v4.zip``, when run on commit bf7065a.

PYTHONPATH=CLONE python tests/stored_models.py FOLDER
"""

import os
import pickle
import signal
import sys

import numpy as np
import pandas as pd
from sklearn.datasets import dump_svmlight_file

from expgrad_jax import linear
from expgrad_jax.learner.command import _main
from expgrad_jax.learner.model._model import Model
from expgrad_jax.learner.reader import _blocks


def orders(count=600):
    """Has a column of each type whose reading a later release might change."""
    rng = np.random.default_rng(0)
    price, other = rng.normal(size=(2, count)).round(2)
    minutes = pd.to_timedelta(rng.integers(2000, size=count), "min")
    table = pd.DataFrame(
        {
            "price": price,
            "T": other,
            "t": rng.normal(size=count).round(2),
            "shop": rng.integers(9, size=count),
            "gift": rng.random(count) < 0.4,
            "sent": pd.Timestamp("2024-01-01", tz="Europe/Berlin") + minutes,
            "note": [
                " ".join(f"w{k}" for k in rng.integers(30, size=4)) for _ in price
            ],
        }
    )
    table.loc[::50, "price"] *= 1000
    score = 2 * price + table.gift + table.shop % 2 + minutes.seconds / 5e4 - 1.5
    return table, score + rng.normal(size=count)


def learn(*arguments):
    return _main.run(["learn", *arguments, "--bits", "12", "--no-plot"])


def write():
    table, score = orders()
    table.to_parquet("orders.parquet")
    labels = {"pair": score > 0, "three": score.round().clip(-1, 1), "number": score}
    pd.DataFrame(labels).to_parquet("labels.parquet")
    table.assign(label=score > 0).to_csv("orders.csv", index=False)
    matrix = table[["price", "T", "t"]].clip(-3, 3).to_numpy()
    dump_svmlight_file(matrix, 1 * (score > 0), "pairs.svm", zero_based=False)

    options = {"bits": 12, "categories": ["shop"]}
    estimators = {
        "pair": linear.Classifier(**options, cross=[("shop", "gift")]),
        "three": linear.Classifier(**options, l1=0.001, passes=2),
        "number": linear.Regressor(**options),
    }
    expected = {}
    for name, estimator in estimators.items():
        estimator.fit(table, labels[name])
        with open(f"{name}.pickle", "wb") as file:
            pickle.dump(estimator, file)
        method = "predict" if name == "number" else "decision_function"
        expected[name] = getattr(estimator, method)(table)
        estimator.partial_fit(table[:200], labels[name][:200])
        expected[f"{name} later"] = getattr(estimator, method)(table)

    learn("orders.csv", "--categories", "shop", "--out", "orders.npz")
    learn("pairs.svm", "--out", "pairs.npz")
    _blocks.MOST_ROWS = 256
    learn("orders.csv", "--out", "unbroken.npz")
    learn_block = Model.learn

    def interrupted(*arguments):
        os.kill(os.getpid(), signal.SIGINT)
        learn_block(*arguments)

    Model.learn = interrupted
    learn("orders.csv", "--out", "run.npz")
    for name in ("orders", "unbroken", "run.unfinished"):
        expected[name] = linear.load(f"{name}.npz").decision_function(table)
    os.remove("unbroken.npz")
    shifted = np.pad(matrix, ((0, 0), (1, 0)))
    expected["pairs"] = linear.load("pairs.npz").decision_function(shifted)
    np.savez("expected.npz", **expected)


if __name__ == "__main__":
    os.chdir(sys.argv[1])
    write()
