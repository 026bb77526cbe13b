"""The command ``expgrad``."""

import os
import re
import signal
import subprocess
import sys
import zipfile
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from scipy.special import expit
from sklearn import metrics
from sklearn.datasets import dump_svmlight_file

import expgrad_jax as eg
from expgrad_jax import linear
from expgrad_jax.learner.command import _feed
from expgrad_jax.learner.model import _steps, _target
from expgrad_jax.learner.model._model import Model
from expgrad_jax.learner.reader import _blocks
from tests.commands import SMALL, one_column, saved
from tests.shoppers import shoppers
from tests.support import DATA, ROOT, exhaustive


@exhaustive
def test_with_no_file_it_picks_a_few_columns_of_shipped_data(expgrad):
    assert expgrad("learn") == 0
    assert (
        2 <= int(re.search(r"(\d+) weights are not zero, of 30", expgrad.out)[1]) <= 8
    )
    assert "| worst " in expgrad.out
    assert sorted(os.listdir()) == ["model.npz", "model.png"]


def test_a_csv_file_its_parquet_copy_and_its_frame_give_one_model(expgrad):
    table = shoppers().assign(day=pd.date_range("2020-01-01", periods=600, freq="h"))
    table.loc[::7, "shop"] = np.nan
    table.to_parquet("t.parquet")
    options = "--categories", "shop"
    expgrad.learn(table, *options)
    assert expgrad("learn", "t.parquet", *options, *SMALL, "--out", "copy.npz") == 0
    labels = table.pop("label")
    expected = linear.Classifier(bits=14, categories=["shop"]).fit(table, labels)
    assert expected.score(table, labels) > 0.8
    for name in ("model.npz", "copy.npz"):
        scores = linear.load(name).decision_function(table)
        np.testing.assert_array_equal(scores, expected.decision_function(table))


def test_predict_reports_what_scikit_learn_measures(expgrad):
    expgrad.learn(shoppers())
    new = shoppers(seed=1)
    result = expgrad.predict(new, "--keep", "shop")
    assert list(result) == ["shop", "prediction", "probability"]
    expected = {
        "examples": metrics.log_loss(new.label, result.probability),
        "Accuracy": metrics.accuracy_score(new.label, result.prediction),
        "AUC": metrics.roc_auc_score(new.label, result.probability),
    }
    for name, value in expected.items():
        reported = float(re.search(rf"{name}: (0\.\d+)", expgrad.err)[1])
        assert reported == pytest.approx(value, abs=2e-4)
    resaved = (
        new.rename(columns=str.upper).iloc[:, [2, 1, 0]].to_csv(sep=";", decimal=",")
    )
    again = expgrad.predict(f"Shoppers of May\n\n{resaved}")
    assert again.equals(result.drop(columns="shop"))


def test_each_row_gets_one_prediction_and_text_stays_text(expgrad):
    expgrad.learn(one_column([1, -1] * 50, [1, 0] * 50))
    rows = '=1+1,x\n-5,1\n,\n@a,lots\ncut\n"-a, ""b""",-1\n,\n'
    result = expgrad.predict(rows, "--keep", "=1+1")
    assert result["'=1+1"].fillna("").tolist() == ["-5", "", "'@a", "", '\'-a, "b"']
    assert result.probability.isna().tolist() == [False, False, True, True, False]
    assert result.prediction[[0, 4]].tolist() == [1, 0]
    assert "Line 4 of new.csv" in expgrad.err


def test_the_models_own_notation_decides_how_a_cell_is_read(expgrad):
    rows = [
        f"{int(k > 1)};{k}.250,50".replace(";0.", ";") for k in [0, 3, 1, 4, 2] * 40
    ]
    expgrad.learn("\n".join(["label;x", *rows]))
    chances = [
        expgrad.predict(f"x;z\n4.812;a\n{other}").probability[0]
        for other in ("", "10,50;a", "10.5;a")
    ]
    assert chances[0] == chances[1] == chances[2] > 0.9
    assert "--decimal" in expgrad.err


def test_a_category_matches_in_any_spelling_and_new_ones_get_a_warning(expgrad):
    expgrad.learn(one_column([1, 2] * 50, [1, 0] * 50), "--categories", "x")
    assert expgrad.predict("x\n1.0\n2.0\n").prediction.tolist() == [1, 0]
    assert "new to the model" not in expgrad.err
    expgrad.predict("x\nshop 1\nshop 2\n")
    assert "100% of the values of 'x' are new to the model" in expgrad.err


