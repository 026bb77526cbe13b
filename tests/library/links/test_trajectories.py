"""Five steps of each optimiser, against float64 bisection on each argmin."""

import json

import jax
import numpy as np
import pytest

import expgrad_jax as eg
from tests import oracles
from tests.support import DATA, extra, follow, quick_jit

CASES = list(map(json.loads, (DATA / "trajectories.jsonl").read_text().splitlines()))


def marked(case):
    """A plain run has the elastic net in a ball or a box.

    For the paper's two optimisers that covers each hint, acceleration and singular
    values. For their relatives it covers acceleration.
    """
    options = case["options"].keys()
    is_wanted = case["optimizer"].startswith("exp") or options >= {
        "accelerate",
        "lower",
    }
    is_full = "l2" in options and options & {"radius", "lower"}
    return case if is_wanted and is_full else extra(case)


@pytest.mark.parametrize(("dtype", "tolerance"), [("f8", 1e-9), ("f4", 1e-4)])
@pytest.mark.parametrize(
    "case",
    list(map(marked, CASES)),
    ids=["-".join([c["optimizer"], *c["options"]]) for c in CASES],
)
def test_reference_trajectory(case, dtype, tolerance):
    def read(value):
        return np.array(value, dtype) if isinstance(value, list) else value

    options = {name: read(value) for name, value in case["options"].items()}
    with jax.enable_x64(dtype == "f8"):
        params, sparse = follow(
            getattr(eg, case["optimizer"])(**options),
            *(read(case.get(name)) for name in ("params", "grads", "hints")),
            jit=quick_jit,
        )
    atol = tolerance * max(np.abs(case["expected"]).max(), 0.01)
    np.testing.assert_allclose(params, case["expected"], 0, atol)
    np.testing.assert_allclose(
        sparse, case.get("expected_sparse", case["expected"]), 0, atol
    )


@pytest.mark.parametrize("d", [extra(2), 30])
def test_the_ancestors_match_their_textbook_forms(x64, d):
    rng = np.random.default_rng(0)
    start, grads = rng.normal(size=d), rng.normal(size=(20, d))
    np.testing.assert_allclose(
        follow(eg.pnorm(), start, grads)[0],
        list(oracles.pnorm_iterates(start, grads)),
        atol=1e-11,
    )
    np.testing.assert_allclose(
        follow(eg.eg_pm(radius=3.0), 0 * start, grads)[0],
        list(oracles.eg_pm_iterates(3.0, grads)),
        atol=1e-11,
    )


def test_ftrl_sums_the_weighted_values_of_a_penalty_schedule(x64):
    grads, t = np.full((6, 1), -3.0), np.arange(1, 8)
    optimizer = eg.ada_ftrl(
        l1=lambda count: 0.25 * count.astype(float) + 0.1, hint="zero", accelerate=True
    )
    _, sparse = follow(optimizer, np.zeros(1), grads)
    penalties = 0.25 * np.maximum(t - 2, 0) + 0.1  # Update t sets round t + 1's.
    push = np.cumsum(3 * t)[:-1] - np.cumsum(t * penalties)[1:]
    alpha = np.sqrt(1e-6 + np.cumsum((3 * t[:-1]) ** 2))
    np.testing.assert_allclose(sparse[:, 0], push / alpha, 1e-12)


def test_a_tree_behaves_as_its_concatenation(x64):
    rng = np.random.default_rng(0)
    start, grads = rng.normal(size=5), rng.normal(size=(8, 5))
    shared = {"learning_rate": lambda count: 1 / (1 + count.astype(float)), "radius": 2}
    flat = eg.exp_md(
        l1=np.array([0.1, 0.1, 0, 0.2, 0.3]),
        lower=np.array([-0.1, -0.1, -np.inf, -np.inf, -np.inf]),
        **shared,
    )
    nested = eg.exp_md(
        l1={"a": 0.1, "b": [0.0, np.array([0.2, 0.3])]},
        lower={"a": -0.1, "b": None},
        **shared,
    )

    def split(x):
        return {"a": x[..., :2], "b": [x[..., 2], x[..., 3:]]}

    pieces = jax.tree.leaves(follow(nested, split(start), split(grads))[0])
    expected = follow(flat, start, grads)[0]
    np.testing.assert_allclose(np.column_stack(pieces), expected, atol=1e-12)
