"""The estimators read a value alike in every type, and follow scikit-learn's ways."""

import decimal
import io
import os
import subprocess
import sys
import threading

import jax
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse
from sklearn.datasets import dump_svmlight_file, load_svmlight_file
from sklearn.feature_selection import SelectFromModel

from expgrad_jax import linear
from expgrad_jax.learner.model import _steps
from expgrad_jax.learner.model._schema import Schema
from tests.support import ROOT, exhaustive, extra

RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.normal(size=(300, 2)), columns=["a", "b"])
Y = X["a"] > 0
IDS = RNG.integers(10, size=300)
TIMES = pd.Timestamp("2024-01-01", tz="UTC") + pd.to_timedelta(IDS, "h")


def fitted(x, y, **options):
    """Most such models share one compiled program."""
    return linear.Classifier(passes=3, **options).fit(x, y)


def learn(expgrad, file):
    assert expgrad("learn", file, "--passes=3", "--no-plot") == 0, expgrad.err


def predict(expgrad, *arguments):
    assert expgrad("predict", *arguments) == 0, expgrad.err
    return pd.read_csv(io.StringIO(expgrad.out))


@pytest.mark.parametrize(
    ("one", "other", "categories"),
    [
        (IDS > 4, 1.0 * (IDS > 4), []),
        (IDS > 4, (IDS > 4).astype(str), []),
        (IDS, pa.array(map(decimal.Decimal, IDS.tolist()), pa.decimal128(38, 10)), [0]),
        (IDS, [f"{k:.10f}" for k in IDS], [0]),
        (TIMES, TIMES.tz_convert("Asia/Tokyo"), []),
        (TIMES, TIMES.tz_convert("Asia/Tokyo").astype(str), []),
    ],
    ids=["0 and 1", "words", "decimals", "padded", "zone", "offset"],
)
def test_a_value_means_the_same_in_another_type(one, other, categories):
    tables = [pa.table({"x": pa.array(cells)}) for cells in (one, other)]
    models = [fitted(table, IDS > 4, categories=categories) for table in tables]
    first, *rest = (m.predict_proba(table) for m in models for table in tables)
    assert np.mean(first.argmax(axis=1) == (IDS > 4)) > 0.9
    np.testing.assert_allclose(rest, [first] * 3, atol=1e-5)


def test_booleans_in_a_file_are_the_classes_of_a_program(expgrad):
    X.assign(label=Y).to_csv("t.csv", index=False)
    learn(expgrad, "t.csv")
    model = linear.load("model.npz").partial_fit(X, Y).partial_fit(X, 1 * Y)
    assert model.classes_.tolist() == [False, True]
    assert model.score(X, Y) > 0.95


def test_a_categorical_of_integers_stays_one_in_parquet(expgrad):
    pd.DataFrame({"shop": pd.Categorical(IDS), "label": IDS % 2}).to_parquet(
        "t.parquet"
    )
    learn(expgrad, "t.parquet")
    assert linear.load("model.npz").score(pd.DataFrame({"shop": IDS}), IDS % 2) == 1


def test_a_date_that_stands_for_no_end_does_not_hide_the_others(expgrad):
    days = np.datetime64("2021-01-01") + 100 * IDS
    ends = np.where(IDS == 9, np.datetime64("9999-12-31"), days).astype("M8[us]")
    table = pa.table({"ends": ends, "label": IDS > 4})
    pq.write_table(
        table, "t.parquet", use_deprecated_int96_timestamps=True, store_schema=False
    )
    learn(expgrad, "t.parquet")
    assert linear.load("model.npz").score(table, IDS > 4) == 1


@pytest.mark.parametrize("zero_based", [False, True])
def test_an_svmlight_file_and_its_matrix_have_the_same_columns(expgrad, zero_based):
    dump_svmlight_file(X, 1 * Y, "t.svm", zero_based=zero_based)
    matrix, labels = load_svmlight_file("t.svm")
    learn(expgrad, "t.svm")
    fitted(matrix, labels).save("python.npz")
    for path in ("model.npz", "python.npz"):
        model = linear.load(path)
        assert model.score(matrix, labels) > 0.95
        assert model.coef_.shape == (1, 2)
        written = predict(expgrad, path, "t.svm")
        expected = model.predict_proba(matrix)[:, 1]
        np.testing.assert_allclose(written["probability"], expected, rtol=1e-5)


