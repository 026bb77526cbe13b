import gzip
import json

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from sklearn.datasets import dump_svmlight_file

from experiments.commands import sparse
from experiments.common.files import InputError
from experiments.tabular import problem as logistic
from experiments.tabular.dataset import load_table, standardise
from tests.support import SHARED, exhaustive, needs_shared

X = np.random.default_rng(0).integers(1, 9, (12, 4))
Y = np.arange(12) % 2
WRITERS = {
    "a.mat": lambda path: scipy.io.savemat(path, {"X": X, "Y": Y[:, None] + 1}),
    "b.mat": lambda path: scipy.io.savemat(
        path, {"X": scipy.sparse.csc_array(X), "y": Y}
    ),
    "a.npz": lambda path: np.savez(path, x=X, labels=np.array(["no", "yes"])[Y]),
    "a.svm": lambda path: dump_svmlight_file(X, 2 * Y - 1, str(path)),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_reads_plain_and_compressed(tmp_path, name):
    WRITERS[name](tmp_path / name)
    (tmp_path / "a.gz").write_bytes(gzip.compress((tmp_path / name).read_bytes()))
    for path in (tmp_path / name, tmp_path / "a.gz"):
        _, features, labels = load_table(path)
        np.testing.assert_array_equal(features, X)
        np.testing.assert_array_equal(labels, 2 * Y - 1)


@pytest.mark.parametrize("name", ["a.mat", "a.npz"])
def test_a_truncated_file_is_named_as_such(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(InputError, match="truncated"):
        load_table(path)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ({"X": X}, "has no labels"),
        ({"X": X, "Y": Y[:5]}, "one row of features for each label"),
        ({"X": X, "Y": np.arange(12)}, "12 distinct labels"),
        ({"X": X * np.nan, "Y": Y}, "missing or infinite"),
        ("1:2 2:3\n1:4\n", "has no labels"),
        ("1 1:2\n-1 1:4 2:", "truncated"),
        ("", "is empty"),
    ],
)
def test_unusable_data_names_its_cause(tmp_path, content, cause):
    if isinstance(content, str):
        (path := tmp_path / "a.txt").write_text(content)
    else:
        np.savez(path := tmp_path / "a.npz", **content)
    with pytest.raises(InputError, match=cause):
        load_table(path)


def test_sparse_beats_adam_on_objective_and_zeros(run, tmp_path, monkeypatch):
    monkeypatch.setattr(sparse, "METHODS", ("exp_md",))
    assert run("sparse")[0] == 0
    ours, adam = json.loads((tmp_path / "results/sparse.json").read_text())[
        "results"
    ].values()
    assert ours["objective"] < adam["objective"]
    assert ours["nonzeros"] < adam["nonzeros"] == 30
    assert ours["accuracy"] > 0.9


@exhaustive
def test_compare_reaches_one_optimum_with_its_peers(run, tmp_path):
    assert run("compare", "--steps", 300)[0] == 0
    report = json.loads((tmp_path / "results/compare-breast-cancer.json").read_text())
    for method in ("exp_fista", "fista", "liblinear", "saga"):
        assert report["results"]["methods"][method]["final_gap"] <= 1e-4
    for fit in report["results"]["fits"].values():
        assert fit["final_gap"] <= 1e-8


@exhaustive
def test_compare_fits_a_sparse_file_too_large_to_be_dense(run, tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    features = scipy.sparse.random(2000, 50_000, 4e-4, "csr", rng=rng)
    labels = np.where(features @ rng.normal(size=50_000) > 0, 1, -1)
    dump_svmlight_file(features, labels, str(path := tmp_path / "text.svm"))
    for kind in (scipy.sparse.csr_array, scipy.sparse.csr_matrix):
        monkeypatch.setattr(kind, "toarray", lambda _: pytest.fail("made dense"))
    assert run("compare", "--fits-only", "--l1-fraction", 0.5, "--data", path)[0] == 0
    report = json.loads((tmp_path / "results/compare-text-fits.json").read_text())
    assert report["results"]["fits"]["minimize"]["final_gap"] <= 1e-8
    assert 0 < report["results"]["nonzeros"] < 2000


@needs_shared
def test_gradients_needed_on_prostate(x64):
    _, features, labels = load_table(SHARED / "Prostate-GE.mat")
    problem = logistic.Problem.at_fraction(
        standardise(features, features), labels, 0.05
    )

    def needed(solver, steps):
        trace = logistic.trace(solver, problem, steps)
        closed = trace["objective"] - 0.1799504 <= 1e-4 * (np.log(2) - 0.1799504)
        assert closed.any()
        return np.argmax(closed), trace["nonzeros"][-1]

    assert needed(logistic.ours("exp_md", average=True), 400)[1] > 1000
    assert needed(logistic.ours("exp_md"), 400)[1] < 60
    assert (
        needed(logistic.ours("exp_fista"), 65)[0]
        < needed(logistic.ours("fista"), 65)[0]
    )


@exhaustive
def test_concave_penalties_choose_fewer_false_columns_than_the_lasso(run, tmp_path):
    assert run("concave", "--trials", 2)[0] == 0
    results = json.loads((tmp_path / "results/concave.json").read_text())["results"]
    assert sum(results["mcp"]["false entries"]) < sum(results["lasso"]["false entries"])
    for name in ("mcp", "lasso"):
        ours, peer = (results[k]["objective"] for k in (name, f"{name}, skglm"))
        np.testing.assert_allclose(ours, peer, 1e-3)
