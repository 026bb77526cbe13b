"""The commands that learn from a file in one pass, and that compare such learners."""

import bz2
import gzip
import json
import os
import signal
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.datasets import dump_svmlight_file
from sklearn.metrics import log_loss

import expgrad_jax as eg
from experiments.streaming import contest, linear, passes, peers
from experiments.streaming.examples import Examples
from experiments.streaming.model import Model
from experiments.tabular.notation import read_number
from tests.support import exhaustive

SMALL = ("--bits", 14)


def shoppers(count=600, seed=0):
    rng = np.random.default_rng(seed)
    words = [f"word{k}" for k in range(50)]
    praise = rng.random(count) < 0.5
    table = pd.DataFrame(
        {
            "income": rng.normal(0, 2e4, count).round(),
            "shop": rng.integers(1, 6, count),
            "review": [
                " ".join([*rng.choice(words, 4), "great" if p else "awful"])
                for p in praise
            ],
        }
    )
    score = table.income / 2e4 + 3 * (table.shop == 3) + 4 * praise - 2.6
    return table.assign(label=np.where(rng.random(count) < expit(score), "yes", "no"))


def report(name="t"):
    return json.loads(Path(f"results/stream-{name}.json").read_text())["results"]


def weights(folder="results"):
    return Model.load(Path(folder, "stream-t.npz")).params()["table"]


def sparse_rows(count=300, width=40):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(count, width)) * (rng.random((count, width)) < 0.2)
    labels = 1.0 * (rng.random(count) < expit(3 * rows[:, :10].sum(1)))
    starts = np.r_[0, np.count_nonzero(rows, axis=1).cumsum()]
    return rows, Examples(starts, rows.nonzero()[1], rows[rows != 0], labels)


def dense_scores(optimizer, rows, labels, size):
    params = linear.zeros(rows.shape[1])
    state, scores = optimizer.init(params), []
    for first in range(0, len(rows), size):
        x, y = rows[first : first + size], labels[first : first + size]
        scores.append(x @ params["table"] + params["bias"])
        slope = (expit(scores[-1]) - y) / len(y)
        grads = {"table": jnp.float32(slope @ x), "bias": jnp.float32(slope.sum())}
        updates, state = optimizer.update(grads, state, params)
        params = optax.apply_updates(params, updates)
    return np.concatenate(scores)


def test_with_no_file_it_learns_shipped_data(run):
    status, out, _ = run("stream", *SMALL)
    results = report("breast-cancer")
    assert status == 0
    assert results["loss"] < 0.6 * results["constant"]
    assert results["strongest"][0]["feature"] in out
    assert Path("results/stream-breast-cancer.png").stat().st_size


def test_it_names_the_words_categories_and_numbers_that_matter(run):
    shoppers().to_csv("t.csv", index=False)
    _, out, err = run("stream", "t.csv", "--categories", "shop", *SMALL)
    effects = {row["feature"]: row["effect"] for row in report()["strongest"][:5]}
    assert min(effects[k] for k in ("review: great", "shop = 3", "income")) > 0
    assert effects["review: awful"] < 0
    assert "Numbers: income.\nCategories: shop.\nText: review." in out
    assert "sorted" not in err


@pytest.mark.parametrize(
    ("name", "separator", "pack"),
    [
        ("t.tsv.gz", "\t", lambda text: gzip.compress(text.encode())),
        ("t.txt", ";", lambda text: text.replace("\n", "\r\n").encode("utf-16")),
        ("t.csv.bz2", ",", lambda text: bz2.compress(text.encode("utf-8-sig"))),
    ],
)
def test_the_format_does_not_change_the_model(run, name, separator, pack):
    shoppers().to_csv("t.csv", index=False)
    Path(name).write_bytes(pack(shoppers().to_csv(index=False, sep=separator)))
    run("stream", "t.csv", *SMALL)
    run("stream", name, *SMALL, "--out", "other")
    assert weights().any()
    np.testing.assert_array_equal(weights("other"), weights())