def test_a_file_with_no_header_may_lack_the_label(expgrad):
    expgrad.learn("1\t5\t1\n0\t5\t-1\n" * 50, "--no-header", "--drop", 2)
    assert expgrad.predict("5\t1\n5\t-1\n").prediction.tolist() == [1, 0]


def test_labels_that_the_model_lacks_do_not_block_predictions(expgrad):
    expgrad.learn("+1 1:1\n-1 2:1\n" * 20)
    assert expgrad.predict("0 1:1\n0 2:1\n").prediction.tolist() == [1, -1]
    assert "2 rows have an unknown label" in expgrad.err


@pytest.mark.parametrize(
    "write",
    [
        lambda k, u: 2010 + int(10 * u),
        lambda k, u: "" if k < 300 else u,
        lambda k, u: f"{1 + int(24 * u):02}/03/2024" if k > 300 else "12/03/2024",
    ],
    ids=["far from zero", "empty at first", "day first"],
)
def test_a_column_is_learnt_though_its_first_rows_mislead(expgrad, monkeypatch, write):
    monkeypatch.setattr(_blocks, "MOST_ROWS", 256)
    shares = np.random.default_rng(0).random(3000)
    table = one_column([write(*pair) for pair in enumerate(shares)], shares > 0.5)
    assert expgrad.learn(table) < 0.3
    assert re.search(r"\| x +\| +\+", expgrad.out)


@exhaustive
def test_a_timestamp_does_not_stop_the_learning_of_ids(expgrad):
    rng = np.random.default_rng(0)
    items = rng.integers(1000, size=6000)
    table = one_column(
        [f"w{k}" for k in items], rng.random(6000) < 0.1 + 0.8 * (items % 2)
    )
    plain = expgrad.learn(table)
    assert (
        expgrad.learn(table.assign(time=1.7e9 + np.arange(6000))) < 1.05 * plain < 0.6
    )


@exhaustive
@pytest.mark.parametrize("row", [0, 2000])
@pytest.mark.parametrize("column", ["x", "label"])
def test_one_outlier_does_not_erase_a_regression(expgrad, column, row):
    x, z, noise = np.random.default_rng(0).uniform(-2, 2, (3, 4500))
    table = pd.DataFrame({"label": 5 + 2 * x + z + noise / 4, "x": x, "z": z})

    def loss():
        expgrad.learn(table[:4000])
        predictions = expgrad.predict(table[4000:]).prediction
        return metrics.mean_squared_error(table.label[4000:], predictions)

    clean = loss()
    table.loc[row, column] = 99999
    assert loss() < 1.1 * clean < 0.12  # The noise alone gives 0.083.


@exhaustive
def test_a_class_may_first_appear_late(expgrad, monkeypatch):
    monkeypatch.setattr(_blocks, "MOST_ROWS", 256)
    rng = np.random.default_rng(0)
    labels = np.append(rng.choice([0, 1], 600), rng.choice([-1, 0, 1], 300))
    expgrad.learn(one_column([f"c{k}" for k in labels], labels))
    result = expgrad.predict("x\nc-1\nc0\nc1\n")
    assert result.prediction.tolist() == [-1, 0, 1]
    assert result.probability.min() > 0.9


@exhaustive
def test_weights_crosses_and_passes(expgrad):
    a, b, coin = np.random.default_rng(0).integers(2, size=(3, 2000))
    table = pd.DataFrame({"label": a ^ b, "a": a, "b": b})
    assert expgrad.learn(table, "--categories", "all") > 0.69
    assert expgrad.learn(table, "--categories", "all", "--cross", "a,b") < 0.1
    expgrad.learn(
        one_column("a", coin).assign(w=1 + 3 * coin), "--weight", "w", "--passes", 2
    )
    assert "Learnt 4,000" in expgrad.out
    assert expgrad.predict("x\na\n").probability[0] == pytest.approx(0.8, abs=0.04)


def test_several_files_and_from_give_the_model_of_one_file(expgrad):
    x = np.random.default_rng(0).normal(size=1500)
    table, in_order = one_column(x, x > 0), ("--no-shuffle", "--passes", 1, *SMALL)
    expgrad.learn(table, *in_order)
    expected = expgrad.predict(table)
    first, second = (
        saved(table[:1200], "a.csv"),
        saved(table[1200:][["x", "label"]], "b.csv"),
    )
    assert expgrad("learn", first, second, *in_order, "--out", "both.npz") == 0
    assert expgrad("learn", first, *in_order, "--out", "m.npz") == 0
    assert expgrad("learn", second, "--from", "m.npz", "--l1", 0.1) == 1
    assert "--l1 differs" in expgrad.err
    assert expgrad("learn", second, "--from", "m.npz", "--out", "m.npz", *in_order) == 0
    for model in ("both.npz", "m.npz"):
        assert expgrad.predict(table, model=model).equals(expected)


