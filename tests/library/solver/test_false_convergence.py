"""`minimize` tells nearly dependent columns from exactly dependent ones."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

import expgrad_jax as eg
from tests.support import exhaustive, quick_jit

ROWS, WIDTH = 60, 12  # Columns of zeros pad every table, so that few programs compile.
ACCURACY = {"f4": 1e-2, "f8": 1e-7}
DTYPES = ["f4", pytest.param("f8", marks=exhaustive)]
LOSSES = {
    "squared": lambda z, y, xp: xp.mean((z - y) ** 2) / 2,
    "logistic": lambda z, y, xp: xp.mean(xp.logaddexp(0, z) - y * z),
}


@functools.cache
def solver(loss):
    def solve(x, y, l1, l2, lower):
        return eg.minimize(
            lambda w: LOSSES[loss](x @ w, y, jnp),
            jnp.zeros_like(x[0]),
            l1=l1,
            l2=l2,
            lower=lower,
        )

    return quick_jit(solve)


def fit(x, y, dtype, loss="squared", l1=0.0, l2=0.0, lower=-np.inf, width=WIDTH):
    """Returns the result, and its loss in float64."""
    x = np.pad(x, ((0, 0), (0, width - x.shape[1])))
    inputs = [np.asarray(a, dtype) for a in (x, y, l1, l2, lower)]
    with jax.enable_x64(dtype == "f8"):
        result = jax.device_get(solver(loss)(*inputs))
    return result, LOSSES[loss](inputs[0] @ np.float64(result.params), y, np)


def least(basis, y, loss="squared"):
    """Newton's method in float64, on well-conditioned columns of the same span."""
    z = np.zeros(len(y))
    for _ in range(20):
        p = scipy.special.expit(z)
        slope, root = (p - y, np.sqrt(p - p * p))
        if loss == "squared":
            slope, root = z - y, np.ones(len(y))
        z -= basis @ np.linalg.lstsq(basis * root[:, None], slope / root)[0]
    return LOSSES[loss](z, y, np)


def powers(centre, degree, loss="squared", seed=0):
    """Returns the raw powers, the targets, and the centred powers."""
    rng = np.random.default_rng(seed)
    z = rng.uniform(-1.7, 1.7, ROWS)
    y = z**3 + z**2 + 0.05 * rng.normal(size=ROWS)
    if loss == "logistic":
        y = 1.0 * (rng.logistic(size=ROWS) < np.sin(3 * z))
    return np.vander(centre + 10 * z, degree + 1), y, np.vander(z, degree + 1)


def assert_honest(result, value, best, dtype):
    if value > best * (1 + ACCURACY[dtype]):
        assert not result.converged
        assert "collinear" in result.message or "nearly equal" in result.message


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    "loss", ["squared", pytest.param("logistic", marks=exhaustive)]
)
def test_raw_powers_are_solved_or_not_converged(loss, dtype):
    for centre in (50, 300, 2007, 20_000):
        for degree in (2, 3, 4):
            for seed in range(3):
                x, y, basis = powers(centre, degree, loss, seed)
                result, value = fit(x, y, dtype, loss)
                if result.converged:
                    assert value < least(basis, y, loss) * (1 + ACCURACY[dtype])


@pytest.mark.parametrize(
    "options", [{}, {"l1": 1e-12}, {"l2": 1e-20}, {"lower": -1e9}], ids=str
)
def test_the_message_names_the_cause_for_a_cubic_in_years(options):
    for seed in range(5):
        result, _ = fit(*powers(2007, 3, seed=seed)[:2], "f4", **options)
        assert not result.converged
        assert "ill-conditioned" in result.message
        assert "float64" in result.message


@exhaustive
def test_float64_reaches_the_minimum_of_a_cubic_in_years():
    for seed in range(5):
        x, y, basis = powers(2007, 3, seed=seed)
        result, value = fit(x, y, "f8")
        assert value == pytest.approx(least(basis, y), rel=1e-4)
        assert result.steps < 200


@pytest.mark.parametrize("dtype", DTYPES)
def test_nearly_equal_columns_are_solved_or_not_converged(dtype):
    gaps = {"f4": (1e-3, 1e-5, 3e-6, 1e-6), "f8": (1e-5, 1e-10, 1e-11, 1e-12)}
    for seed, gap in enumerate(gaps[dtype] * 3):
        basis = np.random.default_rng(seed).normal(size=(ROWS, 5))
        y, basis = basis[:, 3] + basis[:, 4] / 3, basis[:, :4]
        x = np.c_[basis[:, :3], basis[:, 0] + gap * basis[:, 3]]
        assert_honest(*fit(x, y, dtype), least(basis, y), dtype)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("kind", ["copy", "copy, with l2", "one-hot", "total"])
def test_exactly_dependent_columns_are_not_called_ill_conditioned(kind, dtype):
    for seed in range(6):
        rng = np.random.default_rng(seed)
        year, income, fee = rng.integers((1990, 0, 0), (2025, 10**5, 9), (ROWS, 3)).T
        x = np.c_[np.ones(ROWS), year, income, fee]
        hot = np.eye(4)[rng.integers(0, 4, ROWS)]
        x = np.c_[x, {"one-hot": hot, "total": income + fee}.get(kind, x[:, 1:3])]
        y = (year - 2000) / 10 + income / 1e5 + rng.normal(size=ROWS)
        l2 = 1e-6 * ("l2" in kind)
        result, _ = fit(x, y, dtype, l2=l2)
        assert "ill-conditioned" not in result.message
        # In float32, the rounding of a sum of columns may keep the residual high.
        assert result.converged or (dtype == "f4" and "copy" not in kind)
        rows = np.r_[x, (ROWS * l2) ** 0.5 * np.eye(x.shape[1])] / x.max(0)
        best = least(rows, np.r_[y, 0 * x[0]]) * len(rows) / ROWS
        assert result.value == pytest.approx(best, rel=1e-3)


@exhaustive
def test_powers_among_many_other_columns():
    x, y, _ = powers(2007, 3)
    others = np.random.default_rng(1).normal(size=(ROWS, 10))
    result, _ = fit(np.c_[others, x], y, "f4", width=100)
    assert "ill-conditioned" in result.message


@exhaustive
@pytest.mark.parametrize(
    ("dtype", "options"), [("f4", {"method": "fista"}), ("f8", {"radius": 1e15})]
)
def test_other_kinds_of_step_name_the_cause(dtype, options):
    x, y, _ = powers(2007, 5 if dtype == "f8" else 3)

    @quick_jit
    def solve(x, y):
        return eg.minimize(lambda w: jnp.mean((x @ w - y) ** 2), 0 * x[0], **options)

    with jax.enable_x64(dtype == "f8"):
        assert "ill-conditioned" in solve(x.astype(dtype), y.astype(dtype)).message


@exhaustive
def test_the_symmetry_of_a_factorisation_is_not_ill_conditioning():
    @quick_jit
    def solve(start, goal):
        return eg.minimize(lambda w: ((w[:6] @ w[6:].T - goal) ** 2).sum(), start)

    for seed in range(6):
        start, left, right = np.random.default_rng(seed).normal(size=(3, 12, 3))
        goal = left[:6, :2] @ right[:6, :2].T
        assert solve(np.float32(start), np.float32(goal)).converged
