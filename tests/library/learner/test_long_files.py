"""Files that are longer than the shuffle buffer give a good model in any order."""

import os
import signal
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

from expgrad_jax import linear
from expgrad_jax.learner.command import _feed, _mixing
from expgrad_jax.learner.model import _storage
from expgrad_jax.learner.model._model import Model
from expgrad_jax.learner.reader import _blocks
from tests.commands import SMALL, one_column, saved
from tests.support import choose, exhaustive, extra

RNG = np.random.default_rng(0)
X = RNG.normal(size=6000).round(3)
TABLE = one_column(X, RNG.random(len(X)) < expit(2 * X))
SORTED = TABLE.sort_values("label", kind="stable")


@pytest.fixture(autouse=True)
def short_buffer(monkeypatch):
    monkeypatch.setattr(_blocks, "MOST_ROWS", 256)
    monkeypatch.setattr(_feed, "BUFFER_ROWS", 1024)


def excess_loss():
    """Returns the model's loss over that of scikit-learn's."""
    models = (
        linear.load("model.npz"),
        LogisticRegression().fit(TABLE[["x"]], TABLE.label),
    )
    ours, best = (log_loss(TABLE.label, m.predict_proba(TABLE[["x"]])) for m in models)
    return ours / best


def as_parquet(table):
    table.assign(town=pd.Categorical(np.resize([7, 9], len(table)))).to_parquet("t")
    return ["t", "--drop", "town"]


FILES = {
    "by label": lambda: [saved(SORTED, "t.csv")],
    "by column": lambda: [saved(TABLE.sort_values("x"), "t.csv")],
    "a file for each class": lambda: [
        saved(rows, f"{label}.csv") for label, rows in TABLE.groupby("label")
    ],
    "parquet": lambda: as_parquet(SORTED),
    "two passes": lambda: [saved(SORTED, "t.csv"), "--passes", 2],
}


@pytest.mark.parametrize("name", choose(FILES, "by label"))
def test_sorted_files_are_mixed(expgrad, name):
    assert expgrad("learn", *FILES[name](), *SMALL) == 0
    assert "temporary file" in expgrad.err
    assert "Warning" not in expgrad.err
    assert "over 6,000 examples" in expgrad.out
    assert excess_loss() < 1.02


def test_a_file_in_random_order_is_read_once(expgrad):
    expgrad.learn(TABLE)
    assert "temporary file" not in expgrad.err
    assert excess_loss() < 1.02


@exhaustive
def test_an_order_that_no_column_shows_is_found_from_the_model(expgrad, monkeypatch):
    monkeypatch.setattr(_mixing, "are_unlike", lambda *_: False)
    expgrad.learn(SORTED)
    assert excess_loss() < 1.02


@exhaustive
def test_an_amount_is_a_number_though_the_first_ones_are_all_zero(expgrad):
    expgrad.learn(TABLE.assign(label=X.clip(0)).sort_values("label"))
    assert linear.load("model.npz").coef_ == pytest.approx(0.5, abs=0.05)


@exhaustive
def test_no_shuffle_keeps_the_order_and_warns(expgrad):
    expgrad.learn(SORTED, "--no-shuffle")
    assert "favours the last rows" in expgrad.err
    assert excess_loss() > 2


@pytest.mark.skipif(os.name != "posix", reason="It needs a named pipe.")
def test_a_sorted_pipe_is_refused_with_the_remedy(expgrad):
    os.mkfifo("pipe")
    threading.Thread(target=saved, args=(SORTED, "pipe")).start()
    assert expgrad("learn", "pipe", *SMALL) == 1
    assert "Save it to a file" in expgrad.err
    assert sorted(os.listdir()) == ["model.unfinished.npz", "pipe"]
    expgrad.learn(SORTED)
    assert excess_loss() < 1.02


@pytest.mark.parametrize("passes", [1, extra(2)])
def test_an_interrupted_mixture_goes_on_to_the_same_model(expgrad, monkeypatch, passes):
    expgrad.learn(SORTED, "--passes", passes, "--out", "unbroken.npz")
    learn = Model.learn

    def interrupted(*arguments):
        os.kill(os.getpid(), signal.SIGINT)
        learn(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(Model, "learn", interrupted)
        for _ in range(4 * passes):
            assert expgrad("learn", "t.csv", *SMALL, "--passes", passes) == 130
    expgrad.learn(SORTED, "--passes", passes)
    assert "Going on after" in expgrad.err
    assert expgrad.predict(TABLE).equals(expgrad.predict(TABLE, model="unbroken.npz"))


@exhaustive
def test_only_the_new_rows_of_a_mixed_file_are_learnt(expgrad):
    expgrad.learn(SORTED)
    for learnt in (200, 0):
        expgrad.learn(pd.concat([SORTED, TABLE[:200]]))
        assert f"Learnt {learnt} examples" in expgrad.out
    assert not Path("model.1.npz").exists()


@exhaustive
def test_a_file_that_grows_by_one_class_is_learnt_anew(expgrad):
    expgrad.learn(TABLE)
    expgrad.learn(pd.concat([TABLE, SORTED[:400]]))
    assert "Learnt 6,400 examples" in expgrad.out
    assert excess_loss() < 1.02


@exhaustive
@pytest.mark.parametrize("cut", [20, 2000, 4000])
def test_the_first_of_sorted_files_decides_the_columns(expgrad, cut):
    files = saved(SORTED[:cut], "a.csv"), saved(SORTED[cut:].assign(z=1), "b.csv")
    assert expgrad("learn", *files, *SMALL) == 0
    assert "left out the column 'z'" in expgrad.err
    assert excess_loss() < 1.02


@pytest.mark.parametrize("stops", [0, 3])
def test_an_update_in_place_mixes_only_the_new_rows(expgrad, monkeypatch, stops):
    expgrad.learn(TABLE[:100], "--passes", 1)
    expgrad.learn(TABLE[100:400], "--from", "model.npz")
    grown, learn = pd.concat([TABLE[100:400], SORTED]), Model.learn

    def interrupted(*arguments):
        os.kill(os.getpid(), signal.SIGINT)
        learn(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(Model, "learn", interrupted)
        for _ in range(stops):
            arguments = saved(grown, "t.csv"), *SMALL, "--from", "model.npz"
            assert expgrad("learn", *arguments) == 130
    for _ in range(2):
        expgrad.learn(grown, "--from", "model.npz")
        assert _storage.load(Path("model.npz")).seen == 6400
    assert excess_loss() < 1.02