@pytest.mark.parametrize(
    ("buffer", "passes", "place"),
    [(256, 2, "line 257"), (999, "auto", "example 2,800")],
)
def test_an_interrupted_run_keeps_the_old_model_and_resumes(
    expgrad, monkeypatch, buffer, passes, place
):
    monkeypatch.setattr(_feed, "BUFFER_ROWS", buffer)
    monkeypatch.setattr(_blocks, "MOST_ROWS", 256)
    expgrad.learn(one_column([1, -1] * 9, [1, 0] * 9))
    old, learn = Path("model.npz").read_bytes(), Model.learn
    x = np.random.default_rng(0).normal(size=700)
    table = one_column(x, x > 0)
    expgrad.learn(table, "--passes", passes, "--out", "unbroken.npz")

    def interrupted(*arguments):
        os.kill(os.getpid(), signal.SIGINT)
        learn(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(Model, "learn", interrupted)
        for _ in range(4):
            assert expgrad("learn", "t.csv", *SMALL, "--passes", passes) == 130
    assert Path("model.npz").read_bytes() == old
    expgrad.learn(table, "--passes", passes)
    assert f"Going on after {place}" in expgrad.err
    assert expgrad.predict(table).equals(expgrad.predict(table, model="unbroken.npz"))
    assert not Path("model.unfinished.npz").exists()


def test_a_line_that_was_half_written_does_not_restart_the_run(expgrad):
    expgrad.learn("+1 1:1\n-1 2:1\n+1 1:0.", "--passes", 1)
    expgrad.learn("+1 1:1\n-1 2:1\n+1 1:0.5\n-1 2:1\n", "--passes", 1)
    assert "Going on after line 3" in expgrad.err
    assert "over 4 examples" in expgrad.out


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("label,x\n1,2,3\n1,2\n0,1\n", [], "Line 2 of bad.csv"),
        ("label,x\n1,2\n1,3\n", [], "must vary"),
        ("label,x\n", [], "no row"),
        ("label,x\n0,2\n1,3\n", ["--positive", 7], "none of the labels"),
        ("label,x,w\n0,2,1\n1,3,-1\n", ["--weight", "w"], "0 or above"),
        ("label,x\n0,2\n1,3\n", ["--cross", "x,z"], "--cross 'z' names no column"),
        ("label,x\n0,2\n1,3\n", ["--batch-size", "big"], "whole number"),
        ("1,2 7:1\n1 7:1\n2 8:1\n", [], "several labels"),
        ("1 7:1\n0 8:1\n1 8:1\n0 8:x\n", [], "Line 4 of bad.csv: each feature"),
        (
            "label,x\n" + "".join(f"c{k},1\n" for k in range(9)),
            [],
            "more than 5 classes",
        ),
    ],
)
def test_a_failure_names_its_cause_and_keeps_the_old_model(
    expgrad, monkeypatch, text, options, message
):
    monkeypatch.setattr(_target, "MOST_CLASSES", 5)
    expgrad.learn(one_column([1, -1] * 9, [1, 0] * 9))
    old = Path("model.npz").read_bytes()
    assert expgrad("learn", saved(text, "bad.csv"), *SMALL, *options) == 1
    assert message in expgrad.err
    assert not expgrad.out
    assert Path("model.npz").read_bytes() == old


def test_long_names_are_told_apart_and_too_few_slots_get_a_warning(expgrad):
    name = "How satisfied were you with the delivery of your order? " * 9
    expgrad.learn(pd.DataFrame({"label": [0, 1] * 9, name: ["barely", "very"] * 9}))
    assert "order? = barely" in expgrad.out
    assert "--bits" not in expgrad.err
    expgrad.learn(one_column([f"c{k}" for k in range(40_000)], [0, 1] * 20_000))
    assert "Raise --bits" in expgrad.err


def test_one_long_line_does_not_widen_the_other_steps():
    lengths = np.full(2000, 2)
    lengths[1000] = 20_000
    calls = list(_steps._calls(np.append(0, lengths.cumsum()), 0, 2000, 1))
    assert [row for first, last, _ in calls for row in range(first, last)] == [
        *range(2000)
    ]
    assert all(width >= lengths[first:last].max() for first, last, width in calls)
    work = sum((last - first) * width for first, last, width in calls)
    assert work < 10 * lengths.sum()


