import functools
import warnings

import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import expgrad_jax as eg
from tests.support import (
    NAMED,
    assert_close,
    bowl,
    choose,
    each,
    extra,
    fit,
    loop,
    minimize,
    offered,
    quick_jit,
)

with warnings.catch_warnings():
    warnings.simplefilter("ignore", DeprecationWarning)
    from jaxopt import prox


def sparse_regression():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(40, 12)) + rng.normal(size=(40, 1)) / 2
    return x, x[:, :4] @ np.array([1.5, -2, 0.4, 0.7]) + rng.normal(size=40) / 5


X, Y = sparse_regression()
methods = pytest.mark.parametrize("method", ["auto", "exp_fista", extra("fista")])
projections = optax.projections


def squares(w):
    return jnp.mean((X.astype(w.dtype) @ w - Y.astype(w.dtype)) ** 2) / 2


def by_cvxpy(term):
    """Returns the least objective and its point. ``term`` may be constraints."""
    w = cvxpy.Variable(12)
    extra = term(w)
    constraints, value = (extra, 0) if isinstance(extra, list) else ([], extra)
    goal = cvxpy.Minimize(cvxpy.sum_squares(X @ w - Y) / 80 + value)
    return cvxpy.Problem(goal, constraints).solve("CLARABEL"), w.value


SETS = {
    "simplex": ({"penalty": eg.penalties.simplex()}, lambda w: [w >= 0, w.sum() == 1]),
    "large capped simplex": (
        {"penalty": eg.penalties.simplex(9.0), "upper": 1.2},
        lambda w: [w >= 0, w <= 1.2, w.sum() == 9],
    ),
    "ball": ({"penalty": eg.penalties.l2_ball(1.0)}, lambda w: [cvxpy.norm(w) <= 1]),
    "slack ball": ({"penalty": eg.penalties.l2_ball(50.0)}, lambda w: []),
    "ball and box": (
        {"penalty": eg.penalties.l2_ball(1.0), "lower": -0.3},
        lambda w: [cvxpy.norm(w) <= 1, w >= -0.3],
    ),
}


@methods
@pytest.mark.parametrize("name", choose(SETS, "simplex", "ball"))
def test_the_simplex_and_the_l2_ball_agree_with_cvxpy(x64, method, name):
    options, constraints = SETS[name]
    result = minimize(squares, jnp.zeros(12), method=method, **options)
    best, point = by_cvxpy(constraints)
    assert result.converged
    np.testing.assert_allclose(result.value, best, 1e-6)
    assert_close(result.params, point, 1e-3)


@each(NAMED, taking=["l2", "hint"])
@pytest.mark.parametrize("name", ["large capped simplex", "ball and box"])
def test_the_adaptive_optimisers_stay_in_these_sets_and_converge(make, name):
    options, constraints = SETS[name]
    x, _ = fit(
        make(accelerate=True, **options), squares, jnp.zeros(12), 1500, quick_jit
    )
    if "simplex" in name:
        np.testing.assert_allclose(x.sum(1), 9, 1e-4)
        assert 0 <= x.min() <= x.max() <= np.float32(1.2)
    else:
        assert np.linalg.norm(x, axis=1).max() <= 1 + 1e-5
    assert_close(x[-1], by_cvxpy(constraints)[1], 0.02)


SLOPES = {
    "mcp": lambda s: np.maximum(0.2 - s / 3, 0),
    "scad": lambda s: np.clip((3.7 * 0.2 - s) / 2.7, 0, 0.2),
}


def violation(x, slope, width=1):
    """The distance of minus the gradient from the subdifferential."""
    x = np.float64(x)
    x, g = x.reshape(-1, width), (X.T @ (X @ x - Y) / 40).reshape(-1, width)
    size = np.linalg.norm(x, axis=1, keepdims=True)
    assert 0 < np.count_nonzero(size) < size.size
    left = np.linalg.norm(g + slope(size) * x / np.maximum(size, 1e-300), axis=1)
    return np.max(left - (size[:, 0] == 0) * slope(0))


@methods
@pytest.mark.parametrize("name", SLOPES)
@pytest.mark.parametrize("width", [1, extra(2)])
def test_concave_penalties_reach_a_stationary_point(x64, method, name, width):
    result = minimize(
        squares,
        jnp.zeros(12),
        penalty=getattr(eg.penalties, name)(0.2),
        groups=np.arange(12) // 2 if width == 2 else None,
        method=method,
    )
    assert result.converged
    assert violation(result.params, SLOPES[name], width) < 1e-5


@each(NAMED, taking=["hint"])
def test_every_geometry_takes_a_concave_penalty(make):
    optimizer = make(penalty=eg.penalties.mcp(0.2), l1=0.01, accelerate=True)
    _, x = fit(optimizer, squares, jnp.zeros(12), 3000, quick_jit)
    assert violation(x[-1], lambda s: SLOPES["mcp"](s) + 0.01) < 0.01


def test_a_concave_penalty_leaves_large_singular_values_alone(x64):
    left, _, right = np.linalg.svd(X[:4, :3], full_matrices=False)
    result = minimize(
        lambda w: jnp.sum((w - left * [5, 2, 0.5] @ right) ** 2) / 2,
        jnp.zeros((4, 3)),
        penalty=eg.penalties.mcp(1.0),
        spectral=True,
    )
    assert_close(np.linalg.svdvals(result.params), np.array([5, 1.5, 0]))


