"""Models that release 0.4 really wrote predict as they did, and go on learning."""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_svmlight_file

from expgrad_jax import linear
from expgrad_jax.learner.command import _main
from tests.support import DATA, exhaustive, extra


@pytest.fixture(autouse=True)
def expected(tmp_path, monkeypatch):
    shutil.unpack_archive(DATA / "models-v4.zip", tmp_path)
    monkeypatch.chdir(tmp_path)
    return dict(np.load("expected.npz"))


def scores(estimator):
    method = getattr(estimator, "decision_function", estimator.predict)
    return method(pd.read_parquet("orders.parquet"))


def unpickled(name):
    return pickle.loads(Path(f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("name", ["pair", "three", "number", "orders"])
def test_it_predicts_as_it_did_also_when_saved_again(expected, name):
    estimator = linear.load("orders.npz") if name == "orders" else unpickled(name)
    estimator.save("again.npz")
    for copy in (estimator, linear.load("again.npz")):
        np.testing.assert_allclose(scores(copy), expected[name], 1e-6, 1e-9)
    assert estimator.get_params()["bits"] == 12


def test_a_model_of_an_svmlight_file_predicts_as_it_did(expected):
    matrix, _ = load_svmlight_file("pairs.svm", zero_based=True)
    found = linear.load("pairs.npz").decision_function(matrix)
    np.testing.assert_allclose(found, expected["pairs"], 1e-6)


@pytest.mark.parametrize("name", ["pair", extra("three"), extra("number")])
def test_a_pickled_estimator_learns_on_as_it_would_have(expected, name):
    table, labels = map(pd.read_parquet, ("orders.parquet", "labels.parquet"))
    estimator = unpickled(name).partial_fit(table[:200], labels[name][:200])
    np.testing.assert_allclose(scores(estimator), expected[f"{name} later"], 1e-3, 1e-3)


@exhaustive
def test_an_unfinished_run_goes_on_to_the_same_model(expected, capsys):
    unfinished = scores(linear.load("run.unfinished.npz"))
    np.testing.assert_allclose(unfinished, expected["run.unfinished"], 1e-6)
    arguments = ["learn", "orders.csv", "--out", "run.npz", "--bits", "12", "--no-plot"]
    assert _main.run(arguments) == 0
    assert "Going on after line 257" in capsys.readouterr().err
    finished = scores(linear.load("run.npz"))
    np.testing.assert_allclose(finished, expected["unbroken"], 1e-3, 1e-3)
