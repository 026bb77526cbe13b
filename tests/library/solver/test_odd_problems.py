"""`minimize` at kinks, on sparse and nearly equal columns, and with any prox."""

import functools
import os
import re

import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR
from sklearn.linear_model import Lasso

import expgrad_jax as eg
from tests import odd_problems
from tests.support import assert_close, choose, exhaustive, extra, minimize, quick_jit

DRAWS = int(os.environ.get("EXPGRAD_DRAWS", "4"))  # Of each kind.
ACCURACY = {"f4": 1e-3, "f8": 1e-8}


def regression():
    rng = np.random.default_rng(0)
    x, truth = np.float32(rng.normal(size=(40, 60))), np.repeat([0, 1, -1, 0.5], 15)
    return x, np.float32(x @ truth + 0.3 * rng.normal(size=40))


X, Y = regression()


def squares(w, x=X, y=Y):
    return jnp.mean((x @ w - y) ** 2) / 2


@functools.cache
def outcomes(kind, dtype):
    """Whether each draw is accurate. None may be falsely converged."""

    @quick_jit
    def solve(l1, x, y):
        loss = odd_problems.LOSSES[kind]
        return eg.minimize(lambda w: loss(x @ w, y), jnp.zeros_like(l1), l1=l1)

    accurate = []
    for seed in range(DRAWS):
        odd = odd_problems.draw(kind, seed)
        with jax.enable_x64(dtype == "f8"):
            l1, x, y = (array.astype(dtype) for array in (odd.l1, *odd.data()))
            result = solve(l1, BCOO.from_scipy_sparse(x) if "sparse" in kind else x, y)
        excess = odd.objective(result.params) / odd.optimum() - 1
        assert excess > -1e-6, "The reference is too weak."
        assert excess < ACCURACY[dtype] or not result.converged, seed
        accurate.append(
            excess < (1e-3 if kind in odd_problems.KINKED else ACCURACY[dtype])
        )
    print(kind, dtype, f"{sum(accurate)} of {DRAWS} are accurate")
    return accurate


@pytest.mark.parametrize(
    "kind", choose(odd_problems.LOSSES, "quantile", "nearly equal")
)
def test_random_problems_in_float32(kind):
    assert np.mean(outcomes(kind, "f4")) >= 0.97


@exhaustive
@pytest.mark.parametrize("kind", ["hinge", "sparse", "nearly equal", "many free"])
def test_random_problems_in_float64(kind):
    assert np.mean(outcomes(kind, "f8")) >= 0.97


@exhaustive
def test_exactly_equal_columns_converge():
    x = np.c_[X[:, :5], X[:, :2]]
    result = minimize(squares, jnp.zeros(7), args=(x, Y))
    assert result.converged
    assert_close(x @ result.params, x @ np.linalg.lstsq(np.float64(x), Y)[0], 1e-4)


@exhaustive
def test_a_wrong_gradient_at_the_start_does_not_end_the_run():
    def loss(w):  # It is (w - 3)², with a slope of 0 at exactly 1.
        return jnp.where(w == 1, 4.0, (w - 3) ** 2)

    result = minimize(loss, 1.0)
    assert_close(result.params, 3, 0.01)


@pytest.mark.parametrize(
    "form",
    [
        lambda x: lambda w: BCSR.fromdense(x, nse=2400) @ w,
        extra(lambda x: lambda w: w @ BCOO.fromdense(x.T, nse=3000)),
        extra(lambda x: lambda w: w[:100] @ x[:, :100].T + x[:, 100:] @ w[100:]),
    ],
)
@pytest.mark.parametrize("classes", [(), extra((2,))])
def test_any_way_to_write_a_product_gives_the_lasso(form, classes):
    x = np.float32(scipy.sparse.random(80, 300, 0.1, random_state=0).toarray())
    y = x[:, :30] @ np.float32(np.random.default_rng(0).normal(size=(30, *classes)))
    product = form(x)

    def loss(w):
        z = product(w) if w.ndim == 1 else jax.vmap(product, 1, 1)(w)
        return ((z - y) ** 2).sum() / 160

    with jax.numpy_dtype_promotion("standard"):
        result = minimize(loss, jnp.zeros((300, *classes)), l1=2e-3)
    peer = Lasso(2e-3, fit_intercept=False, tol=1e-12, max_iter=10**6)
    assert result.converged
    assert_close(result.params, peer.fit(np.float64(x), y).coef_.T, 1e-3)


