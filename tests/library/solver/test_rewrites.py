"""Rewriting a loss only saves time: `minimize` solves the loss as it was written."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from scipy.special import expit
from sklearn.linear_model import Lasso

import expgrad_jax as eg
from expgrad_jax.solver.models._matrices import DenseMatrix, SparseMatrix
from expgrad_jax.solver.programs import _jaxprs, _products, _rules
from expgrad_jax.solver.programs._program import trace
from tests.support import assert_close, exhaustive, extra, minimize, quick_jit


def regression():
    rng = np.random.default_rng(0)
    x = np.float32(rng.normal(size=(40, 6)) * (rng.random((40, 6)) < 0.5))
    return x, np.float32(x[:, 0] - x[:, 1] + rng.normal(size=40) / 5)


def lasso(x, y):
    return Lasso(0.05, fit_intercept=False, tol=1e-12).fit(np.float64(x), y).coef_


def squares(z, y):
    return jnp.mean((z - y) ** 2) / 2


def named(name, function):
    def helper(z):
        return function(z)

    helper.__name__ = name
    return jax.jit(helper)


def written_out(z):
    return jnp.maximum(z, 0) + jnp.log1p(jnp.exp(-jnp.abs(z)))


def test_a_helper_named_softplus_is_solved_like_any_other():
    x, y = regression()
    signs, softplus = np.sign(y), named("softplus", written_out)
    result = minimize(lambda w: softplus(-signs * (x @ w)).mean(), jnp.zeros(6), l2=0.1)
    w = np.float64(result.params)
    assert result.converged
    assert_close(-(signs * expit(-signs * (x @ w))) @ x / 40 + 0.1 * w, 0, 1e-4)


@pytest.mark.parametrize(
    "name", ["softplus", "logaddexp", "log_sigmoid", "log_softmax"]
)
def test_smoothness_is_read_from_equations_and_not_from_names(name):
    def is_smooth(function):
        return trace(lambda z: function(z).sum(), (jnp.ones(3),)).is_smooth

    def logaddexp(a, b):
        return jnp.maximum(a, b)

    with_rule = jax.custom_jvp(logaddexp)
    with_rule.defjvps(lambda da, *_: da, lambda db, *_: db)
    own = getattr(jax.nn, name, lambda z: jnp.logaddexp(0.0, z))
    assert is_smooth(named("mine", own))
    assert not is_smooth(named(name, jnp.abs))
    assert not is_smooth(lambda z: with_rule(z, -z))


def test_sparse_indices_mean_what_they_mean_to_jax():
    # They are negative, repeated, and out of range on either side.
    indices = jnp.array([[0, 0], [1, -2], [2, -1], [-1, 0], [1, 1], [4, 0], [0, -7]])
    x, y = BCOO((jnp.arange(1.0, 8), indices), shape=(4, 3)), jnp.array([1.0, 2, 3, 1])
    result = minimize(lambda w: squares(x @ w, y), jnp.zeros(3))
    dense = np.column_stack([x @ column for column in jnp.eye(3)])
    assert result.converged
    assert_close(result.params, np.linalg.lstsq(dense, y)[0])
    assert_close(result.value, squares(x @ result.params, y))


def after_a_rule(x, y):
    def loss(w):
        value = squares(jax.nn.relu(x @ w) - jax.nn.relu(-x @ w), y)
        jax.debug.callback(lambda _: None, value)
        return value

    return loss


def in_a_loop(x, y):
    def logged(row):
        jax.debug.callback(lambda _: None, row)
        return row

    return lambda w: squares(jax.lax.map(logged, x[None])[0] @ w, y)


def in_a_ref(x, y):
    if not hasattr(jax, "new_ref"):
        pytest.skip("This JAX has no public `Ref`.")
    ref = jax.new_ref(jnp.asarray(x))
    return lambda w: squares(ref[...] @ w, y)


@pytest.mark.parametrize("make", [after_a_rule, extra(in_a_loop), extra(in_a_ref)])
def test_a_loss_with_side_effects_is_solved(make):
    x, y = regression()
    result = minimize(make(x, y), jnp.zeros(6), l1=0.05)
    assert result.converged
    assert_close(result.params, lasso(x, y), 1e-4)


@pytest.mark.parametrize(
    ("owner", "name"),
    [extra(_jaxprs, "core"), extra(_rules, "_once"), (_products, "_matrix")],
)
@pytest.mark.parametrize("convert", [extra(BCOO.fromdense), jnp.asarray])
def test_a_failing_rewriter_changes_no_solution(monkeypatch, owner, name, convert):
    calls = []

    def fail(*_):
        calls.append(name)
        raise KeyError("A new JAX has changed this.")

    def loss(w, x, y):  # The last term is 0, but has a derivative rule.
        return squares(x @ w, y) + 0 * jax.nn.softplus(w).sum()

    monkeypatch.setattr(owner, name, fail)
    x, y = regression()
    result = minimize(loss, jnp.zeros(6), l1=0.05, args=(convert(x[1:]), y[1:]))
    assert calls
    assert result.converged
    assert_close(result.params, lasso(x[1:], y[1:]), 1e-4)


@exhaustive
def test_a_loss_that_is_not_rewritten_has_derivatives():
    def solution(y):
        return eg.minimize(in_a_loop(x, y), jnp.zeros(6)).params

    x, y = regression()
    assert_close(quick_jit(jax.jacrev(solution))(y), np.linalg.pinv(x), 1e-4)


@exhaustive
@pytest.mark.parametrize("method", ["auto", "fista"])
def test_a_wrong_rewrite_is_never_reported_as_converged(monkeypatch, method):
    def doubled(values, *rest, of=SparseMatrix.of):
        return of(2 * values, *rest)

    monkeypatch.setattr(SparseMatrix, "of", doubled)
    x, y = (array[2:] for array in regression())
    matrix = BCOO.fromdense(x)
    result = minimize(lambda w: squares(matrix @ w, y), jnp.zeros(6), method=method)
    assert not result.converged
    assert_close(result.value, squares(x @ result.params, y))


def test_the_squares_of_any_columns_are_right_under_vmap():
    rng = np.random.default_rng(0)
    x, u = np.float32(rng.normal(size=(60, 150))), np.float32(rng.random(60))
    used = rng.random((8, 150)) < np.linspace(0.1, 0.9, 8)[:, None]
    matrix = DenseMatrix(jnp.asarray(x), 1, None)
    squares = quick_jit(jax.vmap(lambda k, u: matrix.columns(k).squares(u), (0, None)))
    assert_close(np.where(used, squares(used, u), 0), used * (u @ x**2), 1e-3)


def test_a_shape_mistake_gets_the_error_of_jax_and_no_other_advice():
    with pytest.raises(TypeError, match="contracting dimensions") as caught:
        eg.minimize(lambda w: (jnp.ones((4, 3)) @ w).sum(), jnp.zeros(5))
    notes = getattr(caught.value, "__notes__", [])
    assert "SciPy" not in "".join([str(caught.value), *notes])
