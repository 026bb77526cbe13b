import contextlib
import io
import itertools
import json

import numpy as np
import pandas as pd
import pytest

from experiments.tabular.classifiers import MODELS, fit_classifier
from expgrad_jax.explain import counterfactual
from tests.support import SHARED, exhaustive, needs_shared

# For each table: its label, constraints, and the most influential columns.
TABLES = {
    "adult": (
        "income",
        {"increasing": ["age"], "ranges": {"hours_per_week": (10, 70)}},
        [
            "capital_gain",
            "capital_loss",
            "marital_status",
            "relationship",
            "native_country",
        ],
    ),
    "german": (
        "default",
        {"decreasing": ["amount"], "increasing": ["age"], "ranges": {"age": (19, 65)}},
        [
            *("checking_balance", "months_loan_duration", "credit_history", "purpose"),
            *("savings_balance", "foreign_worker", "personal_status"),
        ],
    ),
}


def legal_values(data, row, options, name):
    values = np.array(sorted(data[name].dropna().unique()), object)
    if pd.api.types.is_numeric_dtype(data[name]):
        low, high = options["ranges"].get(name, (values[0], values[-1]))
        low = row[name] if name in options["increasing"] else low
        high = row[name] if name in options.get("decreasing", ()) else high
        values = np.arange(low, high + 1)
    return values[values != row[name]] if name not in options["frozen"] else values[:0]


def fewer_suffice(model, data, row, options, most):
    """Brute force: every value for one column, and 25 or 8 of a number's for more."""
    legal = {name: legal_values(data, row, options, name) for name in data}
    label = model.predict(pd.DataFrame([row]).astype(data.dtypes))
    for size, points in zip(range(1, most + 1), (None, 25, 8), strict=False):
        grids = {}
        for name, values in legal.items():
            if values.dtype != object:
                seen = np.sort(data[name][data[name].isin(values)])
                values = np.union1d(seen, np.append(values[:1], values[-1:]))
                if points and len(values) > points:
                    values = values[np.linspace(0, len(values) - 1, points).astype(int)]
            grids[name] = values
        trials = [
            row | dict(zip(names, values, strict=True))
            for names in itertools.combinations(grids, size)
            for values in itertools.product(*(grids[name] for name in names))
        ]
        if np.any(model.predict(pd.DataFrame(trials).astype(data.dtypes)) != label):
            return True
    return False


@exhaustive
@needs_shared
@pytest.mark.parametrize("table", TABLES)
def test_answers_are_legal_confirmed_and_have_the_fewest_columns(table):
    label, constraints, influential = TABLES[table]
    data = pd.read_csv(SHARED / f"{table}.csv")
    labels, rows, counts, beaten = data.pop(label), data[:40], [], 0
    for kind, frozen in itertools.product(MODELS, ([], influential)):
        model = fit_classifier(kind, data[40:], labels[40:], 0)
        options = constraints | {"frozen": frozen}
        result = counterfactual(model.predict_proba, rows, data=data, **options)
        flipped = model.predict(result.input) != model.predict(rows)
        np.testing.assert_array_equal(result.found, flipped)
        assert list(result.input.dtypes) == list(data.dtypes)
        answers = zip(
            rows.to_dict("records"), result.input.to_dict("records"), strict=True
        )
        for (old, new), changes in zip(answers, result.changes, strict=True):
            assert {n for n in old if str(old[n]) != str(new[n])} == changes.keys()
            assert all(new[n] in legal_values(data, old, options, n) for n in changes)
            beaten += fewer_suffice(model, data, old, options, (len(changes) or 4) - 1)
            counts.append(len(changes))
    print(
        f"{table}: {beaten} of {len(counts)} beaten; by columns {np.bincount(counts)}"
    )
    assert {2, 3} <= set(counts)
    assert beaten <= 0.02 * len(counts)


def test_the_command_prints_changes_by_name(run, tmp_path):
    months = np.arange(400) % 40 + 6
    table = {
        "months": months,
        "who": [f"p{k}" for k in range(400)],
        "late": months > 24,
    }
    pd.DataFrame(table).to_csv(tmp_path / "a.csv", sep=";", index=False)
    status, out, _ = run("counterfactual", "a.csv", "--label", "late", "--rows", 21)
    assert status == 0
    assert "row 21: late True → False with months 26 → 24" in out
    report = json.loads((tmp_path / "results/counterfactual.json").read_text())
    assert report["results"][0]["changes"] == {"months": [6, 25]}
    error = run("counterfactual", "a.csv", "--label", "late", "--frozen", "month")[2]
    assert "Did you mean 'months'" in error

    redirected = io.TextIOWrapper(io.BytesIO(), "cp1252")
    with contextlib.redirect_stdout(redirected):
        assert run("counterfactual", "a.csv", "--label", "late")[0] == 0
    assert "months 6 → 25" in redirected.buffer.getvalue().decode()
