"""The learner gives a good model or a warning, whatever the order of the rows."""

import signal
import threading

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.datasets import load_iris
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import log_loss

from experiments.comparison import tables
from expgrad_jax import linear
from expgrad_jax.learner.model import _learner, _steps
from expgrad_jax.learner.reader import _blocks
from tests.support import exhaustive, extra


def clicks(count=300, seed=0, offset=0.0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(count, 2))
    return x, rng.random(count) < expit(x @ [2, 1] + offset)


def loss(model, **options):
    x, y = clicks(5000, seed=1, **options)
    return log_loss(y, model.predict_proba(x))


def learn(expgrad, x, y):
    expgrad.learn(pd.DataFrame(x).add_prefix("x").assign(label=y))
    return linear.load("model.npz")


@exhaustive
@pytest.mark.parametrize("order", tables.ORDERS)
def test_ordinary_tables_have_the_loss_of_scikit_learn(order):
    for name, split in tables.splits(None, seed=0):
        if name in ("diabetes", "breast_cancer"):
            split = tables.ordered(split, order)
            ours = tables.of_fit(split), tables.of_command(split)
            assert max(ours) < 1.1 * tables.of_scikit_learn(split)


@pytest.mark.parametrize("key", ["label", "column"])
def test_a_table_that_is_nearly_sorted_is_learnt(expgrad, key):
    x, y = clicks()
    rows = np.roll(np.argsort(y if key == "label" else x[:, 0], kind="stable"), -1)
    peer = LogisticRegression().fit(x, y)
    x, y = x[rows], y[rows]
    for model in linear.Classifier().fit(x, y), learn(expgrad, x, y):
        assert loss(model) < 1.02 * loss(peer)


@exhaustive
def test_iris_is_learnt_with_one_row_out_of_place():
    x, y = load_iris(return_X_y=True)
    rows = np.roll(np.arange(150), -1)
    assert linear.Classifier().fit(x[rows], y[rows]).score(x, y) > 0.96


@exhaustive
def test_l2_is_the_ridge_of_scikit_learn_and_leaves_the_intercept_free():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1000, 3))
    y = 50 + x @ [3, -2, 1] + rng.normal(size=1000)
    model = linear.Regressor(l2=1.0).fit(x, y)
    peer = Ridge(alpha=1000 / 2).fit(x, y)
    np.testing.assert_allclose(model.coef_, peer.coef_, rtol=0.05)
    assert model.intercept_ == pytest.approx(peer.intercept_, abs=0.1)


def test_costly_rows_get_fewer_passes(expgrad, monkeypatch):
    x, y = clicks()
    learn(expgrad, x, y)
    assert "Learnt 15,000 examples" in expgrad.out
    monkeypatch.setattr(_learner, "MOST_UPDATES", 4 * 300 * 3)
    learn(expgrad, -x, y)
    assert "Learnt 1,200 examples" in expgrad.out


def test_sorted_batches_get_a_warning():
    x, y = clicks(2000)
    model = linear.Classifier().partial_fit(x[~y], y[~y], classes=[False, True])
    with pytest.warns(UserWarning, match="favours the last rows.* one call of fit"):
        model.partial_fit(x[y], y[y])


def test_a_model_no_better_than_a_constant_gets_a_warning():
    x, y = clicks()
    with pytest.warns(UserWarning, match="constant prediction"):
        linear.Classifier(passes=1).fit(0 * x, y)


@exhaustive
def test_sampled_negatives_with_weights_give_the_model_of_all_rows():
    x, y = clicks(200_000, offset=-6)
    kept = y | (np.arange(len(y)) % 100 == 0)
    model = linear.Classifier().fit(x[kept], y[kept], np.where(y[kept], 1, 100))
    assert loss(model, offset=-6) < 1.05 * loss(
        LogisticRegression().fit(x, y), offset=-6
    )


