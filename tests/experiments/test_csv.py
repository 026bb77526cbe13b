import json

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Lasso

from experiments.common.files import InputError
from experiments.tabular import frames
from experiments.tabular.frames import read_frame
from experiments.tabular.regression import encode
from expgrad_jax.learner.command._job import Job
from expgrad_jax.learner.model._settings import Settings
from tests.support import SHARED, exhaustive, needs_shared


def towns():
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "größe": rng.normal(170, 9, 60).round(2),
            "income": rng.integers(900, 90_000, 60),
            "town, or city": rng.choice(["Köln", "Ulm; Donau", "none"], 60),
            "noise": np.where(np.arange(60) % 7, rng.normal(size=60).round(3), np.nan),
        }
    )


TABLE = towns()
TABLE["price"] = (TABLE["income"] / 1e3 + 40 * (TABLE.iloc[:, 2] == "Köln")).round(1)
CLEAN = TABLE.to_csv(index=False)
GERMAN = TABLE.assign(income=[f"{n:,}".replace(",", ".") for n in TABLE["income"]])
SAVED = {
    "clean": CLEAN.encode(),
    "Windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "marked, old Mac": CLEAN.replace("\n", "\r").encode("utf-8-sig"),
    "UTF-16, tabs": TABLE.to_csv(index=False, sep="\t").encode("utf-16"),
    "UTF-16, unmarked": CLEAN.encode("utf-16-be"),
    "decimal commas": GERMAN.to_csv(index=False, sep=";", decimal=",").encode(),
    "quoted decimal commas": TABLE.to_csv(index=False, decimal=",").encode(),
    "thousands": TABLE.assign(income=TABLE["income"].map("${:,}".format))
    .to_csv(index=False, na_rep="NA")
    .encode(),
    "titles": f"sep=,\nprice,,,,\nThe price, by town\n\n{CLEAN}Source: us\n".encode(),
    "empty rows": CLEAN.replace("\n", ",\n,,,,,\n\n").encode(),
    "index and total": (TABLE.to_csv() + "Total,1,1,,1,1\n").encode(),
}


@pytest.mark.parametrize("name", SAVED)
def test_a_table_reads_alike_however_it_is_saved(tmp_path, name):
    (path := tmp_path / "a.csv").write_bytes(SAVED[name])
    features, labels, _ = read_frame(path, "price")
    pd.testing.assert_frame_equal(features.assign(price=labels), TABLE)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        ("a,price\n", "no rows"),
        ("a,prize\n1,2\n", "Did you mean 'prize'"),
        ("1,2\n3,4\n", "needs a header row"),
        ("a,a,price\n1,2,3\n", "two columns named 'a'"),
        ("a,price\n1,5,2\n2,5,3\n", "Line 2 .* has 3 cells"),
        ("a,b,price\n1,2,3\n4,5", "Line 3 .* cut short"),
        ("a;price\n1,250;1\n3,500;2\n", "decimals or thousands"),
        (CLEAN.replace(str(TABLE.iloc[3, 0]), "tall"), "numbers, and also 'tall'"),
        ("a,price\n" + "".join(f"id{k},{k}\n" for k in range(300)), "--drop 'a'"),
        ("a,price\n1,x\n2,y\n3,z\n", "needs two classes, or numbers"),
        ("PK\x03\x04", "workbook"),
    ],
)
def test_an_ambiguous_table_names_its_cause(tmp_path, content, cause):
    (path := tmp_path / "a.csv").write_text(content, "utf-8")
    with pytest.raises(InputError, match=cause):
        encode(*read_frame(path, "price")[:2])


def test_a_huge_file_is_refused(tmp_path):
    with (path := tmp_path / "a.csv").open("wb") as file:
        file.truncate(frames.MAX_BYTES + 1)
    with pytest.raises(InputError, match="larger than 100 MB"):
        read_frame(path, "price")


