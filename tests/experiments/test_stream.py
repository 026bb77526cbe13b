"""The command that learns from a file in one pass, with the options of release 0.3."""

import bz2
import gzip
import json
import os
import signal
import zipfile
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.datasets import dump_svmlight_file
from sklearn.metrics import log_loss

import expgrad_jax as eg
from expgrad_jax.learner.model._model import Model
from expgrad_jax.learner.model._storage import load
from expgrad_jax.learner.reader import _blocks
from tests.shoppers import shoppers
from tests.support import DATA, exhaustive

SMALL = ("--bits", 14)


def report(name="t"):
    return json.loads(Path(f"results/stream-{name}.json").read_text())["results"]


def weights(folder="results"):
    return load(Path(folder, "stream-t.npz")).coefficients()


def sparse_rows(count=300, width=40):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(count, width)) * (rng.random((count, width)) < 0.2)
    labels = 1.0 * (rng.random(count) < expit(3 * rows[:, :10].sum(1)))
    return rows, labels


def dense_scores(optimizer, rows, labels, size):
    params = {"table": jnp.zeros(rows.shape[1]), "bias": jnp.zeros(())}
    state, scores = optimizer.init(params), []
    for first in range(0, len(rows), size):
        x, y = rows[first : first + size], labels[first : first + size]
        scores.append(x @ params["table"] + params["bias"])
        slope = (expit(scores[-1]) - y) / len(y)
        grads = {"table": jnp.float32(slope @ x), "bias": jnp.float32(slope.sum())}
        updates, state = optimizer.update(grads, state, params)
        params = optax.apply_updates(params, updates)
    return np.concatenate(scores)


def test_with_no_file_it_learns_shipped_data(run):
    status, out, _ = run("stream", *SMALL)
    results = report("breast-cancer")
    assert status == 0
    assert results["loss"] < 0.6 * results["constant"]
    assert results["strongest"][0]["feature"] in out
    assert Path("results/stream-breast-cancer.png").stat().st_size


def test_it_names_the_words_categories_and_numbers_that_matter(run):
    shoppers().to_csv("t.csv", index=False)
    _, out, err = run("stream", "t.csv", "--categories", "shop", *SMALL)
    effects = {row["feature"]: row["effect"] for row in report()["strongest"][:5]}
    assert min(effects[k] for k in ("review: great", "shop = 3", "income")) > 0
    assert effects["review: awful"] < 0
    assert "Numbers: income.\nCategories: shop.\nText: review." in out
    assert "sorted" not in err


@pytest.mark.parametrize(
    ("name", "separator", "pack"),
    [
        ("t.tsv.gz", "\t", lambda text: gzip.compress(text.encode())),
        ("t.txt", ";", lambda text: text.replace("\n", "\r\n").encode("utf-16")),
        ("t.csv.bz2", ",", lambda text: bz2.compress(text.encode("utf-8-sig"))),
    ],
)
def test_the_format_does_not_change_the_model(run, name, separator, pack):
    shoppers().to_csv("t.csv", index=False)
    Path(name).write_bytes(pack(shoppers().to_csv(index=False, sep=separator)))
    run("stream", "t.csv", *SMALL)
    run("stream", name, *SMALL, "--out", "other")
    assert weights().any()
    np.testing.assert_array_equal(weights("other"), weights())


@exhaustive
@pytest.mark.parametrize("size", [7, 1])
def test_the_loss_on_svmlight_is_that_of_the_dense_optimiser(run, size):
    rows, labels = sparse_rows(60)
    dump_svmlight_file(rows, 2 * labels - 1, "t.svm", comment="made up")
    run("stream", "t.svm", "--batch-size", size, *SMALL)
    scores = dense_scores(eg.ada_exp(), rows, labels, size)
    expected = log_loss(labels, expit(scores))
    assert report()["loss"] == pytest.approx(expected, rel=1e-3)
    share = np.full(60, labels.mean())
    assert report()["constant"] == pytest.approx(log_loss(labels, share))


@exhaustive
@pytest.mark.parametrize("unit", [1e5, 1e-3])
def test_a_numeric_label_is_a_regression_in_any_unit(run, unit):
    table = shoppers()
    table["label"] = unit * (1 + table.income / 4e4 + (table.shop == 3))
    table.to_csv("t.csv", index=False)
    _, out, _ = run("stream", "t.csv", "--categories", "shop", *SMALL)
    assert "Predicting label as a number" in out
    assert report()["constant"] == pytest.approx(table.label.var(ddof=0))
    assert report()["loss"] < report()["constant"] / 2