@pytest.mark.parametrize("decay", [100, extra(50), extra(700)])
def test_weights_that_decay_give_a_useful_model(decay):
    x, y = clicks(40_000)
    weights = np.exp(decay * np.linspace(-1, 0, len(y)))
    assert loss(linear.Classifier(passes=1).fit(x, y, weights)) < 0.5
    stream = linear.Classifier()
    for rows in np.split(np.arange(len(y)), 40):
        stream.partial_fit(x[rows], y[rows], sample_weight=weights[rows])
    assert loss(stream) < 0.5


def test_a_batch_whose_weights_are_zero_changes_nothing():
    x, y = clicks()
    model = linear.Classifier().partial_fit(x, y)
    before = model.predict_proba(x)
    model.partial_fit(x[:5], y[:5], sample_weight=np.zeros(5))
    np.testing.assert_array_equal(model.predict_proba(x), before)


@pytest.mark.parametrize("class_weight", ["balanced", {True: 9.0}])
def test_class_weights_mean_what_they_do_in_scikit_learn(class_weight, tmp_path):
    x, y = clicks(1000, offset=-3)
    model = linear.Classifier(class_weight=class_weight).fit(x, y)
    peer = LogisticRegression(class_weight=class_weight).fit(x, y)
    assert np.abs(model.predict_proba(x) - peer.predict_proba(x)).mean() < 0.02
    model.save(tmp_path / "model")
    again = linear.load(tmp_path / "model").partial_fit(x, y)
    np.testing.assert_array_equal(again.coef_, model.partial_fit(x, y).coef_)


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
@pytest.mark.parametrize("fault", ["cell", "interrupt"])
def test_a_call_that_fails_leaves_the_model_as_it_was(monkeypatch, method, fault):
    monkeypatch.setattr(_blocks, "MOST_ROWS", 256)
    x, y = clicks(600)
    model, twin = (linear.Classifier(passes=1).fit(x, 1 * y) for _ in range(2))
    step = _steps._loop

    def interrupted(*arguments):
        step(*arguments)  # It has used up the state that it was given.
        signal.default_int_handler(signal.SIGINT, None)

    with monkeypatch.context() as patch, pytest.raises((ValueError, KeyboardInterrupt)):  # noqa: PT012
        if fault == "cell":
            getattr(model, method)(np.r_[x, [[np.inf, 0]]], np.r_[y, 7])
        patch.setattr(_steps, "_loop", interrupted)
        getattr(model, method)(x, 1 * y)
    assert model.classes_.tolist() == [0, 1]
    for estimator in model, twin:
        estimator.partial_fit(x, 1 * y)
    np.testing.assert_array_equal(model.predict_proba(x), twin.predict_proba(x))


def test_another_thread_can_predict_during_partial_fit(monkeypatch):
    x, y = clicks()
    model, step, found = linear.Classifier().partial_fit(x, y), _steps._loop, []
    expected = linear.Classifier().partial_fit(x, y).predict_proba(x)

    def served(*arguments):
        result = step(*arguments)
        thread = threading.Thread(target=lambda: found.append(model.predict_proba(x)))
        thread.start()
        thread.join()
        return result

    monkeypatch.setattr(_steps, "_loop", served)
    model.partial_fit(x, y)
    np.testing.assert_array_equal(found, [expected])


def test_weights_that_are_not_finite_are_never_saved(expgrad, monkeypatch, tmp_path):
    read = _steps.read
    monkeypatch.setattr(
        _steps, "read", lambda *a: {n: np.nan * x for n, x in read(*a).items()}
    )
    (tmp_path / "t.csv").write_text("label,x\n" + "0,1\n1,2\n" * 9)
    assert expgrad("learn", "t.csv", "--no-plot") == 1
    assert "not finite" in expgrad.err
    assert not list(tmp_path.glob("*.npz"))


@exhaustive
def test_one_row_at_a_time_follows_a_drift():
    (x, y), (new_x, new_y) = clicks(100_000, seed=2), clicks(10_000)
    model = linear.Classifier(batch_size=1).partial_fit(x * [1, -1], y)
    assert loss(model.partial_fit(new_x, new_y)) < 0.47