@exhaustive
@pytest.mark.parametrize("size", [7, 1])
def test_the_loss_on_svmlight_is_that_of_the_dense_optimiser(run, size):
    rows, examples = sparse_rows(60)
    dump_svmlight_file(rows, 2 * examples.labels - 1, "t.svm", comment="made up")
    run("stream", "t.svm", "--batch-size", size, *SMALL)
    scores = dense_scores(eg.ada_exp(), rows, examples.labels, size)
    expected = log_loss(examples.labels, expit(scores))
    assert report()["loss"] == pytest.approx(expected, rel=1e-3)
    share = np.full(60, examples.labels.mean())
    assert report()["constant"] == pytest.approx(log_loss(examples.labels, share))


@exhaustive
@pytest.mark.parametrize("unit", [1e5, 1e-3])
def test_a_numeric_label_is_a_regression_in_any_unit(run, unit):
    table = shoppers()
    table["label"] = unit * (1 + table.income / 4e4 + (table.shop == 3))
    table.to_csv("t.csv", index=False)
    _, out, _ = run("stream", "t.csv", "--categories", "shop", *SMALL)
    assert "Predicting label as a number" in out
    assert report()["constant"] == pytest.approx(table.label.var(ddof=0))
    assert report()["loss"] < report()["constant"] / 2


def test_an_interrupted_pass_goes_on_to_the_same_model(run, monkeypatch):
    shoppers().to_csv("t.csv", index=False)
    monkeypatch.setattr(passes, "CHUNK_FEATURES", 2000)
    run("stream", "t.csv", *SMALL, "--out", "unbroken")
    learn = Model.learn

    def interrupted(model, rows):
        os.kill(os.getpid(), signal.SIGINT)
        learn(model, rows)

    with monkeypatch.context() as patch:
        patch.setattr(Model, "learn", interrupted)
        assert run("stream", "t.csv", *SMALL)[0] != 0
    assert 0 < Model.load(Path("results/stream-t.npz")).scores.count < 600
    assert "another --l1" in run("stream", "t.csv", *SMALL, "--l1", 0.1)[2]
    assert "Going on after line" in run("stream", "t.csv", *SMALL)[1]
    assert report()["examples"] == 600
    np.testing.assert_array_equal(weights(), weights("unbroken"))


def test_another_file_of_the_same_name_starts_anew(run):
    for seed in (0, 1):
        shoppers(seed=seed).to_csv("t.csv", index=False)
        _, out, _ = run("stream", "t.csv", *SMALL)
    assert "Starting anew" in out
    assert report()["examples"] == 600


@pytest.mark.parametrize(
    "bad", ["12,3", "lots,3,some words,no", "1,3,some words,maybe", '1,3,"a"b,no']
)
def test_a_bad_line_is_named_and_what_was_learnt_is_kept(run, bad):
    lines = shoppers().to_csv(index=False).splitlines()
    Path("t.csv").write_text("\n".join([*lines[:400], bad, *lines[400:]]))
    status, _, err = run("stream", "t.csv", *SMALL)
    assert status != 0
    assert "Line 401 of t.csv" in err
    assert Model.load(Path("results/stream-t.npz")).scores.count == 399
    assert run("stream", "t.csv", *SMALL, "--skip-bad-lines")[0] == 0
    assert report()["examples"] == 600