def test_sparse_names_the_columns_that_scikit_learn_chooses(run, tmp_path):
    (tmp_path / "a.csv").write_bytes(SAVED["decimal commas"])
    status, out, _ = run(
        "sparse", "--data", "a.csv", "--label", "price", "--holdout", 0
    )
    report = json.loads((tmp_path / "results/sparse.json").read_text())["results"]
    assert status == 0
    assert "town, or city = Köln" in out
    x = np.c_[TABLE["income"], TABLE.iloc[:, 2] == "Köln"]
    peer = Lasso(report["l1"], tol=1e-12).fit(x / x.std(0), TABLE["price"])
    np.testing.assert_allclose([*report["weights"].values()], peer.coef_ / x.std(0))
    np.testing.assert_allclose(report["intercept"], peer.intercept_)
    assert "--label" in run("sparse", "--data", "a.csv")[2]


@exhaustive
@needs_shared
def test_sparse_on_two_classes_with_empty_cells(run, tmp_path):
    assert run("sparse", "--data", SHARED / "adult.csv", "--label", "income")[0] == 0
    report = json.loads((tmp_path / "results/sparse.json").read_text())["results"]
    assert report["converged"]
    assert report["accuracy"] > 0.82


@pytest.mark.parametrize(
    ("separator", "texts", "meant"),
    [
        (";", ["76.630 €", "745 €"], [76630, 745]),
        (",", ["76,630", "745"], [76630, 745]),
        (",", ["$76,630", "-$87", "(87381)"], [76630, -87, -87381]),
        (",", ["76630 EUR", "₹745", "1,76,630"], [76630, 745, 176630]),
        (",", ["1", "#DIV/0!", "N/a", "2"], [1, np.nan, np.nan, 2]),
        (",", ["25%", "0.46"], [0.25, 0.46]),
        (",", ["７６．５", "3"], [76.5, 3]),
        (",", ["NA", "Rome", "?"], ["NA", "Rome", np.nan]),
        (",", ["1970-01-03", "1971-01-01 12:00"], [2, 365.5]),
        (";", ["03/01/1970", "31/01/1970"], [2, 30]),
    ],
)
def test_every_command_reads_a_cell_as_it_was_meant(
    run, tmp_path, separator, texts, meant
):
    table = pd.DataFrame({"cell": texts * 12, "y": [0, 1] * 6 * len(texts)})
    table.to_csv(path := tmp_path / "a.csv", sep=separator, index=False)
    column = read_frame(path, "y").features["cell"]
    np.testing.assert_equal(column.tolist(), meant * 12)

    job = Job([path], tmp_path / "model.npz", Settings(standardise=False))
    with job.open(path, None) as source:
        block = next(source.blocks())
        schema = job.new_model(source, block)[0].schema
    names, _, codes, values = schema.examples(block, 20).features
    for code, centred, value in zip(codes, values, meant, strict=False):
        name = (
            "cell is empty"
            if value != value
            else f"cell = {value}"
            if isinstance(value, str)
            else "cell"
        )
        assert names[code].as_py() == name
        if name == "cell":
            assert centred == pytest.approx(value - schema.columns["cell"].centre)


@pytest.mark.parametrize("command", [("counterfactual",), ("sparse", "--data")])
def test_a_command_begins_with_what_it_read(run, tmp_path, command):
    table = TABLE.assign(
        customer_id=np.arange(60) * 7,
        count=np.arange(60),
        day=[f"{k % 28 + 1}.02.2020" for k in range(60)],
        price=["bad"] * 30 + ["good"] * 28 + ["good.", "Good"],
    )
    table.astype({"income": object}).replace({table["income"][4]: "#REF!"}).to_csv(
        tmp_path / "a.csv", index=False
    )
    status, out, _ = run(*command, "a.csv", "--label", "price")
    assert status == 0
    assert out.startswith(
        "Read 60 rows of a.csv.\n  Label: price, taken for 2 classes: bad (30"
    )
    for line in (
        "Categories: town, or city (3 values).",
        "Dates: day.",
        "Left out customer_id",
        "Left out count",
        "read '#REF!' as an empty cell",
        "read 'Good' as 'good'",
    ):
        assert line in out


@pytest.mark.parametrize("label", [(), ("--label", "y")])
@pytest.mark.parametrize(
    ("start", "name"),
    [
        (b"PAR1\x15\x04", "a Parquet file"),
        (b"PK\x03\x04\x14xl/workbook.xml", "an Excel workbook"),
    ],
)
def test_another_format_is_named(run, tmp_path, start, name, label):
    (tmp_path / "a").write_bytes(start)
    assert f"is {name}; save it as plain CSV" in run("sparse", "--data", "a", *label)[2]