@exhaustive
def test_a_deconvolution_converges():
    rng, lags = np.random.default_rng(0), np.arange(-20, 21)
    x = scipy.sparse.diags(np.exp(-(lags**2) / 50), lags, (600, 600)).tocsc()
    y = x @ (rng.exponential(size=600) * (rng.random(600) < 0.1))
    y += 0.05 * rng.normal(size=600)
    w = cvxpy.Variable(600, nonneg=True)
    objective = cvxpy.sum_squares(x @ w - y) / 1200 + 1e-4 * w.sum()
    least = cvxpy.Problem(cvxpy.Minimize(objective)).solve("CLARABEL")
    result = eg.minimize(squares, np.zeros(600), l1=1e-4, lower=0.0, args=(x, y))
    assert result.converged
    assert result.value == pytest.approx(least, rel=1e-4)


def shrink(x, weight):
    return x - x.clip(-weight, weight)


def by_callback(x, weight, step):
    return jax.pure_callback(
        lambda *a: shrink(*map(np.asarray, a)), x, x, weight * step
    )


def by_reverse_rule(x, weight, step):
    prox = jax.custom_vjp(shrink)
    prox.defvjp(
        lambda x, w: (prox(x, w), jnp.abs(x) > w),
        lambda m, g: (jnp.where(m, g, 0), None),
    )
    return prox(x, weight * step)


@exhaustive
@pytest.mark.parametrize("method", ["auto", "fista"])
@pytest.mark.parametrize("prox", [by_callback, by_reverse_rule])
def test_a_prox_with_no_forward_derivative(prox, method):
    penalty = eg.penalties.from_prox(prox, 0.3)
    result = minimize(squares, jnp.zeros(60), penalty=penalty, method=method)
    peer = Lasso(0.3, fit_intercept=False, tol=1e-12).fit(np.float64(X), Y)
    assert result.converged or method == "fista"
    assert_close(result.params, peer.coef_, 5e-3)


@exhaustive
def test_an_iterative_prox_converges():
    def prox(x, weight, step):
        def of(dual):
            return x + jnp.diff(dual, prepend=0.0, append=0.0)

        def advance(k, carry):
            new = (carry[1] + jnp.diff(of(carry[1])) / 4).clip(
                -weight * step, weight * step
            )
            return new, new + jnp.float32(k) / jnp.float32(k + 3) * (new - carry[0])

        return of(jax.lax.fori_loop(0, 100, advance, (jnp.zeros(59),) * 2)[0])

    w = cvxpy.Variable(60)
    objective = cvxpy.sum_squares(X @ w - Y) / 80 + 0.01 * cvxpy.tv(w)
    least = cvxpy.Problem(cvxpy.Minimize(objective)).solve("CLARABEL")
    with jax.numpy_dtype_promotion("standard"):
        penalty = eg.penalties.from_prox(prox, 0.01)
        result = eg.minimize(squares, jnp.zeros(60), penalty=penalty)
    w.value = np.float64(result.params)
    assert result.converged
    assert objective.value == pytest.approx(least, rel=1e-4)


@exhaustive
def test_matrix_completion_takes_few_decompositions():
    rng = np.random.default_rng(0)
    full = np.float32(rng.normal(size=(60, 3)) @ rng.normal(size=(3, 50)))
    seen = np.float32(rng.random(full.shape) < 0.4)
    result = minimize(
        lambda w: (seen * (w - full) ** 2).sum() / 2, 0 * full, l1=2.0, spectral=True
    )
    w = np.float64(result.params)
    left, values, right = np.linalg.svd(w - seen * (w - full), full_matrices=False)
    assert result.converged
    assert result.steps < 80
    assert_close(left * np.maximum(values - 2, 0) @ right, w, 1e-3)


@pytest.mark.parametrize(
    ("value", "steps", "converged", "words"),
    [
        (np.float32(1), 3, True, "^Converged"),
        (np.float32("nan"), 1, False, "NaN or infinite"),
        (np.float32(1), 9, False, "Raise `steps`"),
        (np.float32(1), 3, False, "kink.*float64"),
        (np.ones(2), np.array([3, 9]), np.array([True, False]), "1 of 2: It used all"),
    ],
)
def test_the_message_says_why_a_run_stopped(value, steps, converged, words):
    history = np.zeros((*np.shape(value), 9))
    result = eg.MinimizeResult(0.0, value, steps, converged, 0 * value, history)
    assert re.search(words, result.message)


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        ({"data": X}, "Use `args`"),
        ({"maxiter": 5}, "Use `steps`"),
        ({"y": Y}, "`args`"),
    ],
)
def test_another_librarys_keyword_is_answered_with_ours(options, remedy):
    with pytest.raises(ValueError, match=remedy):
        eg.minimize(squares, jnp.zeros(60), **options)


def test_a_scipy_matrix_in_a_closure_is_answered_with_args():
    matrix = scipy.sparse.csr_array(X)
    with pytest.raises(TypeError, match=r"^`fun` must compute with JAX.*`args`"):
        eg.minimize(lambda w: squares(w, matrix), jnp.zeros(60))
