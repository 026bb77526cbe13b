import datetime
import tracemalloc
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.special import expit

from expgrad_jax.explain import counterfactual
from tests.support import exhaustive

N = 200
INCOMES = np.random.default_rng(0).uniform(10, 90, N - 4).round(2)
DAY = datetime.date(2020, 1, 1)
VALUES = {
    "id": list(range(N)),
    "name": [f"n{k}" for k in range(N)],
    "day": [DAY + datetime.timedelta(k % 9) for k in range(N)],
    "constant": [1] * N,
    "job": ["cook", None, "clerk", "nurse"] * (N // 4),
    "grade": ["low", "mid", "low", "high"] * (N // 4),
    "owner": [False, False, False, True] * (N // 4),
    "children": [0, 1, None, 5] * (N // 4),
    "income": [20.5, 30.25, None, 90.0, *INCOMES.tolist()],
}
GRADES = ["low", "mid", "high"]
PANDAS = pd.DataFrame(VALUES, index=np.arange(N)[::-1] // 2).astype(
    {"grade": pd.CategoricalDtype(GRADES, True), "children": "Int8", "day": "M8[ns]"}
)
POLARS = pl.DataFrame(
    VALUES, schema_overrides={"grade": pl.Enum(GRADES), "children": pl.Int8}
)
frames = pytest.mark.parametrize("data", [PANDAS, POLARS], ids=["pandas", "polars"])


def numbers(column):
    return np.array([0 if pd.isna(x) else x for x in column.to_list()], float)


def loan(frame):
    """Any column would do, if it could be changed."""
    assert list(frame.columns) == list(VALUES)
    texts = {name: np.array(frame[name].to_list(), object) for name in ("job", "grade")}
    score = 1.0 * (texts["job"] == "nurse") + (texts["grade"] == "high")
    score += numbers(frame["owner"]) + numbers(frame["children"]) / 4
    score += numbers(frame["income"]) / 40 + numbers(frame["id"]) // 9
    return expit(score + numbers(frame["constant"]) - 3.01)


@frames
def test_the_answer_is_legal_nearest_and_keeps_the_frames_form(data):
    rows = data[:3][list(VALUES)[::-1]]
    before = repr(rows), repr(data)
    result = counterfactual(loan, rows, data=data, frozen=["job", "grade", "owner"])
    assert result.changes[0] == {"income": (20.5, pytest.approx(80.41, abs=0.011))}
    assert result.changes[1].keys() == result.changes[2].keys() == {"income"}
    assert result.changes[2]["income"][0] is None
    assert result.minimal.all()
    assert np.all(loan(result.input[list(VALUES)]) > 0.5)
    assert list(result.input.columns) == list(rows.columns)
    assert list(result.input.dtypes) == list(rows.dtypes)
    assert list(getattr(result.input, "index", [])) == list(getattr(rows, "index", []))
    assert (repr(rows), repr(data)) == before


@frames
def test_constraints_make_more_columns_change(data):
    options = {"ranges": {"income": (None, 25), "job": ["cook", "clerk"]}}
    options |= {"increasing": ["grade", "owner"], "decreasing": "children"}
    (changes,) = counterfactual(loan, data[:1], data=data, **options).changes
    assert changes == {"grade": ("low", "high"), "owner": (False, True)}


@frames
def test_where_no_answer_exists_the_row_comes_back(data):
    for frozen in (["job", "grade", "owner", "income"], list(VALUES)):
        result = counterfactual(loan, data[:1], data=data, frozen=frozen)
        assert not result.found.any()
        assert not result.minimal.any()
        assert result.input.equals(data[:1])
        assert result.queries[0] < 10


def test_rows_of_other_types_and_with_a_category_that_the_data_lacks():
    data = PANDAS.astype({"job": "category"})
    rows = pd.DataFrame({k: v[:1] for k, v in VALUES.items()}).assign(
        job="pilot", income=45
    )
    rows = rows.astype({"job": "category"}).assign(note="kept")
    result = counterfactual(
        loan, rows, data=data, frozen=["job", "grade", "owner", "income"]
    )
    assert result.changes == [{"children": (0, 4)}]
    result = counterfactual(
        loan, rows, data=data, frozen=["grade", "owner", "children"]
    )
    assert result.input[["job", "income", "note"]].values.tolist() == [
        ["nurse", 45, "kept"]
    ]


@pytest.mark.parametrize("library", [pd, pl])
def test_decimals_stay_decimals(library):
    data = library.DataFrame({"fee": [Decimal(k) / 4 for k in range(9)]})

    def predict(frame):
        return expit([float(fee - Decimal("1.105")) for fee in frame["fee"]])

    result = counterfactual(predict, data[:1], data=data, increasing=["fee"])
    assert result.changes == [{"fee": (0, Decimal("1.11"))}]
    assert list(result.input["fee"]) == [Decimal("1.11")]
    assert list(result.input.dtypes) == list(data.dtypes)


@pytest.mark.parametrize("sign", [1, -1])
def test_whole_numbers_beyond_the_range_of_int64_are_reached(sign):
    data = sign * np.geomspace(1, 1e24, 50).round()[:, None]
    result = counterfactual(lambda x: 1.0 * (abs(x[:, 0]) > 1e22), data[:1], data=data)
    assert result.input[0, 0] == pytest.approx(sign * 1e22, rel=0.02)


def test_binned_numbers_are_ordered_categories():
    data = pd.DataFrame({"age": pd.cut(np.arange(20, 60), [0, 30, 50, 99])})

    def predict(frame):
        return expit(np.abs(frame["age"].cat.codes - 1) - 0.5)

    result = counterfactual(predict, data[15:16], data=data, increasing=["age"])
    assert result.changes == [{"age": (pd.Interval(30, 50), pd.Interval(50, 99))}]
    assert list(result.input.dtypes) == list(data.dtypes)


def test_codes_in_an_array_a_target_and_hard_labels():
    data = np.array([[10, 0.5], [30, 1.5], [20, 2.5]])

    def predict(x):
        return np.where(x[:, 0] > 12, "b", np.where(x[:, 1] > 1, "c", "a"))

    assert counterfactual(predict, data[:1], data=data, target="b").changes == [
        {0: (10, 13)}
    ]
    coded = counterfactual(predict, data, data=data, target="b", categorical=[0])
    assert coded.changes[0][0][1] in (20, 30)
    assert coded.found.tolist() == [True, False, False]


@pytest.mark.parametrize("flat", [False, True])
def test_five_of_two_hundred_columns_must_change(flat):
    data = np.random.default_rng(1).random((300, 200))
    weights = np.r_[np.ones(8), np.full(192, 0.002)]

    def predict(x):
        return (
            1.0 * ((x[:, :8] > 0.7).sum(1) >= 5) if flat else expit(x @ weights - 4.6)
        )

    result = counterfactual(predict, np.tile(data.min(0), (2, 1)), data=data)
    assert result.found.all()
    assert not result.minimal.any()
    assert list(map(len, result.changes)) == [5, 5]
    assert result.queries.max() <= 200_000


@exhaustive
def test_memory_does_not_grow_with_the_rows():
    data, peaks = np.random.default_rng(1).random((1000, 30)), []
    for count in (100, 1000):
        tracemalloc.start()
        counterfactual(
            lambda x: expit(x[:, 0] - 2), data[:count], data=data, max_queries=9000
        )
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"frozen": ["Incom"]}, "`frozen` must name columns.*Did you mean 'income'"),
        ({"ranges": {"child": (0, 1)}}, "`ranges`.*Did you mean 'children'"),
        ({"ranges": {"income": (9, 1)}}, r"a pair \(low, high\)"),
        ({"ranges": {"job": ["nurs"]}}, "Did you mean 'nurse'"),
        ({"increasing": ["job"]}, "`increasing` names 'job'.*no order"),
        ({"rows": PANDAS[:1].drop(columns="job")}, "`rows` lacks the column 'job'"),
        ({"rows": PANDAS.iloc[0]}, r"`frame\[i : i \+ 1\]`"),
        ({"rows": POLARS[:1]}, "one kind of table"),
        ({"target": 2}, "`target` must hold class indices"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        counterfactual(loan, **{"rows": PANDAS[:1], "data": PANDAS} | options)