def test_a_file_that_could_count_from_0_or_1_gets_a_warning(expgrad):
    fitted(scipy.sparse.csr_array(X), Y).save("python.npz")
    dump_svmlight_file(X[["a"]], 1 * Y, "t.svm", zero_based=False)
    predict(expgrad, "python.npz", "t.svm")
    assert "zero_based=True" in expgrad.err
    learn(expgrad, "t.svm")
    with pytest.warns(UserWarning, match="zero_based=True"):
        linear.load("model.npz").predict(np.ones((1, 5)))


def test_columns_whose_names_differ_in_case_have_their_own_weights():
    model = fitted(X.set_axis(["T", "t"], axis=1), X["a"] > X["b"])
    assert np.sign(model.coef_).tolist() == [[1, -1]]


@exhaustive
def test_features_share_no_weight_until_the_table_is_full_and_then_it_says_so():
    table = pd.DataFrame({"x": [f"c{k % 60}" for k in range(300)]})
    labels = np.arange(300) % 2
    ranking = fitted(table, labels, bits=6).strongest(99)
    assert dict(zip(ranking["feature"], ranking["weight"] > 0, strict=True)) == {
        f"x = c{k}": k % 2 for k in range(60)
    }
    with pytest.warns(UserWarning, match="Raise bits"):
        model = fitted(table, labels, bits=5)
    with pytest.warns(UserWarning, match="share a weight"):
        model.strongest()


def test_the_estimators_say_what_the_command_would_in_their_own_terms():
    with pytest.warns(UserWarning, match="Left out NO, .* name it in numbers") as seen:
        fitted(X.assign(NO=np.arange(300)), Y)
    assert seen[0].filename == __file__
    assert fitted(X.assign(NO=np.arange(300)), Y, numbers=["NO"]).coef_[0, 2]
    assert not fitted(X.assign(NO=np.arange(300)), Y, drop=["NO"]).coef_[0, 2]
    with pytest.raises(ValueError, match=r"'oops'.* with `drop`"):
        fitted(X.assign(b=[*range(299), "oops"]), Y)
    days = pd.DataFrame({"day": [f"0{k % 9 + 1}/03/2024" for k in IDS]})
    with pytest.warns(UserWarning, match="pass day_first=False"):
        guessed = fitted(days, IDS % 9 > 4)
    told = fitted(days, IDS % 9 > 4, day_first=True)
    np.testing.assert_array_equal(told.predict_proba(days), guessed.predict_proba(days))
    with pytest.warns(UserWarning, match="100% of the values of 'x0' are new"):
        fitted(IDS[:, None], IDS > 4, categories="all").predict(10 + IDS[:, None])


def test_decimal_and_text_decide_how_cells_are_read():
    prices = pd.DataFrame({"x": [f"{k + 1},250" for k in IDS]})
    comma, point = (fitted(prices, IDS > 4, decimal=mark).coef_ for mark in ",.")
    np.testing.assert_allclose(comma, 1000 * point, rtol=1e-3)
    words = fitted(
        pd.DataFrame({"x": ["so good", "so bad"] * 9}), [1, 0] * 9, text=["x"]
    )
    assert "x: good" in words.strongest()["feature"].tolist()


def test_feature_names_follow_scikit_learn():
    spaced = X.set_axis([" a", "b"], axis=1)
    model = fitted(spaced, Y)
    assert model.feature_names_in_.tolist() == [" a", "b"]
    with pytest.warns(UserWarning, match="does not have valid feature names"):
        model.predict(X.to_numpy())
    model.fit(X.set_axis([1, 2], axis=1), Y)
    assert not hasattr(model, "feature_names_in_")
    assert model.score(pd.DataFrame(X.to_numpy()), Y) > 0.95


