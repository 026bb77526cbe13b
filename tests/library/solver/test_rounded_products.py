"""Solvers and explanations where matrix products are rounded, as on a GPU or a TPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.linear_model import Lasso

import expgrad_jax as eg
from tests.support import (
    LINE_SEARCHES,
    choose,
    each,
    exhaustive,
    extra,
    fit,
    minimize,
    quick_jit,
)

TPU_BITS = 7


def problem(correlation):
    rng = np.random.default_rng(0)
    x = np.sqrt(1 - correlation) * rng.normal(size=(300, 30))
    x += np.sqrt(correlation) * rng.normal(size=(300, 1))
    y = x @ (rng.normal(size=(30, 4)) * (rng.random((30, 4)) < 0.3))
    y += 0.1 * rng.normal(size=y.shape)
    best = Lasso(0.01, fit_intercept=False, tol=1e-12, max_iter=10**6).fit(x, y).coef_.T

    def excess(w):
        ours, least = (
            ((x @ v - y) ** 2).sum() / 600 + 0.01 * np.abs(v).sum() for v in (w, best)
        )
        return ours / least - 1

    return (
        lambda w: ((product(np.float32(x), w) - np.float32(y)) ** 2).sum() / 600,
        excess,
    )


def product(x, w):
    """Rounds the operands, also in derivatives, unless full precision is set."""
    if jax.config.jax_default_matmul_precision == "highest":
        return x @ w
    return jnp.matmul(*(jax.lax.reduce_precision(a, 8, TPU_BITS) for a in (x, w)))


@pytest.mark.parametrize("correlation", [0.9, extra(0.0), extra(0.99)])
def test_minimize_converges(correlation):
    loss, excess = problem(correlation)
    result = minimize(loss, jnp.zeros((30, 4)), l1=0.01)
    assert result.converged
    assert excess(result.params) < 1e-6


@each(LINE_SEARCHES)
@pytest.mark.parametrize("correlation", [0.9, extra(0.0), extra(0.99)])
def test_a_line_search_does_not_stall_on_a_rounded_gradient(make, correlation):
    loss, excess = problem(correlation)
    _, iterates = fit(make(l1=0.01), loss, jnp.zeros((30, 4)), 1000, quick_jit)
    assert excess(iterates[-1]) < 3e-3


@each(LINE_SEARCHES)
def test_a_rounded_value_lets_no_long_step_across_a_hinge_pass(make):
    def loss(w):
        return jnp.maximum(10 - w.sum(), -10)

    optimizer, w = make(l1=0.5, l2=0.5, lower=-50.0, upper=50.0), jnp.zeros(30)

    @quick_jit
    def step(w, state):
        value, grads = jax.value_and_grad(loss)(w)
        updates, state = optimizer.update(
            grads, state, w, value=value + 1e-3, value_fn=loss
        )
        return w + updates, state

    state, objectives = optimizer.init(w), [10.0]
    for _ in range(30):
        w, state = step(w, state)
        x = eg.sparse_params(state, w)
        objectives.append(float(loss(x) + (jnp.abs(x) / 2 + x * x / 4).sum()))
    assert np.diff(objectives).max() < 0.02
    assert objectives[-1] < 10 / 3 + 0.1  # Each entry is best at 2/3.


@exhaustive
@pytest.mark.parametrize("chosen", [None, "bfloat16"])
def test_every_product_of_minimize_has_full_precision_unless_the_user_chose(chosen):
    def solve(x):
        return eg.minimize(lambda w: jax.nn.softplus(x @ w).sum(), x.T, l1=0.1).params

    with jax.default_matmul_precision(chosen):
        text = jax.jit(jax.jacfwd(solve)).lower(jnp.ones((3, 2))).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products) == (chosen is None)


def network():
    rng = np.random.default_rng(0)
    first, second = (np.float32(rng.normal(size=s)) for s in [(16, 64), (64, 3)])

    def predict(x):
        return product(jax.nn.relu(product(x.reshape(-1, 16) - 0.5, first)), second)

    def exact_labels(x):
        hidden = np.maximum((np.float64(x).reshape(-1, 16) - 0.5) @ first, 0)
        return (hidden @ second).argmax(1)

    return predict, exact_labels, np.float32(rng.uniform(size=(64, 16)))


EXPLAINERS = {
    "negative": lambda f, x: eg.explain.pertinent_negative(f, x, lower=0, upper=1),
    "positive": lambda f, x: eg.explain.pertinent_positive(f, x, background=0.5),
    "black box": lambda f, x: eg.explain.pertinent_negative(
        f, x, lower=0, upper=1, black_box=True
    ),
    "table": lambda f, x: eg.explain.counterfactual(f, x, data=x, outputs="logits"),
}


@pytest.mark.parametrize("kind", choose(EXPLAINERS, "negative"))
def test_an_explanation_is_valid_in_full_precision(kind):
    predict, exact_labels, x = network()
    result = EXPLAINERS[kind](predict, x)
    assert result.found.all()
    keeps_label = exact_labels(result.input) == exact_labels(x)
    np.testing.assert_array_equal(keeps_label, kind == "positive")