@exhaustive
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("classes.csv", ["--l1", 0.001, "--batch-size", 1]),
        ("numbers.csv", []),
        ("pairs.svm", []),
    ],
)
def test_a_model_of_release_3_predicts_as_it_did_and_learns_on(expgrad, name, options):
    with zipfile.ZipFile(DATA / "stream-models-v3.zip") as archive:
        archive.extractall()
    stem, text = f"stream-{Path(name).stem}", Path(name).read_text("utf-8")
    expected = pd.read_csv(f"{stem}-scores.csv").iloc[:, -1]

    def loss():
        return float(re.search(r"examples: (\S+)\. ", expgrad.err)[1])

    result = expgrad.predict(text, model=f"{stem}.npz").iloc[:, -1]
    np.testing.assert_allclose(result, expected, rtol=1e-4, atol=1e-6)
    before = loss()
    assert expgrad("learn", name, "--from", f"{stem}.npz", "--no-plot", *options) == 0
    assert not expgrad.predict(text).iloc[:, -1].equals(result)
    assert loss() < before


@exhaustive
@pytest.mark.parametrize(
    ("name", "options"),
    [("classes.csv", ["--l1", 0.001]), ("pairs.svm", ["--positive", 1])],
)
def test_a_run_of_release_3_goes_on_where_it_stopped(expgrad, name, options):
    with zipfile.ZipFile(DATA / "stream-models-v3.zip") as archive:
        archive.extractall()
    out = "--out", f"stream-{Path(name).stem}.npz", "--no-plot"
    in_order = "--no-shuffle", "--passes", 1, "--batch-size", 1
    assert expgrad("learn", name, "--bits", 10, *out, *in_order, *options) == 0
    assert "Learnt 80 examples" in expgrad.out
    assert "over 240 examples" in expgrad.out


@exhaustive
@pytest.mark.parametrize("size", [7, 1])
def test_the_loss_on_svmlight_is_that_of_the_dense_optimiser(expgrad, size):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(60, 40)) * (rng.random((60, 40)) < 0.2)
    labels = 1.0 * (rng.random(60) < expit(3 * rows[:, :10].sum(1)))
    optimizer, params = eg.ada_exp(), {"table": jnp.zeros(40), "bias": jnp.zeros(())}
    state, scores = optimizer.init(params), []
    for first in range(0, 60, size):
        x, y = rows[first : first + size], labels[first : first + size]
        scores.append(x @ np.float64(params["table"]) + float(params["bias"]))
        slope = (expit(scores[-1]) - y) / len(y)
        grads = {"table": jnp.float32(slope @ x), "bias": jnp.float32(slope.sum())}
        updates, state = optimizer.update(grads, state, params)
        params = optax.apply_updates(params, updates)
    dump_svmlight_file(rows, 2 * labels - 1, "t.svm", comment="made up")
    in_order = "--no-shuffle", "--passes", 1, "--batch-size", size
    loss = expgrad.learn(Path("t.svm").read_text(), *in_order)
    assert loss == pytest.approx(
        metrics.log_loss(labels, expit(np.concatenate(scores))), rel=1e-3
    )


@pytest.mark.parametrize("bad", ["12,3", "lots,3,some words,no", '1,3,"a"b,no'])
def test_a_bad_line_is_named_and_what_was_learnt_is_kept(expgrad, bad):
    lines = shoppers().to_csv(index=False).splitlines()
    saved("\n".join([*lines[:400], bad, *lines[400:]]), "t.csv")
    arguments = "learn", "t.csv", *SMALL, "--no-shuffle", "--passes", 1
    assert expgrad(*arguments) == 1
    assert "Line 401 of t.csv" in expgrad.err
    assert "399 examples so far" in expgrad.err
    assert expgrad(*arguments, "--skip-bad-lines") == 0
    assert "over 600 examples" in expgrad.out


@exhaustive
def test_it_reads_a_pipe_and_ends_quietly_when_its_reader_does(expgrad):
    command = [sys.executable, "-m", "expgrad_jax"]
    options = {"env": os.environ | {"PYTHONPATH": str(ROOT)}, "stderr": subprocess.PIPE}
    rows = b"label,x\n" + b"0,-1\n1,1\n" * 50_000
    subprocess.run([*command, "learn", "-"], input=rows, check=True, **options)
    Path("t.csv").write_bytes(rows)
    with subprocess.Popen(
        [*command, "predict", "model.npz", "t.csv"], stdout=subprocess.PIPE, **options
    ) as process:
        assert process.stdout.readline() == b"prediction,probability\n"
        assert process.stdout.readline().startswith(b"0,")
        process.stdout.close()
        assert process.stderr.read() == b""
    assert process.returncode == 0