def test_a_mask_selects_columns():
    table = X.assign(c=IDS)
    masked, named = (
        fitted(table, IDS % 2, categories=c) for c in ([False, False, True], ["c"])
    )
    np.testing.assert_array_equal(
        masked.predict_proba(table), named.predict_proba(table)
    )
    assert not hasattr(named, "coef_")
    with pytest.raises(ValueError, match="each of 3 columns"):
        fitted(table, Y, categories=[True])


@pytest.mark.parametrize("convert", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize(
    "labels",
    [
        Y,
        extra(np.sign(X["a"].round())),
        extra(50 * X["a"] + 7),
    ],
    ids=["two classes", "three", "numbers"],
)
def test_coef_and_intercept_give_the_scores(convert, labels):
    matrix, is_number = convert(X * [3, 2] + 1), labels.nunique() > 3
    model = (linear.Regressor if is_number else linear.Classifier)(passes=3)
    selector = SelectFromModel(model).fit(matrix, labels)
    assert selector.get_support().tolist() == [True, False]
    model = selector.estimator_
    scores = model.predict(matrix) if is_number else model.decision_function(matrix)
    expected = (matrix @ model.coef_.T + model.intercept_).squeeze()
    np.testing.assert_allclose(scores, expected, rtol=1e-5, atol=1e-4)


def test_an_array_is_scored_as_its_table_is_without_reading_each_column(monkeypatch):
    table = X.assign(b=X["b"].where(IDS > 2))
    model = fitted(table, Y)
    table.loc[0, "a"] = np.nan  # The model has seen no empty cell there.
    expected = model.decision_function(pa.table(table))
    monkeypatch.delattr(Schema, "examples")
    np.testing.assert_array_equal(model.decision_function(table), expected)


def test_rows_of_different_lengths_share_a_program():
    widths = {next(_steps._calls(np.array([0, k]), 0, 1, 1))[2] for k in range(70, 120)}
    assert widths == {128}


def test_labels_too_large_to_square_are_refused():
    with pytest.raises(ValueError, match="Rescale them"):
        linear.Regressor().fit(X, 1e200 * X["a"])


@exhaustive
def test_predict_writes_a_probability_for_each_class(expgrad):
    model = fitted(X, np.sign(X["a"].round()).astype(int))
    model.save("model.npz")
    X.to_csv("t.csv", index=False)
    written = predict(expgrad, "model.npz", "t.csv", "--probabilities")
    assert list(written) == ["prediction", *(f"probability of {k}" for k in (-1, 0, 1))]
    np.testing.assert_allclose(written.iloc[:, 1:], model.predict_proba(X), rtol=1e-5)


@exhaustive
def test_predict_answers_while_its_pipe_is_open(expgrad):
    fitted(X, Y).save("model.npz")
    with subprocess.Popen(
        [sys.executable, "-m", "expgrad_jax", "predict", "model.npz", "-"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        bufsize=0,
    ) as process:
        watchdog = threading.Timer(120, process.kill)
        watchdog.start()
        process.stdin.write(b"a,b\n2,0\n")
        answers = [process.stdout.readline() for _ in range(2)]
        process.stdin.write(b"-2,0\n")
        answers.append(process.stdout.readline())
        watchdog.cancel()
    assert [line.split(b",")[0] for line in answers] == [
        b"prediction",
        b"True",
        b"False",
    ]


def test_the_estimators_learn_on_the_first_cpu_whatever_the_default_device():
    with jax.default_device(jax.devices()[-1]):
        state = fitted(X, Y)._model.state
    used = {device for leaf in jax.tree.leaves(state) for device in leaf.devices()}
    assert used == {jax.devices("cpu")[0]}


def test_predict_names_the_class_when_capitals_decide_the_order(expgrad, tmp_path):
    rows = "".join(f"1.{k},no\n8.{k},Yes\n" for k in range(30))
    (tmp_path / "t.csv").write_text(f"x,y\n{rows}")
    expgrad("learn", "t.csv", "--no-plot")
    assert expgrad("predict", "model.npz", "t.csv") == 0
    assert "probability is that of 'no'" in expgrad.err
