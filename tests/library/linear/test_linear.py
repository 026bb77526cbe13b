"""The scikit-learn estimators."""

import importlib
import pickle
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
from sklearn.base import clone
from sklearn.linear_model import Lasso
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.estimator_checks import check_estimator

from expgrad_jax import linear
from expgrad_jax.learner.model import _model, _steps
from tests.shoppers import shoppers
from tests.support import exhaustive

# These checks shuffle the rows, and expect a weight of 2 to equal a repeated row.
ORDER_MATTERS = {
    f"check_sample_weight_equivalence_on_{kind}_data": "the order of the rows matters"
    for kind in ("dense", "sparse")
}


def reviews(seed=0):
    table = shoppers(seed=seed)
    return table.drop(columns="label"), table["label"]


@exhaustive
@pytest.mark.parametrize("kind", [linear.Classifier, linear.Regressor])
def test_it_passes_the_checks_of_scikit_learn(kind):
    results = check_estimator(
        kind(bits=10), expected_failed_checks=ORDER_MATTERS, on_skip=None, on_fail=None
    )
    failed = [r for r in results if r["status"] == "failed"]
    assert {r["check_name"]: r["exception"] for r in failed} == {}
    assert sum(r["status"] == "passed" for r in results) > 45


@pytest.mark.parametrize(
    "convert", [pl.from_pandas, pa.table, np.asarray, lambda x: x.to_numpy().tolist()]
)
def test_every_kind_of_table_gives_one_model(convert):
    x, y = reviews()
    expected = linear.Classifier(bits=14, categories=[1]).fit(x, y).predict_proba(x)
    model = linear.Classifier(bits=14, categories=[1]).fit(convert(x), y)
    if hasattr(model, "feature_names_in_"):
        np.testing.assert_array_equal(model.predict_proba(x[x.columns[::-1]]), expected)
    else:
        np.testing.assert_array_equal(model.predict_proba(convert(x)), expected)


def test_it_survives_clone_pickle_and_a_file_and_goes_on_learning(tmp_path):
    (x, y), (new_x, new_y) = reviews(), reviews(1)
    search = GridSearchCV(
        make_pipeline(FunctionTransformer(), linear.Classifier(bits=14)),
        {"classifier__categories": [(), ("shop",)]},
        scoring="neg_log_loss",
        cv=2,
    ).fit(x, y)
    model = search.best_estimator_[-1]
    assert model.categories == ("shop",)
    model.save(tmp_path / "model")
    copies = [pickle.loads(pickle.dumps(model)), linear.load(tmp_path / "model")]
    copies.append(clone(model).fit(x, y))
    before = model.predict_proba(new_x)
    after = model.partial_fit(new_x, new_y).predict_proba(new_x)
    assert log_loss(new_y, after) < log_loss(new_y, before) < 0.5
    for copy in copies:
        np.testing.assert_array_equal(copy.predict_proba(new_x), before)
        copy.partial_fit(new_x, new_y)
        np.testing.assert_array_equal(copy.predict_proba(new_x), after)
    assert "shop = 3" in model.strongest(5)["feature"].tolist()


def test_a_row_is_predicted_alike_alone_and_among_others():
    x, y = reviews()
    model = linear.Classifier(bits=14).fit(x, y)
    alone = [model.decision_function(x[k : k + 1])[0] for k in range(590, 600)]
    np.testing.assert_array_equal(model.decision_function(x)[590:], alone)


@exhaustive
@pytest.mark.parametrize("growth", [((0, 1),), ((0, 1), (2000, 64))])
def test_with_l1_it_nears_the_lasso_in_batches_of_any_size(monkeypatch, growth):
    monkeypatch.setattr(_steps, "GROWTH", growth)
    rng = np.random.default_rng(0)
    x = rng.normal(size=(20_000, 20))
    y = 2 * x[:, 0] - x[:, 1] + rng.normal(size=len(x))
    units = 10.0 ** rng.integers(-3, 4, 20)
    model = linear.Regressor(l1=0.2).fit((x + 5) * units, 1e4 * y)
    # Its loss is half ours, and our l1 is in the standardised unit of the label.
    l1 = 0.2 * y.std()
    best, found = Lasso(l1 / 2).fit(x, y).coef_, model.strongest()
    assert found["feature"].tolist() == ["x0", "x1"]
    ours = np.pad(found["weight"] * units[:2] / 1e4, (0, 18))
    start, end, optimum = (
        np.mean((x @ w - y) ** 2) + l1 * np.abs(w).sum() for w in (0 * best, ours, best)
    )
    assert end - optimum < 0.01 * (start - optimum)


