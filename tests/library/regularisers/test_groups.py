import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from sklearn.linear_model import MultiTaskLasso

import expgrad_jax as eg
from tests import oracles
from tests.support import (
    NAMED,
    VECTOR,
    assert_close,
    bowl,
    each,
    extra,
    fit,
    follow,
    loop,
    minimize,
    offered,
    quick_jit,
)


def grouped_regression():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(40, 24)) + rng.normal(size=(40, 1)) / 2
    labels = rng.permutation(np.repeat([7, -2, 90, 3, 11, 4], [1, 2, 3, 4, 6, 8]))
    return x, labels, x[:, :4] @ rng.normal(size=(4, 3)) + rng.normal(size=(40, 3)) / 5


X, LABELS, TASKS = grouped_regression()
methods = pytest.mark.parametrize(
    "method", ["auto", extra("exp_fista"), extra("fista")]
)


@methods
@pytest.mark.parametrize(
    ("l1", "l2", "radius"), [extra(0.4, 0.0, None), (0.1, 0.2, 1.5)]
)
def test_the_group_lasso_agrees_with_cvxpy(x64, method, l1, l2, radius):
    y, w = X @ np.isin(LABELS, [-2, 3]) + TASKS[:, 0] / 9, cvxpy.Variable(24)
    norms = sum(cvxpy.norm(w[label == LABELS]) for label in set(LABELS))
    goal = (
        cvxpy.sum_squares(X @ w - y) / 80 + l1 * norms + l2 / 2 * cvxpy.sum_squares(w)
    )
    best = cvxpy.Problem(cvxpy.Minimize(goal), [norms <= (radius or 99)]).solve()
    result = minimize(
        lambda w: jnp.mean((X @ w - y) ** 2) / 2,
        jnp.zeros(24),
        **{"l1": l1, "l2": l2, "radius": radius, "groups": LABELS, "method": method},
    )
    assert result.converged
    np.testing.assert_allclose(result.value, best, 1e-6)
    np.testing.assert_array_equal(result.params != 0, np.abs(w.value) > 1e-6)
    assert not result.params.all()


@methods
def test_the_multitask_lasso_agrees_with_cvxpy_and_scikit_learn(x64, method):
    w = cvxpy.Variable((24, 3))
    goal = cvxpy.sum_squares(X @ w - TASKS) / 80 + 0.2 * cvxpy.norm(w, axis=1).sum()
    result = minimize(
        lambda w: jnp.sum((X @ w - TASKS) ** 2) / 80,
        jnp.zeros((24, 3)),
        **{"l1": 0.2, "groups": 0, "method": method},
    )
    assert result.converged
    best = cvxpy.Problem(cvxpy.Minimize(goal)).solve()
    np.testing.assert_allclose(result.value, best, 1e-6)
    peer = MultiTaskLasso(0.2, fit_intercept=False, tol=1e-12).fit(X, TASKS)
    np.testing.assert_array_equal(result.params != 0, peer.coef_.T != 0)


@each(VECTOR, plain=["exp_md"])
def test_groups_of_one_entry_give_the_plain_trajectory(x64, make):
    def loss(x):
        return sum(((leaf - 1) ** 2 * np.arange(1.0, 5)).sum() for leaf in x)

    start, options = (
        [X[0, :4] / 9, X[1, :4] / 9],
        offered(make, l1=0.3, l2=0.1, radius=4.0),
    )
    grouped = make(groups=[0, np.array([5, 1, 9, 2])], **options)
    assert_close(
        fit(grouped, loss, start, 5, quick_jit),
        fit(make(**options), loss, start, 5, quick_jit),
        1e-9,
    )


@pytest.mark.parametrize(
    "name", ["exp_md", "exp_ftrl", extra("hu"), extra("ada_md"), extra("ada_ftrl")]
)
@pytest.mark.parametrize("accelerate", [False, True])
@pytest.mark.parametrize(("dtype", "tolerance"), [("f8", 1e-9), extra("f4", 1e-4)])
def test_trajectories_match_a_float64_oracle(name, accelerate, dtype, tolerance):
    options = {"l1": 0.8, "l2": 0.3, "radius": 1.5, "accelerate": accelerate}
    start, grads = X[0] / 20, X[1:6]
    expected = np.stack(
        [*oracles.group_iterates(name, start, grads, LABELS, **options)]
    )
    with jax.enable_x64(dtype == "f8"):
        optimizer = NAMED[name](groups=LABELS, **options)
        _, ours = follow(
            optimizer, start.astype(dtype), grads.astype(dtype), jit=quick_jit
        )
    assert_close(ours, expected, tolerance)


@each(NAMED, plain=["exp_md", "ada_exp"])
def test_zero_empty_and_single_groups(make):
    centre = {"one": np.float32([3, 4]), "rows": np.float32([[0, 0], [0.6, -0.8]])}
    groups = {"one": np.zeros(2, int), "rows": 0, "empty": 1}
    start = jax.tree.map(jnp.zeros_like, centre | {"empty": np.zeros((0, 3), "f4")})

    def loss(x):
        return sum(((x[name] - c) ** 2).sum() / 2 for name, c in centre.items())

    optimizer = make(l1=0.5, groups=groups, **offered(make, accelerate=True))
    _, x = fit(optimizer, loss, start, 400, quick_jit)
    assert_close(x["one"][-1], 0.9 * centre["one"], 0.05)
    assert_close(x["rows"][-1], 0.5 * centre["rows"], 0.05)
    assert not x["rows"][:, 0].any()


@each(NAMED, plain=["exp_md"])
def test_traced_labels_and_axes_equal_concrete_ones(make):
    def run(groups):
        optimizer = make(**offered(make, l1=0.3, radius=3.0, groups=groups))
        return loop(optimizer, bowl, [jnp.full(24, 0.01), jnp.zeros((2, 5))], 3)

    groups = [LABELS, 0]
    assert_close(quick_jit(run)(groups), quick_jit(lambda: run(groups))(), 1e-4)


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_group_norms_neither_overflow_nor_underflow(scale):
    def run(scale):
        optimizer, x = eg.exp_md(l1=scale, groups=0), jnp.zeros((5, 24))
        grads = jnp.asarray(X[:5], "float32") * scale
        return optax.apply_updates(x, optimizer.update(grads, optimizer.init(x), x)[0])

    assert_close(run(scale), run(1.0))
