"""The comparison of `ada_exp` with other learners measures what it says."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import scipy.sparse

import expgrad_jax as eg
from experiments.comparison import ablation, contest, datasets, linear, peers
from tests.support import exhaustive, extra


def sparse_stream(count, classes=2):
    rng = np.random.default_rng(0)
    rows = np.float32(rng.normal(size=(count, 40)) * (rng.random((count, 40)) < 0.2))
    scores = rows @ rng.normal(size=(40, max(classes, 1)))
    labels = scores.argmax(1) if classes else scores[:, 0]
    return datasets.Stream(scipy.sparse.csr_array(rows), np.float32(labels), classes)


def dense_loss(optimizer, stream, size):
    """The mean loss of a plain loop over dense batches."""
    params = linear.zeros(40, stream.classes)
    optimizer = optax.with_extra_args_support(optimizer)

    @jax.jit
    def step(params, state, rows, labels):
        def loss(p):
            scores = rows @ p["table"] + p["bias"]
            return linear.losses(scores, labels, stream.classes).mean()

        value, grads = jax.value_and_grad(loss)(params)
        updates, state = optimizer.update(grads, state, params, value=value)
        return optax.apply_updates(params, updates), state, value

    rows, state, total = stream.features.toarray(), optimizer.init(params), 0
    for k in range(0, len(rows), size):
        batch = rows[k : k + size], stream.labels[k : k + size]
        params, state, value = step(params, state, *batch)
        total += value * len(batch[1])
    return float(total) / len(rows)


def ftrl_descent(grads, squares, _):
    """With no penalty, FTRL-Proximal is gradient descent at these rates."""
    squares = optax.tree.add(squares, jax.tree.map(jnp.square, grads))
    return {k: -0.3 * g / (1 + squares[k] ** 0.5) for k, g in grads.items()}, squares


@pytest.mark.parametrize(
    ("learner", "options", "optimizer"),
    [
        (peers.TUNED["AdaGrad"], [0.3], optax.adagrad(0.3, 0, 1e-20)),
        extra(
            peers.TUNED["FTRL-Proximal"],
            [0.3],
            optax.GradientTransformation(optax.tree.zeros_like, ftrl_descent),
        ),
        extra(peers.COCOB, [], optax.contrib.cocob()),
        (contest.OURS, [], eg.ada_exp()),
    ],
)
@pytest.mark.parametrize(("classes", "size"), [extra(3, 4), (2, 1), extra(0, 7)])
def test_a_learner_scores_as_its_dense_optimiser_does(
    learner, options, optimizer, classes, size
):
    stream = sparse_stream(60, classes)
    state = learner.init(linear.zeros(40, classes), *options)
    ours = linear.mean_loss(learner, state, linear.batches_of(stream, size), classes)
    assert ours == pytest.approx(dense_loss(optimizer, stream, size), rel=1e-4)


def test_an_index_says_how_its_streams_are_read(tmp_path):
    columns = {
        "y": [4, 5, 6],
        "id": [7, 9, 7],
        "x": [0.5, 0, 2],
        "t": ["a b a", "b", "c"],
    }
    pd.DataFrame(columns).to_csv(tmp_path / "s.csv.gz", index=False)
    entry = {"file": "s.csv.gz", "label": "y", "categories": ["id"], "text": ["t"]}
    tasks = [{"task": "binary", "positive": 5}, {"task": "multiclass"}]
    tasks.append({"task": "regression"})
    (tmp_path / "index.json").write_text(json.dumps([entry | task for task in tasks]))
    streams = list(dict(datasets.indexed(tmp_path)).values())
    assert [s.classes for s in streams] == [2, 3, 0]
    assert [s.labels.tolist() for s in streams] == [[0, 1, 0], [0, 1, 2], [4, 5, 6]]
    expected = [[1, 0, 0.5, 1, 1, 0], [0, 1, 0, 0, 1, 0], [1, 0, 2, 0, 0, 1]]
    np.testing.assert_array_equal(streams[0].features.toarray(), expected)


@exhaustive
@pytest.mark.parametrize("classes", [2, 3, 0])
def test_vowpal_wabbit_learns_from_the_file_that_we_write(classes, tmp_path):
    pytest.importorskip("vowpalwabbit")
    stream = sparse_stream(2000, classes)
    peers.write_for_vowpal_wabbit(stream, tmp_path / "examples")
    constant = np.log(classes) if classes else stream.labels.var()
    modes = contest.MODES.values()
    losses = [
        peers.vowpal_wabbit(tmp_path / "examples", classes, 18, *m) for m in modes
    ]
    assert 0 < min(losses) < max(losses) < 0.7 * constant


@exhaustive
def test_the_ablation_alters_the_rule_and_puts_it_back():
    streams = [sparse_stream(400)]
    whole = ablation.losses(streams, (8,))
    with ablation.without("learning of the gains"):
        assert ablation.losses(streams, (8,)) > whole
    assert ablation.losses(streams, (8,)) == whole


@exhaustive
def test_the_comparison_reports_loss_regret_and_speed(run):
    assert run("streams", "--quick")[0] == 0
    results = json.loads(Path("results/streams-quick.json").read_text())["results"]
    losses = results["loss"]["1"]["breast cancer"]
    assert losses["ada_exp"] == min(losses.values())
    assert set(results["regret"]) == {"ada_exp", "exp_ftrl"}
    assert min(results["speed"].values()) > 0


def test_a_users_file_is_read_as_the_learner_reads_it(tmp_path):
    rows = ["y;shop;price", *["ja;7;1,5", "nein;9;3,5", ";7;2,5"] * 4]
    (path := tmp_path / "own.csv").write_text("\n".join(rows))
    stream = datasets.own(path, "y", categories=["shop"])
    assert (stream.classes, stream.features.shape) == (2, (8, 3))
    assert stream.labels[0] == stream.labels[2] != stream.labels[1]
    assert sorted(np.ptp(stream.features.toarray(), axis=0)) == [1, 1, 2]
