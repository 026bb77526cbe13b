import json

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Lasso

from experiments.common.files import InputError
from experiments.tabular import cells
from experiments.tabular.frames import read_frame
from experiments.tabular.regression import encode
from tests.support import SHARED, exhaustive, needs_shared

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "größe": RNG.normal(170, 9, 60).round(2),
        "income": RNG.integers(900, 90_000, 60),
        "town, or city": RNG.choice(["Köln", "Ulm; Donau", "none"], 60),
        "noise": np.where(np.arange(60) % 7, RNG.normal(size=60).round(3), np.nan),
    }
)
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
@pytest.mark.cases(99)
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
@pytest.mark.cases(99)
def test_an_ambiguous_table_names_its_cause(tmp_path, content, cause):
    (path := tmp_path / "a.csv").write_text(content, "utf-8")
    with pytest.raises(InputError, match=cause):
        encode(*read_frame(path, "price")[:2])


def test_a_huge_file_is_refused(tmp_path):
    with (path := tmp_path / "a.csv").open("wb") as file:
        file.truncate(cells.MAX_BYTES + 1)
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
