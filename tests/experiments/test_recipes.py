"""`proximal` on networks, and the baselines that it is compared with."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import expgrad_jax as eg
from experiments.__main__ import main
from experiments.commands.recipes import train_on
from experiments.common.files import load_report
from experiments.recipes import methods
from experiments.recipes.tasks import TASKS
from tests.support import exhaustive


def result(name, method, rate):
    draw, steps, _ = TASKS[name]
    task = draw(jax.random.key(7))
    objective, leaves = train_on(task, method, rate, steps, jax.random.key(8))
    return float(objective), int(task.figure(leaves))


@exhaustive
@pytest.mark.parametrize("name", ["mlp", "attention", "sparse-tuning"])
def test_it_matches_proxgen_with_fewer_non_zeros(name):
    ours, theirs = (result(name, method, 0.01) for method in ("proximal", "ProxGen"))
    assert ours[0] < 1.03 * theirs[0]
    assert ours[1] < 0.85 * theirs[1]


@exhaustive
def test_it_removes_most_inputs_that_do_not_matter():
    assert 4 <= result("inputs", "proximal", 0.003)[1] <= 10


@exhaustive
def test_fine_tuning_never_ruins_the_pretrained_network():
    task = TASKS["sparse-tuning"][0](jax.random.key(0))
    upright = task.data[0].reshape(-1, 8, 8)[:, ::-1].reshape(-1, 64), task.data[1]
    optimizer = eg.proximal(optax.adam(1e-3), l1=1e-4, center=task.start)
    losses = [
        task.loss(
            methods.train(
                optimizer, task.start, task.loss, upright, steps, jax.random.key(0)
            ),
            *upright,
        )
        for steps in (0, 1, 30)
    ]
    assert max(losses) < 1.5 * losses[0]


@pytest.mark.parametrize("method", ["ProxGen", "Adam, penalty in the loss"])
def test_the_baselines_solve_a_lasso(method):
    target, curvature = jnp.array([3.0, 0.2, -2.0]), jnp.array([1.0, 2.0, 10.0])
    optimizer = methods.build(method, 0.05, 1000, True, {"l1": 1.0})

    def loss(w, _):
        return (curvature * (w - target) ** 2).sum() / 2

    w = methods.train(optimizer, jnp.zeros(3), loss, (target,), 1000, jax.random.key(0))
    np.testing.assert_allclose(w, [2, 0, -1.9], atol=0.01)


@exhaustive
def test_the_command_gives_each_method_its_rate_and_three_seeds(tmp_path):
    assert (
        main(["recipes", "--task", "simplex", "--quick", "--out", str(tmp_path)]) == 0
    )
    settings, rows = load_report(tmp_path / "recipes-quick.json")
    assert [row["method"] for row in rows] == [
        "proximal",
        "Adam, then the prox",
        "ProxGen",
    ]
    for row in rows:
        assert row["rate"] in settings["rates"]
        assert len(set(row["objectives"])) == 3
