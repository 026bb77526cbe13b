"""`minimize` at its defaults on untidy problems, and the honesty of every method."""

import functools

import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.datasets import load_diabetes
from sklearn.linear_model import Lasso

import expgrad_jax as eg
from tests import hard_problems, raw_problems
from tests.support import assert_close, choose, exhaustive, extra, minimize, quick_jit

ACCURACY = {"f4": 1e-3, "f8": 1e-8}
HARD = [name for name, _ in hard_problems.problems()]
TALL, WIDE = (120, 15), (40, 300)


def solve_hard(name, dtype, constant=0.0, **options):
    """Returns the result, and its excess as a share of the optimum."""
    # Two copies, since JAX remembers the dtype at which it first saw a NumPy array.
    problem, reference = (dict(hard_problems.problems())[name] for _ in range(2))
    with jax.numpy_dtype_promotion("standard"):
        with jax.enable_x64(dtype == "f8"):
            result = minimize(
                lambda x: problem.fun(x) + constant,
                problem.start.astype(dtype),
                **problem.options | options,
            )
        with jax.enable_x64(True):
            x = np.float64(result.params)
            value = float(reference.fun(jnp.asarray(x)))
    value += np.sum(reference.options.get("l1", 0.0) * np.abs(x))
    return result, (value - reference.optimum) / abs(reference.optimum)


@pytest.mark.parametrize("dtype", ["f4", extra("f8")])
@pytest.mark.parametrize("name", choose(HARD, "diabetes, raw", "Poisson, steep start"))
def test_hard_problems_at_the_defaults(name, dtype):
    result, excess = solve_hard(name, dtype)
    assert result.converged
    assert excess < ACCURACY[dtype]


@exhaustive
@pytest.mark.parametrize(
    ("method", "dtype"), [("exp_fista", "f4"), ("fista", "f8"), ("ada_md", "f4")]
)
@pytest.mark.parametrize("name", HARD)
def test_a_slow_method_is_never_falsely_converged(name, method, dtype):
    result, excess = solve_hard(name, dtype, method=method)
    assert not result.converged or excess < ACCURACY[dtype]


@pytest.mark.parametrize("name", ["breast cancer, raw", "one huge entry, in a box"])
def test_a_constant_in_the_loss_ends_no_run_early(name):
    result, excess = solve_hard(name, "f4", constant=1e6)
    assert result.converged
    assert excess < 1e-4


@functools.cache
def random_outcomes(name, shape):
    """Whether 12 problems are solved in each precision, with no false `converged`."""
    loss, solved = raw_problems.loss_of(name), []

    @quick_jit
    def solve(start, l1, *data):
        return eg.minimize(loss, start, l1={"w": l1, "b": 0.0}, args=data)

    for seed in range(12):
        raw, start, optimum = raw_problems.draw(name, shape, seed)
        for dtype, accuracy in ACCURACY.items():
            with jax.enable_x64(dtype == "f8"):
                inputs = start, raw.l1, raw.x, raw.y
                result = solve(*jax.tree.map(lambda a, t=dtype: a.astype(t), inputs))
            excess = (raw.objective(result.params) - optimum) / abs(optimum)
            assert excess > -1e-6, "The reference is too weak."
            assert excess < accuracy or not result.converged, (seed, dtype)
            solved.append(excess < accuracy and (result.converged or dtype == "f4"))
    return solved


def test_random_logistic_regressions():
    assert all(random_outcomes("logistic", TALL))


@exhaustive
def test_random_problems_of_every_kind():
    kinds = [(name, shape) for name in raw_problems.LOSSES for shape in (TALL, WIDE)]
    solved = np.reshape([random_outcomes(*kind) for kind in kinds], (-1, 2)).all(1)
    print(f"{solved.sum()} of {len(solved)} are solved in both precisions")
    assert solved.mean() >= 0.97


X, Y = load_diabetes(return_X_y=True, scaled=False)
LABELS = np.arange(10) // 3
RAW_SETS = {
    "box": ({"lower": -1.0, "upper": 2.0}, lambda w: [w >= -1, w <= 2]),
    "ball": ({"radius": 12.0}, lambda w: [cvxpy.norm1(w) <= 12]),
    "simplex": (
        {"penalty": eg.penalties.simplex(3.0), "l1": 0.5},
        lambda w: [w >= 0, w.sum() == 3],
    ),
    "l2 ball": ({"penalty": eg.penalties.l2_ball(9.0)}, lambda w: [cvxpy.norm(w) <= 9]),
    "groups": (
        {"radius": 9.0, "groups": LABELS},
        lambda w: [sum(cvxpy.norm(w[k == LABELS]) for k in range(4)) <= 9],
    ),
}


@pytest.mark.parametrize("name", choose(RAW_SETS, "box"))
def test_constraints_on_a_raw_table_agree_with_cvxpy(name):
    (options, constraints), w = RAW_SETS[name], cvxpy.Variable(10)
    goal = cvxpy.Minimize(cvxpy.norm(X @ w - Y))
    best = cvxpy.Problem(goal, constraints(w)).solve("CLARABEL")
    result = minimize(
        lambda w: jnp.mean((np.float32(X) @ w - np.float32(Y)) ** 2),
        jnp.zeros(10),
        **options,
    )
    assert result.converged
    np.testing.assert_allclose(np.linalg.norm(X @ result.params - Y), best, 1e-5)


