import functools

import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.linear_model import ElasticNet

import expgrad_jax as eg
from experiments.tabular.peers import logistic_model
from tests.support import (
    NAMED,
    assert_close,
    choose,
    each,
    exhaustive,
    extra,
    fit,
    minimize,
    quick_jit,
    step,
    takes,
)


def regression():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(60, 150)) + rng.normal(size=(60, 1)) / 2
    return x, x[:, :5] @ np.array([1, -2, 0.5, 1.5, -1]) + rng.normal(size=60) / 5


X, Y = regression()
SIZES = [1e-3, 1.0, 1e3]
line_searches = pytest.mark.parametrize(
    "method", ["auto", extra("exp_fista"), extra("fista")]
)


def squares(w, size=1.0):
    return jnp.mean((X.astype(w.dtype) @ w - size * Y.astype(w.dtype)) ** 2) / 2


def assert_agrees(result, objective, reference):
    assert result.converged
    best, start = objective(reference), objective(0 * reference)
    assert abs(result.value - best) <= 1e-6 * (start - best)
    np.testing.assert_allclose(result.value, objective(result.params), 1e-12)


def solver(loss, method, shape=150, **fixed):
    """Compiles once for all sizes. ``loss`` takes the size as its second argument."""

    @quick_jit
    def solve(size, **options):
        start = jnp.zeros(shape)
        return eg.minimize(
            lambda w: loss(w, size), start, method=method, **options, **fixed
        )

    return solve


@line_searches
@pytest.mark.parametrize("l2", [extra(0.0), 0.3])
def test_lasso_and_elastic_net_agree_with_scikit_learn(x64, method, l2):
    solve = solver(squares, method, l2=l2)
    for size in SIZES:
        l1 = 0.1 * size
        peer = ElasticNet(
            l1 + l2,
            l1_ratio=l1 / (l1 + l2),
            fit_intercept=False,
            tol=1e-13,
            max_iter=10**5,
        )
        reference, result = peer.fit(X, size * Y).coef_, solve(size, l1=l1)

        def objective(w, size=size, l1=l1):
            return squares(w, size) + l1 * abs(w).sum() + l2 / 2 * w @ w

        assert_agrees(result, objective, reference)
        np.testing.assert_array_equal(result.params != 0, reference != 0)


@line_searches
def test_logistic_regression_agrees_with_scikit_learn(x64, method):
    def loss(w, size):
        return jax.nn.softplus(-np.sign(Y) * (X @ w) / size).mean()

    peer = logistic_model(60 * 0.03, solver="saga", tol=1e-10, max_iter=10**5)
    reference, solve = peer.fit(X, np.sign(Y)).coef_[0], solver(loss, method)
    for size in SIZES:
        result = solve(size, l1=0.03 / size)
        assert_agrees(
            result,
            lambda w, s=size: loss(w, s) + 0.03 / s * abs(w).sum(),
            size * reference,
        )
        np.testing.assert_array_equal(result.params != 0, reference != 0)


@line_searches
def test_ball_and_box_agree_with_cvxpy(x64, method):
    w, solve = cvxpy.Variable(150), solver(squares, method)
    constraints = [cvxpy.norm1(w) <= 4, w >= -1, w <= 0.8]
    cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(X @ w - Y)), constraints).solve(
        "CLARABEL"
    )
    for size in SIZES:
        result = solve(size, radius=4 * size, lower=-size, upper=0.8 * size)
        assert_agrees(result, functools.partial(squares, size=size), size * w.value)
        assert_close(result.params / size, w.value, 1e-4)


@line_searches
def test_nuclear_norm_agrees_with_cvxpy(x64, method):
    inputs, targets = X[:, :8], X[:, :2] @ X[:2, 10:16] + X[:, 20:26] / 4

    def loss(w, size):
        return ((inputs @ w - size * targets) ** 2).sum() / 2

    w, solve = cvxpy.Variable((8, 6)), solver(loss, method, (8, 6), spectral=True)
    goal = cvxpy.sum_squares(inputs @ w - targets) / 2 + 15 * cvxpy.normNuc(w)
    cvxpy.Problem(cvxpy.Minimize(goal)).solve("CLARABEL")
    for size in SIZES:
        result = solve(size, l1=15 * size)
        assert_agrees(
            result,
            lambda w, s=size: loss(w, s) + 15 * s * np.linalg.norm(w, "nuc"),
            size * w.value,
        )
        rank = np.linalg.matrix_rank(result.params, rtol=1e-9)
        assert rank == np.linalg.matrix_rank(w.value, rtol=1e-5) < 6