def test_an_interrupted_pass_goes_on_to_the_same_model(run, monkeypatch):
    shoppers().to_csv("t.csv", index=False)
    monkeypatch.setattr(_blocks, "MOST_ROWS", 256)
    run("stream", "t.csv", *SMALL, "--out", "unbroken")
    learn = Model.learn

    def interrupted(*arguments):
        os.kill(os.getpid(), signal.SIGINT)
        learn(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(Model, "learn", interrupted)
        assert run("stream", "t.csv", *SMALL)[0] != 0
    assert 0 < load(Path("results/stream-t.npz")).scores.count < 600
    assert "another --l1" in run("stream", "t.csv", *SMALL, "--l1", 0.1)[2]
    assert "Going on after line" in run("stream", "t.csv", *SMALL)[1]
    assert report()["examples"] == 600
    np.testing.assert_array_equal(weights(), weights("unbroken"))


def test_another_file_of_the_same_name_starts_anew(run):
    for seed in (0, 1):
        shoppers(seed=seed).to_csv("t.csv", index=False)
        _, out, _ = run("stream", "t.csv", *SMALL)
    assert "Starting anew" in out
    assert report()["examples"] == 600


@pytest.mark.parametrize(
    "bad", ["12,3", "lots,3,some words,no", "1,3,some words,maybe", '1,3,"a"b,no']
)
def test_a_bad_line_is_named_and_what_was_learnt_is_kept(run, bad):
    lines = shoppers().to_csv(index=False).splitlines()
    Path("t.csv").write_text("\n".join([*lines[:400], bad, *lines[400:]]))
    status, _, err = run("stream", "t.csv", *SMALL)
    assert status != 0
    assert "Line 401 of t.csv" in err
    assert load(Path("results/stream-t.npz")).scores.count == 399
    assert run("stream", "t.csv", *SMALL, "--skip-bad-lines")[0] == 0
    assert report()["examples"] == 600


@exhaustive
def test_an_archive_that_is_cut_short_keeps_its_first_rows(run):
    whole = gzip.compress(shoppers(6000).to_csv(index=False).encode())
    Path("t.csv.gz").write_bytes(whole[: len(whole) // 2])
    status, _, err = run("stream", "t.csv.gz", *SMALL)
    assert status != 0
    assert "cut short" in err
    assert 2000 < load(Path("results/stream-t.npz")).scores.count < 3100


def test_a_file_sorted_by_label_gets_a_warning(run):
    shoppers(3000).sort_values("label").to_csv("t.csv", index=False)
    assert "sorted by label" in run("stream", "t.csv", *SMALL)[2]


def test_a_saved_model_scores_another_file_with_or_without_labels(run):
    shoppers().to_csv("t.csv", index=False)
    new = shoppers(seed=1)
    new.to_csv("new.csv", index=False)
    new[["review", "shop", "income"]].to_csv("bare.tsv", index=False, sep="\t")
    new.drop(columns="shop").to_csv("narrow.csv", index=False)
    run("stream", "t.csv", *SMALL)
    model = ("--model", "results/stream-t.npz")
    run("stream", "new.csv", *model)
    run("stream", "bare.tsv", *model)
    chances = pd.read_csv("results/stream-new-scores.csv")
    assert chances.equals(pd.read_csv("results/stream-bare-scores.csv"))
    loss = log_loss(new.label, chances["probability of yes"])
    assert report("new-scores")["loss"] == pytest.approx(loss, rel=1e-4)
    # Most words are noise, and `shop` is read as a number. So even scikit-learn's
    # logistic regression, converged and with its best penalty, reaches only 0.495.
    assert loss < 0.52
    assert "lacks the model's column 'shop'" in run("stream", "narrow.csv", *model)[2]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("a,b\n1,2\n", [], "--label"),
        ("a,label\n1,x\n2,x\n", [], "must vary"),
        ("a,label\n1,x\n2,y\n3,z\n", [], "--positive"),
        ("age,label\n1,x\n2,y\n", ["--categories", "aeg"], "try 'age'"),
        ("a,label\n1,x\n2,y\n", ["--model", "t.csv"], "a model that `stream` saved"),
    ],
)
def test_bad_input_names_the_remedy(run, text, options, message):
    Path("t.csv").write_text(text)
    status, _, err = run("stream", "t.csv", *options)
    assert status != 0
    assert message in err


@exhaustive
@pytest.mark.parametrize(
    ("name", "options"),
    [("classes.csv", ["--l1", 0.001]), ("pairs.svm", ["--positive", 1])],
)
def test_a_run_of_release_3_goes_on_where_it_stopped(run, name, options):
    with zipfile.ZipFile(DATA / "stream-models-v3.zip") as archive:
        archive.extractall()
    _, out, _ = run("stream", name, "--bits", 10, "--out", ".", *options)
    assert "Learnt 80 examples" in out
    assert "over 240 examples" in out


def test_a_run_that_fails_leaves_a_finished_model_as_it_was(run):
    shoppers().to_csv("t.csv", index=False)
    run("stream", "t.csv", *SMALL)
    old = Path("results/stream-t.npz").read_bytes()
    Path("t.csv").write_text(shoppers(seed=1).to_csv(index=False) + "1,2")
    assert "Line 602" in run("stream", "t.csv", *SMALL)[2]
    assert Path("results/stream-t.npz").read_bytes() == old