@pytest.mark.parametrize(
    "name", ["mcp", extra("scad"), extra("simplex"), extra("l2_ball")]
)
def test_weights_map_inject_and_differentiate(x64, name):
    def make(weight):
        return eg.exp_md(penalty=getattr(eg.penalties, name)(weight))

    def run(optimizer):
        return loop(optimizer, lambda x: (X[:3] @ x - 1).var(), jnp.full(12, 0.1), 4)[0]

    def outcome(weight):
        return (run(make(weight))[-1] * X[5]).sum()

    weights = 0.07 + np.array([-1e-6, 0, 1e-6])
    values, slopes = quick_jit(jax.vmap(jax.value_and_grad(outcome)))(weights)
    injected = quick_jit(lambda: run(optax.inject_hyperparams(make)(0.07)))()
    np.testing.assert_allclose(values[1], injected[-1] @ X[5], 1e-9)
    np.testing.assert_allclose(slopes[1], (values[2] - values[0]) / 2e-6, 1e-5)


def non_negative(w):
    return cvxpy.transforms.indicator([w >= 0])


A, partial = X[0], functools.partial
PROXES = {
    "prox_none": (None, lambda w: 0),
    "prox_lasso": (0.2, lambda w: 0.2 * cvxpy.norm1(w)),
    "prox_non_negative_lasso": (0.2, lambda w: 0.2 * w.sum() + non_negative(w)),
    "prox_elastic_net": (
        (0.2, 3.0),
        lambda w: 0.2 * cvxpy.norm1(w) + 0.3 * cvxpy.sum_squares(w),
    ),
    "prox_group_lasso": (0.7, lambda w: 0.7 * cvxpy.norm(w)),
    "prox_ridge": (0.4, lambda w: 0.2 * cvxpy.sum_squares(w)),
    "prox_non_negative_ridge": (
        0.4,
        lambda w: 0.2 * cvxpy.sum_squares(w) + non_negative(w),
    ),
    "make_prox_from_projection": (1.0, lambda w: [cvxpy.norm(w) <= 1]),
}
PROJECTIONS = {
    "non_negative": ({}, None, lambda w: [w >= 0]),
    "box": ({"upper": 0.5}, -0.2, lambda w: [w >= -0.2, w <= 0.5]),
    "hypercube": ({}, 0.5, lambda w: [w >= 0, w <= 0.5]),
    "simplex": ({}, 2.0, lambda w: [w >= 0, w.sum() == 2]),
    "l1_ball": ({}, 2.0, lambda w: [cvxpy.norm1(w) <= 2]),
    "l2_ball": ({}, None, lambda w: [cvxpy.norm(w) <= 1]),
    "linf_ball": ({}, 0.5, lambda w: [cvxpy.abs(w) <= 0.5]),
    "vector": ({}, A, lambda w: [w == cvxpy.Variable() * A]),
    "hyperplane": ({"b": 1.0}, A, lambda w: [A @ w == 1]),
    "halfspace": ({"b": -9.0}, A, lambda w: [A @ w <= -9]),
}


def foreign(name):
    if name in PROJECTIONS:
        fixed, hyperparams, term = PROJECTIONS[name]
        if not hasattr(projections, f"projection_{name}"):
            pytest.skip("This version of Optax lacks it.")
        projection = partial(getattr(projections, f"projection_{name}"), **fixed)
        return eg.penalties.from_projection(projection, hyperparams), term
    operator, (hyperparams, term) = getattr(prox, name), PROXES[name]
    if name.startswith("make"):
        operator = operator(projections.projection_l2_ball)
    return eg.penalties.from_prox(operator, hyperparams), term


def test_the_table_holds_every_foreign_operator():
    assert {name for name in dir(prox) if "prox_" in name} == set(PROXES)
    names = {n[11:] for n in dir(projections) if n.startswith("projection_")}
    assert names - set(PROJECTIONS) == {"l1_sphere", "l2_sphere"}  # Not convex.


@pytest.mark.parametrize("method", ["auto", extra("fista")])
@pytest.mark.parametrize("name", choose(PROXES | PROJECTIONS, "prox_lasso", "l1_ball"))
def test_operators_of_jaxopt_and_optax_agree_with_cvxpy(x64, name, method):
    penalty, term = foreign(name)
    with jax.numpy_dtype_promotion("standard"):
        result = minimize(squares, jnp.zeros(12), penalty=penalty, method=method)
    assert result.converged
    assert_close(result.params, by_cvxpy(term)[1], 3e-4)


@each({name: NAMED[name] for name in ("ada_md", "ada_ftrl", "fista")})
def test_a_users_prox_with_a_traced_weight_on_a_tree(make):
    def run(weight):
        penalty = eg.penalties.from_prox(prox.prox_lasso, weight)
        optimizer = make(penalty=penalty, **offered(make, accelerate=True))
        return loop(optimizer, bowl, {"w": jnp.zeros(2), "b": jnp.zeros(())}, 300)[1]

    x = quick_jit(run)(0.5)
    assert_close([x["b"][-1], x["w"][-1]], [0.5, np.array([0.5, 0])], 1e-3)


def test_the_objective_includes_a_users_value_only_if_it_is_given(x64):
    def solve(**value):
        penalty = eg.penalties.from_prox(prox.prox_lasso, 0.2, **value)
        return minimize(squares, jnp.zeros(12), penalty=penalty, method="fista")

    full = solve(value=lambda w, weight: weight * jnp.abs(w).sum())
    np.testing.assert_allclose(full.value, by_cvxpy(PROXES["prox_lasso"][1])[0], 1e-6)
    np.testing.assert_allclose(solve().value, squares(full.params), 1e-6)