@exhaustive
@line_searches
def test_a_float32_path_under_vmap_converges_to_the_float64_one(method):
    def path(l1, dtype):
        solve = functools.partial(
            eg.minimize, squares, jnp.zeros(150, dtype), method=method
        )
        return jax.device_get(
            quick_jit(jax.vmap(lambda l1: solve(l1=l1)))(l1.astype(dtype))
        )

    penalties = np.geomspace(5, 0.03, 8)
    with jax.enable_x64(True):
        exact = path(penalties, "float64")
    result = path(penalties, "float32")
    assert result.converged.all()
    assert_close(result.params, exact.params, 1e-3)
    np.testing.assert_array_equal(result.params != 0, exact.params != 0)
    assert result.steps[0] == 1  # The start is optimal there.
    assert np.all(np.diff(exact.history) <= 1e-14)
    np.testing.assert_array_equal(result.history[:, -1], result.value)


@pytest.mark.parametrize(
    "method", choose([n for n in NAMED if takes(NAMED[n], "radius")], "exp_md")
)
def test_every_method_solves_a_small_lasso(method):
    def loss(x):
        return ((x - jnp.array([3.0, -0.5, 1.2])) ** 2).sum() / 2

    result = minimize(loss, jnp.zeros(3), l1=1.0, radius=9.0, method=method, tol=1e-3)
    assert result.converged
    assert result.params[1] == 0
    assert_close(result.params, np.array([2, 0, 0.2]), 0.01)


def test_failure_shows_in_the_result():
    short = minimize(squares, jnp.zeros(150), l1=0.01, steps=3)
    assert (short.steps, short.converged, short.history.shape) == (3, False, (3,))
    assert short.residual > 1e-3
    broken = minimize(lambda x: jnp.sqrt(x - 1).sum(), jnp.zeros(2))
    assert not broken.converged
    assert broken.steps == 1
    assert np.isnan(broken.value)
    assert not minimize(jnp.sum, jnp.zeros(2), steps=200).converged


@line_searches
def test_a_loss_that_is_undefined_outside_the_box(method):
    def loss(x):
        return (x * jnp.log(x) - jnp.array([1.0, -9.0, 3.0]) * x).sum()

    result = eg.minimize(loss, jnp.ones(3), lower=0.01, method=method)
    assert result.converged
    np.testing.assert_allclose(result.params, [1, 0.01, np.exp(2)], 1e-3)


@each(NAMED, lacking=["hint"], plain=["exp_fista"])
def test_float32_stays_at_the_optimum_long_after_values_stop_telling(make):
    _, sparse = fit(make(l1=0.1), squares, jnp.zeros(150), 3000)
    assert_close(sparse[500:], np.broadcast_to(sparse[-1], (2500, 150)), 3e-3)


def test_named_keywords_reach_the_value_function():
    optimizer, x = eg.fista(), jnp.zeros(150)
    expected, _ = step(
        optimizer, functools.partial(squares, size=2.0), x, optimizer.init(x)
    )
    value, grads = jax.value_and_grad(squares)(x, 2.0)
    updates, _ = optimizer.update(
        grads, optimizer.init(x), x, value=value, value_fn=squares, size=2.0, other=1
    )
    assert_close(updates, expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "adam"}, "`method` must be one of"),
        ({"method": "pnorm", "l2": 0.1}, "takes no `l2`"),
        ({"method": "eg_pm"}, "`radius` must be"),
        ({"learning_rate": 0.1}, "takes no `learning_rate`"),
        ({"steps": 0}, "`steps` must be"),
        ({"tol": -1.0}, "`tol` must be"),
        ({"l1": lambda count: 0.1}, "cannot be schedules"),
        ({"fun": jnp.abs}, "`fun` must return a scalar"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        eg.minimize(**{"fun": jnp.sum, "params": jnp.zeros(2)} | options)
