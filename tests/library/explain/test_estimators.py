"""`counterfactual` on fitted estimators, ranges, one-hot columns and wide tables."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.special import expit
from sklearn import ensemble, linear_model, neighbors, svm, tree
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import FixedThresholdClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from expgrad_jax.explain import counterfactual
from tests.support import extra

DEBT = pd.DataFrame({"debt": np.arange(100)})
LABELS = [["no", "yes"], [False, True], [2, 1], [-1, 7], ["c", "a", "b"], [3, 1, 2]]
CLASSIFIERS = [
    linear_model.LogisticRegression,
    lambda: ensemble.RandomForestClassifier(5, random_state=0),
    svm.LinearSVC,
    neighbors.KNeighborsClassifier,
    linear_model.RidgeClassifier,
]
REGRESSORS = [linear_model.Ridge, lambda: tree.DecisionTreeRegressor(random_state=0)]


def draw_table(rng):
    """Returns a frame with one-hot groups, a score for each row, and the groups."""
    raw = pd.DataFrame(
        {
            "age": rng.integers(18, 70, 300),
            "home_type": rng.choice(["own", "rent", "for free"], 300),
            "income": rng.lognormal(size=300).round(2),
            "home_town": rng.choice(list("abcde"), 300, p=[0.5, 0.3, 0.1, 0.08, 0.02]),
            "has_car": rng.random(300) < 0.5,
            "has_dog": rng.random(300) < 0.3,
        }
    )
    dropped = bool(rng.integers(2))
    frame = pd.get_dummies(
        raw, drop_first=dropped, dtype=[bool, int, float][rng.integers(3)]
    )
    values = frame.to_numpy(float)
    score = (values / values.std(0)) @ rng.normal(size=values.shape[1])
    groups = [
        np.flatnonzero(frame.columns.str.startswith(n))
        for n in ("home_type", "home_town")
    ]
    return frame, score, groups, dropped


@pytest.mark.parametrize("seed", range(60))
def test_whatever_is_found_is_legal_and_the_estimator_confirms_it(seed):
    rng = np.random.default_rng(seed)
    frame, score, groups, dropped = draw_table(rng)
    data = [frame, frame.to_numpy(float), pl.DataFrame(dict(frame.items()))][
        rng.integers(3)
    ]
    if is_number := rng.random() < 0.3:
        model, y = REGRESSORS[rng.integers(2)](), score
        target = tuple(np.quantile(score, [0.6, 0.7]))
    else:
        names = np.array(LABELS[rng.integers(len(LABELS))])
        y = names[score.argsort().argsort() * len(names) // len(score)]
        model, target = (
            CLASSIFIERS[rng.integers(5)](),
            [None, names[-1]][rng.integers(2)],
        )
        if len(names) == 2 and hasattr(model, "predict_proba"):
            model = FixedThresholdClassifier(
                model, threshold=rng.uniform(0.2, 0.8), pos_label=max(names)
            )
    model = make_pipeline(StandardScaler(), model).fit(data, y)
    result = counterfactual(model, data[:6], data=data, target=target, max_queries=5000)

    before, after = model.predict(data[:6]), model.predict(result.input)
    if is_number:
        was, now = ((target[0] <= x) & (x <= target[1]) for x in (before, after))
        np.testing.assert_allclose([result.label, result.new_label], [before, after])
    else:
        was, now = (
            x != before if target is None else x == target for x in (before, after)
        )
        np.testing.assert_array_equal([result.label, result.new_label], [before, after])
    np.testing.assert_array_equal(result.found, now & ~was)
    assert np.all(result.found | was)
    assert np.all(result.margin[result.found] > 0)
    new, old = (np.asarray(x, float) for x in (result.input, data))
    assert np.all((old.min(0) <= new) & (new <= old.max(0)))
    assert np.all((new == new.round())[:, np.all(old == old.round(), axis=0)])
    for group in groups:
        assert set(new[:, group].sum(1)) <= ({0, 1} if dropped else {1})


def test_a_method_keeps_its_reading_and_warns_of_the_other():
    model = LinearDiscriminantAnalysis().fit(DEBT, np.where(DEBT["debt"] < 50, 1, 2))
    with pytest.warns(UserWarning, match="class 2 of .* Pass the estimator") as caught:
        result = counterfactual(model.predict_proba, DEBT[10:11], data=DEBT, target=1)
    assert result.changes == [{"debt": (10, 50)}]
    assert caught[0].filename == __file__
    strict = FixedThresholdClassifier(model, threshold=0.8, pos_label=2).fit(
        DEBT, model.predict(DEBT)
    )
    with pytest.warns(UserWarning, match="tuned threshold"):
        counterfactual(strict.predict_proba, DEBT[10:11], data=DEBT)
    least = np.argmax(strict.predict(DEBT) == 2)
    assert counterfactual(strict, DEBT[10:11], data=DEBT).changes == [
        {"debt": (10, least)}
    ]


@pytest.mark.parametrize("way", ["estimator", "predict", "predict_proba", "function"])
def test_a_misspelt_class_is_refused_with_the_classes(way):
    model = tree.DecisionTreeClassifier().fit(
        DEBT, np.where(DEBT["debt"] > 50, "high", "low")
    )
    ways = {"estimator": model, "function": lambda table: model.predict(table)}
    with pytest.raises(ValueError, match=r"\['high', 'low'\]"):
        counterfactual(
            ways.get(way) or getattr(model, way), DEBT[:1], data=DEBT, target="High"
        )


@pytest.mark.parametrize(
    ("target", "area"),
    [((400, 450), 115), ((420, 420), 120), ((4e4, None), 11_429), ([9e3, 9004], 2572)],
)
@pytest.mark.parametrize("rows", [1, 2])
def test_a_range_is_reached_at_its_nearer_end_however_narrow(target, area, rows):
    data = pd.DataFrame({"area": np.arange(30, 20_000, 7)})
    result = counterfactual(
        lambda d: 3.5 * d["area"], data[:rows], data=data, target=target
    )
    assert result.input["area"].tolist() == [area] * rows
    assert result.new_label.tolist() == [3.5 * area] * rows


def test_a_regressor_needs_a_range_and_a_pair_may_still_name_two_classes():
    model = linear_model.Ridge().fit(DEBT, DEBT["debt"] / 3)
    with pytest.raises(ValueError, match=r"target=\(400, 450\)"):
        counterfactual(model, DEBT[:1], data=DEBT)
    rows = DEBT.iloc[[90, 10]]
    result = counterfactual(
        lambda d: expit(d["debt"] - 49.5), rows, data=DEBT, target=(0, 1)
    )
    assert result.input["debt"].tolist() == [49, 50]


@pytest.mark.parametrize(
    ("options", "new"),
    [
        ({}, "home_own"),
        ({"frozen": ["home_own"]}, "home_free"),
        ({"frozen": "home"}, "home_rent"),
    ],
)
def test_a_move_within_a_group_is_one_change_that_obeys_each_member(options, new):
    data = pd.get_dummies(pd.DataFrame({"home": ["rent", "own", "free"] * 9}))

    def predict(table):
        return 0.1 + 0.8 * table["home_own"] + 0.6 * table["home_free"]

    result = counterfactual(predict, data[:1], data=data, **options)
    assert [name for name in data if result.input[name].item()] == [new]
    assert result.minimal == result.found == (new != "home_rent")


def test_narrow_floats_keep_their_decimals_and_numpy_booleans_have_an_order():
    data = pd.DataFrame({"debt": np.float32(np.arange(500) / 10)})
    result = counterfactual(lambda d: expit(d["debt"] - 16.15), data[21:22], data=data)
    assert result.changes == [{"debt": (2.1, 16.2)}]
    data = pd.DataFrame({"b": pd.Series([np.False_, np.True_], dtype=object)})
    result = counterfactual(
        lambda d: 0.1 + 0.8 * d["b"].astype(float),
        data[:1],
        data=data,
        increasing=["b"],
    )
    assert result.changes == [{"b": (False, True)}]


def typed_in(rows, changes):
    """Returns the rows in float64, with the new values as `changes` shows them."""
    table = np.array(rows, np.float64)
    for row, change in zip(table, changes, strict=True):
        for name, (_, new) in change.items():
            row[int(name)] = new
    return table


@pytest.mark.parametrize("dtype", ["float32", "float16"])
@pytest.mark.parametrize("library", ["numpy", "pandas", "polars"])
@pytest.mark.parametrize("direction", [1, -1])
def test_the_shown_values_work_as_float64_at_a_threshold(dtype, library, direction):
    values = (direction * np.random.default_rng(0).random((40, 2))).astype(dtype)
    data = {
        "numpy": values,
        "pandas": pd.DataFrame(values),
        "polars": pl.DataFrame({"0": values[:, 0], "1": values[:, 1]}),
    }[library]
    rows, sizes = data[np.abs(values).sum(1).argmin() :][:1], []
    for threshold in np.float64(values[np.abs(values).min(1) > 0.5]):

        def predict(table, threshold=threshold):
            sizes.append(len(table))
            return 1.0 * np.all(direction * (np.array(table) - threshold) >= 0, axis=1)

        def as_stored(table):
            assert np.asarray(table).dtype == dtype
            return predict(table)

        sizes.clear()
        result = counterfactual(as_stored, rows, data=data)
        assert result.queries == sum(sizes)
        assert len(result.changes[0]) == 2
        assert predict(typed_in(rows, result.changes)) == 1
        assert predict(typed_in(rows, result.changes).astype(dtype)) == 1


def test_the_shown_values_alter_the_class_of_boosted_trees():
    rng = np.random.default_rng(0)
    data = rng.random((400, 3), "float32")
    labels = data[:, 0] + data[:, 1] * data[:, 2] + rng.normal(0, 0.1, 400) > 0.8
    model = ensemble.HistGradientBoostingClassifier(max_iter=10).fit(data, labels)
    result = counterfactual(model, data[:40], data=data)
    assert result.found.all()
    assert np.all(model.predict(typed_in(data[:40], result.changes)) != result.label)


def test_a_float32_category_is_shown_exactly():
    data = np.float32([[0.1], [0.3], [0.7]])
    result = counterfactual(
        lambda x: 1.0 * (x[:, 0] == data[1, 0]), data[:1], data=data, categorical=[0]
    )
    assert result.changes == [{0: (0.1, float(data[1, 0]))}]


@pytest.mark.parametrize("kind", ["classifier", "scores", "range"])
def test_a_row_that_already_meets_the_target_is_unchanged_and_not_found(kind):
    data = np.arange(10.0)[:, None]
    model = tree.DecisionTreeClassifier().fit(data, np.where(data[:, 0] > 4, "b", "a"))
    predict, target, label = {
        "classifier": (model, "b", "b"),
        "scores": (model.predict_proba, 1, 1),
        "range": (lambda x: x[:, 0], (5.0, None), 8.0),
    }[kind]
    result = counterfactual(predict, data[[8, 2]], data=data, target=target)
    assert result.found.tolist() == [False, True]
    assert result.changes == [{}, {0: (2, 5)}]
    assert result.label[0] == result.new_label[0] == label
    assert result.input[0] == 8


@pytest.mark.parametrize("width", [1000, extra(10_000)])
def test_a_wide_row_stays_within_its_queries_and_its_batches(width):
    rng, sizes = np.random.default_rng(0), []
    data, w = pd.DataFrame(rng.normal(size=(50, width))), rng.normal(size=width)
    bias = data.iloc[0] @ w - 30

    def predict(table):
        sizes.append(len(table))
        return bias - table.to_numpy() @ w

    budget = 6 * width + 5000
    result = counterfactual(
        predict,
        data[:1],
        data=data,
        outputs="logits",
        max_queries=budget,
        chunk_size=100,
    )
    assert result.found
    assert result.queries == sum(sizes) <= budget
    assert max(sizes) == 100
