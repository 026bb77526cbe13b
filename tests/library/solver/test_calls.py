"""How `minimize` is called: again, with data, and under differentiation."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from jax.sharding import AxisType
from sklearn.linear_model import Lasso

import expgrad_jax as eg
from tests.support import (
    assert_close,
    exhaustive,
    extra,
    minimize,
    no_compilation,
    quick_jit,
)


def regression():
    rng = np.random.default_rng(0)
    x = np.float32(rng.normal(size=(30, 8)) + rng.normal(size=(30, 1)))
    return x, np.float32(x[:, :4] @ [2, -1, 0.5, 0.7] + rng.normal(size=30) / 3)


X, Y = regression()
START = np.zeros(8, "f4")


def squares(w, x, y):
    return jnp.mean((x @ w - y) ** 2) / 2


def lasso(l1, x=X, y=Y):
    return Lasso(l1, fit_intercept=False, tol=1e-12).fit(np.float64(x), y).coef_


@pytest.mark.parametrize("method", ["auto", extra("fista")])
def test_later_calls_compile_nothing_and_are_never_stale(method):
    solve, data = functools.partial(eg.minimize, method=method), {"y": Y}

    def loss(w, x, weight):
        return weight * squares(w, x, data["y"])

    first = solve(loss, START, l1=0.1, args=(X, 1.0))
    solve(loss, first.params, l1=0.1, args=(X, 1.0))
    data["y"] = -Y
    with no_compilation():
        again = solve(loss, first.params, l1=np.float64(0.6), args=(2 * X, 3.0))
        anew = solve(lambda *a: loss(*a), START, l1=1, args=(X, 1.0))
    assert_close(again.params, lasso(0.2, 2 * X, -Y), 1e-3)
    assert_close(anew.params, lasso(1, X, -Y), 1e-3)


@exhaustive
def test_a_changed_number_rule_or_prox_is_seen():
    goal = {"loss": 1.0, "rule": 0.0, "prox": 9.0}

    @jax.custom_jvp
    def loss(x):
        return (x - goal["loss"]) ** 2

    loss.defjvps(lambda dx, _, x: 2 * (x - goal["loss"] - goal["rule"]) * dx)
    cap = eg.penalties.from_projection(lambda x: jnp.minimum(x, goal["prox"]))
    for change, expected in [({}, 1), ({"loss": 2.0}, 2), ({"prox": 0.5}, 0.5)]:
        goal |= change
        assert_close(eg.minimize(loss, 0.0, penalty=cap).params, expected)
    goal["rule"] = -2.0  # Now the gradient is 0 at the start.
    assert eg.minimize(loss, 0.0, penalty=cap).params == 0


def test_warm_starts_save_steps():
    solve, w = functools.partial(eg.minimize, squares, args=(X, Y)), START
    warm = cold = 0
    for l1 in np.geomspace(1, 0.003, 20):
        result = solve(w, l1=l1)
        w, warm, cold = (
            result.params,
            warm + result.steps,
            cold + solve(START, l1=l1).steps,
        )
        again = solve(w, l1=l1)
        assert again.converged
        assert again.steps <= 3
    assert warm < cold
    assert_close(w, lasso(0.003), 1e-4)


@pytest.mark.parametrize("method", ["exp_fista", extra("fista")])
def test_a_line_search_that_starts_at_the_solution_stops(x64, method):
    args = np.float64(X), np.float64(Y)
    result = minimize(squares, lasso(0.1), l1=0.1, args=args, method=method)
    assert result.converged
    assert result.steps <= 3


def test_metrics_come_back_beside_the_result():
    def loss(w, x, y, name):
        return squares(w, x, y), {name: jnp.abs(x @ w - y).max()}

    result, aux = eg.minimize(loss, START, l1=0.1, args=(X, Y, "worst"), has_aux=True)
    assert_close(aux, {"worst": np.abs(X @ lasso(0.1) - Y).max()}, 1e-4)
    assert result.converged
    with pytest.raises(ValueError, match="has_aux=True"):
        eg.minimize(loss, START, args=(X, Y, "worst"))


@exhaustive
@pytest.mark.parametrize(
    "convert", [pd.DataFrame, scipy.sparse.csr_array, BCOO.fromdense]
)
def test_frames_series_lists_and_sparse_matrices(convert):
    args = convert(X), pd.Series(Y)
    for l1 in (pd.Series([0.1] * 8), [0.1] * 8):
        result = eg.minimize(squares, START, l1=l1, lower=[-9] * 8, args=args)
        assert_close(result.params, lasso(0.1), 1e-4)


def test_data_that_cannot_be_converted_gets_the_remedy():
    with pytest.raises(TypeError, match=r"`args` holds a DataFrame.*get_dummies"):
        eg.minimize(squares, START, args=(pd.DataFrame({"a": ["x"]}), Y))
    with pytest.raises(TypeError, match=r"args=\(data,\)"):
        eg.minimize(squares, START, args=X)
    with pytest.raises((TypeError, ValueError), match="from_scipy_sparse"):
        eg.minimize(lambda w: squares(w, scipy.sparse.csr_array(X), Y), START)


@exhaustive
@pytest.mark.parametrize("method", ["auto", "fista"])
def test_sharded_parameters_keep_their_sharding(method):
    with jax.set_mesh(jax.make_mesh((8,), ("x",), axis_types=(AxisType.Explicit,))):
        start, centre = jax.device_put((START, X[0]), jax.P("x"))
        result = eg.minimize(
            lambda w: ((w - centre) ** 2).sum() / 2, start, l1=0.5, method=method
        )
    assert result.params.sharding.is_equivalent_to(start.sharding, 1)
    assert_close(result.params, X[0] - np.clip(X[0], -0.5, 0.5))


VARIED = {
    "l1": lambda t: {"l1": 0.2 * t},
    "args": lambda t: {"l1": 0.2, "args": (t,)},
    "l2": lambda t: {"l1": 0.1, "l2": 0.3 * t},
    "radius": lambda t: {"radius": 2 * t},
    "bounds": lambda t: {"lower": -0.3 * t, "upper": t},
    "groups": lambda t: {"l1": 0.3 * t, "groups": np.arange(8) // 2},
    "mcp": lambda t: {"penalty": eg.penalties.mcp(0.1 * t, 30.0)},
    "simplex": lambda t: {"penalty": eg.penalties.simplex(2 * t)},
    "l2_ball": lambda t: {"penalty": eg.penalties.l2_ball(t)},
    "prox": lambda t: {
        "penalty": eg.penalties.from_prox(lambda x, h, s: x / (1 + h * s), t)
    },
    "closure": lambda t: {"l1": 0.2, "closure": t},
    "fista": lambda t: {"l1": 0.2 * t, "method": "fista"},
}


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=exhaustive if k > 1 else ()) for k, n in enumerate(VARIED)],
)
def test_derivatives_match_finite_differences_from_any_start(x64, name):
    def outcome(t, start):
        options = VARIED[name](t)
        closed = options.pop("closure", 1.0)

        def loss(w, scale=1.0):
            z = np.float64(X) @ w - closed * scale * np.float64(Y)
            return jnp.sqrt(1 + z * z).mean() + (z * z).mean() / 2

        result = eg.minimize(loss, start, **options)
        return jnp.append(result.params, result.value)

    @quick_jit
    def derivatives(t, start):
        value, linear = jax.linearize(outcome, t, start)
        pulled = jax.linear_transpose(linear, t, start)(jnp.ones(9))
        return value, linear(1.0, 0 * start), pulled

    h, cold = 1e-4, np.zeros(8)
    (low, *_), (high, *_) = derivatives(1 - h, cold), derivatives(1 + h, cold)
    expected = (high - low) / (2 * h)
    assert np.abs(expected[:-1]).max() > 0.01
    for start in (cold, high[:-1]):
        _, forward, (backward, in_start) = derivatives(1.0, start)
        assert_close([forward, backward], [expected, expected.sum()], 1e-4)
        assert not in_start.any()


@exhaustive
def test_the_gradient_in_l1_on_wide_data_matches_its_closed_form(x64):
    x = np.random.default_rng(1).normal(size=(50, 1200))
    y = x[:, :3].sum(1)

    def total(l1):
        w = eg.minimize(squares, jnp.zeros(1200), l1=l1, args=(x, y)).params
        return w.sum(), w

    slope, w = jax.grad(total, has_aux=True)(0.1)
    used = x[:, w != 0]
    expected = -np.linalg.solve(used.T @ used / 50, np.sign(w[w != 0])).sum()
    np.testing.assert_allclose(slope, expected, 1e-7)