@exhaustive
def test_an_archive_that_is_cut_short_keeps_its_first_rows(run):
    whole = gzip.compress(shoppers(6000).to_csv(index=False).encode())
    Path("t.csv.gz").write_bytes(whole[: len(whole) // 2])
    status, _, err = run("stream", "t.csv.gz", *SMALL)
    assert status != 0
    assert "cut short" in err
    assert 2000 < Model.load(Path("results/stream-t.npz")).scores.count < 3100


def test_a_file_sorted_by_label_gets_a_warning(run):
    shoppers(3000).sort_values("label").to_csv("t.csv", index=False)
    assert "sorted by label" in run("stream", "t.csv", *SMALL)[2]


def test_a_saved_model_scores_another_file_with_or_without_labels(run):
    shoppers().to_csv("t.csv", index=False)
    new = shoppers(seed=1)
    new.to_csv("new.csv", index=False)
    new[["review", "shop", "income"]].to_csv("bare.tsv", index=False, sep="\t")
    new.drop(columns="shop").to_csv("narrow.csv", index=False)
    run("stream", "t.csv", *SMALL)
    model = ("--model", "results/stream-t.npz")
    run("stream", "new.csv", *model)
    run("stream", "bare.tsv", *model)
    chances = pd.read_csv("results/stream-new-scores.csv")
    assert chances.equals(pd.read_csv("results/stream-bare-scores.csv"))
    loss = log_loss(new.label, chances["probability of yes"])
    assert report("new-scores")["loss"] == pytest.approx(loss, rel=1e-4)
    assert loss < 0.55
    assert "lacks the model's column 'shop'" in run("stream", "narrow.csv", *model)[2]


@pytest.mark.cases(5)
@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("a,b\n1,2\n", [], "--label"),
        ("a,label\n1,x\n2,x\n", [], "must vary"),
        ("a,label\n1,x\n2,y\n3,z\n", [], "--positive"),
        ("age,label\n1,x\n2,y\n", ["--categories", "aeg"], "try 'age'"),
        ("a,label\n1,x\n2,y\n", ["--model", "t.csv"], "a model that `stream` saved"),
    ],
)
def test_bad_input_names_the_remedy(run, text, options, message):
    Path("t.csv").write_text(text)
    status, _, err = run("stream", "t.csv", *options)
    assert status != 0
    assert message in err


@pytest.mark.cases(10)
@pytest.mark.parametrize(
    ("cell", "mark", "number"),
    [
        ("76.630 €", ",", 76630),
        ("-$76,630.5", ".", -76630.5),
        ("(87381)", ".", -87381),
        ("76630 EUR", ".", 76630),
        ("₹1,76,630", ".", 176630),
        ("2089.5-", ".", -2089.5),
        ("25%", ".", 0.25),
        ("1 234,5", ",", 1234.5),
        ("1,23", ".", None),
        ("12 apples", ".", None),
    ],
)
def test_a_cell_is_read_in_any_common_notation(cell, mark, number):
    assert read_number(cell, mark) == number


@exhaustive
@pytest.mark.cases(2)
@pytest.mark.parametrize("peer", ["AdaGrad", "COCOB"])
def test_a_peer_is_the_optimiser_that_optax_ships(peer):
    learner, options, optimizer = {
        "AdaGrad": (peers.TUNED["AdaGrad"], [0.3], optax.adagrad(0.3, 0, 1e-20)),
        "COCOB": (peers.COCOB, [], optax.contrib.cocob()),
    }[peer]
    rows, examples = sparse_rows(60)
    state = learner.init(linear.zeros(40), *options)
    _, scores = linear.learn(learner, state, examples, 4, logistic=True)
    expected = dense_scores(optimizer, rows, examples.labels, 4)
    np.testing.assert_allclose(scores, expected, atol=1e-4)


@exhaustive
def test_ftrl_proximal_without_a_penalty_is_gradient_descent_with_its_rates():
    def update(grads, squares, params):
        squares = optax.tree.add(squares, {k: g**2 for k, g in grads.items()})
        return {
            k: -0.3 * g / (1 + squares[k] ** 0.5) for k, g in grads.items()
        }, squares

    rows, examples = sparse_rows(60)
    learner = peers.TUNED["FTRL-Proximal"]
    state = learner.init(linear.zeros(40), 0.3)
    _, scores = linear.learn(learner, state, examples, 1, logistic=True)
    descent = optax.GradientTransformation(optax.tree.zeros_like, update)
    expected = dense_scores(descent, rows, examples.labels, 1)
    np.testing.assert_allclose(scores, expected, atol=1e-4)


@exhaustive
def test_vowpal_wabbit_learns_from_the_file_that_we_write():
    pytest.importorskip("vowpalwabbit")
    losses = contest.losses(sparse_rows(2000)[1], 1)
    assert losses["Vowpal Wabbit"] == pytest.approx(losses["AdaGrad"], rel=0.3)


@exhaustive
def test_the_comparison_reports_loss_regret_and_speed(run):
    assert run("streams", "--quick")[0] == 0
    results = json.loads(Path("results/streams-quick.json").read_text())["results"]
    losses = results["loss"]["1"]["breast cancer"]
    assert losses["ada_exp"] == min(losses.values())
    assert set(results["regret"]) == {"ada_exp", "exp_ftrl"}
    assert min(results["speed"].values()) > 0