@pytest.mark.parametrize("start", [1e-30, 1e6])
def test_an_entropy_from_either_end_of_its_domain(start):
    result = minimize(lambda x: (x * jnp.log(x) - x).sum(), jnp.array([1.3, start]))
    assert result.converged
    assert_close(result.params, np.ones(2))


def test_losses_without_a_minimum_or_a_gradient_there_are_not_converged():
    assert not minimize(lambda x: -jnp.log(x).sum(), jnp.ones(2)).converged
    kinked = minimize(lambda x: jnp.abs(x[0] - x[1]) - 0.1 * x[0], jnp.arange(2.0))
    assert not kinked.converged


def test_an_exact_fit_and_a_curved_valley():
    x, truth = np.float32(X / X.std(0)), np.float32(np.arange(10) < 2)
    exact = minimize(lambda w: jnp.sum((x @ w - x @ truth) ** 2), jnp.zeros(10))
    valley = minimize(
        lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, jnp.array([-1.2, 1])
    )
    assert exact.converged
    assert valley.converged
    assert_close([exact.params, valley.params], [truth, np.ones(2)], 1e-4)


@pytest.mark.parametrize("dtype", ["bfloat16", "float16"])
def test_narrow_leaves_end_inside_their_box(dtype):
    def loss(x):
        return ((x.astype("f4") - jnp.array([3.0, -0.5, -2.0])) ** 2).sum() / 2

    result = minimize(loss, jnp.zeros(3, dtype), l1=1.0, upper=0.1)
    assert (result.converged, result.params.dtype) == (True, dtype)
    assert np.float64(result.params[0]) <= 0.1
    assert_close(np.float32(result.params), np.array([0.1, 0, -1]), 0.01)


@exhaustive
def test_wide_data_in_a_tree_under_vmap_agrees_with_scikit_learn(x64):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(300, 1500)) * 10 ** rng.uniform(-0.3, 0.3, 1500)
    y = x[:, :200] @ rng.normal(size=200) + 50

    @jax.jit
    def predict(p):
        return x[:, :1000] @ p["a"][:-1] + p["a"][-1] + p["b"].ravel() @ x[:, 1000:].T

    def solve(l1):
        start = {"a": jnp.zeros(1001), "b": jnp.zeros((5, 100))}
        l1 = {"a": l1 * (np.arange(1001.0) < 1000).astype(float), "b": l1}
        return eg.minimize(lambda p: jnp.mean((predict(p) - y) ** 2) / 2, start, l1=l1)

    penalties = np.array([3.0, 1.0, 0.1])  # One for each size of working set.
    results = jax.jit(jax.vmap(solve))(penalties)
    assert results.converged.all()
    for k, l1 in enumerate(penalties):
        peer = Lasso(l1, tol=1e-12, max_iter=10**5).fit(x, y)
        ours = np.r_[results.params["a"][k, :-1], results.params["b"][k].ravel()]
        assert_close(ours, peer.coef_, 1e-6)


@exhaustive
def test_a_million_entries_in_linear_memory():
    rng = np.random.default_rng(0)
    weights = np.float32(10 ** rng.uniform(-4, 4, 10**6))
    centre = np.float32(rng.normal(size=10**6))

    def solve(x, *data):
        loss = lambda x, w, c: jnp.sum(w * (x - c) ** 2) / 2  # noqa: E731
        return eg.minimize(loss, x, l1=0.1, args=data)

    compiled = jax.jit(solve).lower(0 * centre, weights, centre).compile()
    result = compiled(0 * centre, weights, centre)
    assert compiled.memory_analysis().temp_size_in_bytes < 400 * centre.nbytes
    assert result.converged
    assert_close(result.params, centre - np.clip(centre, -0.1 / weights, 0.1 / weights))


@pytest.mark.parametrize("kind", ["callback", extra("rule")])
def test_a_loss_with_no_second_derivative(x64, kind):
    x = np.c_[X, np.ones(len(X))]

    def both(w):
        return ((x @ w - Y) ** 2).mean() / 2, (x @ w - Y) @ x / len(Y)

    @jax.custom_vjp
    def loss(w):
        return (
            jax.pure_callback(both, (w[0], w), w)[0]
            if kind == "callback"
            else both(w)[0]
        )

    def forward(w):
        if kind == "callback":
            return jax.pure_callback(both, (w[0], w), w)
        return loss(w), both(w)[1]

    loss.defvjp(forward, lambda gradient, weight: (weight * gradient,))
    # A callback's thread does not see `enable_x64`, so it runs in float32.
    with jax.enable_x64(kind == "rule"):
        if kind == "callback":
            exact = both
            both = lambda w: jax.tree.map(np.float32, exact(np.float64(w)))  # noqa: E731
        result = minimize(loss, jnp.zeros(11), l1=np.r_[np.ones(10), 0])
    assert result.converged
    np.testing.assert_allclose(result.value, 1511.59837995, 1e-6)