@exhaustive
def test_a_duration_has_one_unit_and_numbers_in_another_unit_get_a_warning():
    rng = np.random.default_rng(0)
    seconds, share = rng.integers(1, 1000, 500), rng.random(500)
    table = pd.DataFrame({"wait": seconds.astype("timedelta64[s]"), "share": share})
    table.loc[7, "wait"] = pd.NaT
    model = linear.Regressor().fit(table, seconds + 100 * share)
    assert model.score(table, seconds + 100 * share) > 0.98
    finer = table.astype({"wait": "timedelta64[ns]"})
    np.testing.assert_array_equal(model.predict(finer), model.predict(table))
    with pytest.warns(UserWarning, match="values of 'share' are far outside"):
        model.predict(table.assign(share=100 * share))


@exhaustive
def test_a_table_that_grows_learns_as_one_that_had_room(monkeypatch):
    rng = np.random.default_rng(0)
    x = scipy.sparse.random_array((600, 300), density=0.02, rng=rng).tocsr()
    y = (x @ rng.normal(size=(300, 4))).argmax(axis=1)

    def scores():
        model = linear.Classifier().partial_fit(x[:5], y[:5], classes=range(4))
        return model.partial_fit(x[5:], y[5:]).decision_function(x.toarray())

    expected = scores()
    monkeypatch.setattr(_model, "FIRST_WEIGHTS", 256)
    np.testing.assert_allclose(scores(), expected, atol=1e-5)
    assert np.mean(expected.argmax(axis=1) == y) > 0.7


@pytest.mark.parametrize(
    ("options", "change", "message"),
    [
        ({"l1": -1}, {}, "l1 must be"),
        ({"bits": 40}, {}, "bits must be"),
        ({"cross": ["shop", "income"]}, {}, "pairs of columns"),
        ({"categories": ["shops"]}, {}, "try 'shop'"),
        ({}, {"income": np.inf}, "Row 0 of X: Column 'income'"),
        ({}, {"shop": [[1]] * 600}, "Column 'shop' holds list"),
    ],
)
def test_bad_input_names_the_remedy(options, change, message):
    x, y = reviews()
    with pytest.raises(ValueError, match=message):
        linear.Classifier(**options).fit(x.assign(**change), y)


def test_a_missing_extra_is_named(monkeypatch):
    for name in [name for name in sys.modules if name.startswith("expgrad_jax.linear")]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(ImportError, match=r"pip install \"expgrad_jax\[learn\]\""):
        importlib.import_module("expgrad_jax.linear")


def test_a_newer_format_is_refused(tmp_path):
    np.savez(tmp_path / "new.npz", format_version=99)
    with pytest.raises(ValueError, match="upgrade expgrad_jax"):
        linear.load(tmp_path / "new.npz")


def test_the_types_of_a_frame_set_the_kinds_of_its_columns():
    x = pd.DataFrame({"shop": pd.Categorical([7, 8] * 20)})
    model = linear.Classifier(bits=14).fit(x, [True, False] * 20)
    assert set(model.strongest()["feature"]) == {"shop = 7", "shop = 8"}
    assert model.predict(pd.DataFrame({"shop": [7.0, 8.0]})).tolist() == [True, False]


@pytest.mark.parametrize(
    "table",
    [
        lambda y: pl.DataFrame({"x": [f"c{k}" for k in y]}),
        lambda y: pl.DataFrame({"x": [f"c{k}" for k in y]}).cast(pl.Categorical),
        lambda y: pd.DataFrame({"x": pd.cut(y, 2)}),
        lambda y: pd.DataFrame({"x": pd.to_datetime(y, unit="D").to_period("D")}),
        lambda y: pd.DataFrame({"x": [1 if k else "none" for k in y]}),
        lambda y: scipy.sparse.coo_matrix(y[:, None]),
    ],
)
def test_a_column_of_any_type_is_learnt(table):
    y = np.repeat([0, 1], 50)
    assert linear.Classifier(bits=14).fit(table(y), y).score(table(y), y) == 1
