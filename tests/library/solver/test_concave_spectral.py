"""`minimize` with a concave penalty on singular values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import expgrad_jax as eg
from tests.support import assert_close, exhaustive, quick_jit


class Logarithm(eg.penalties.Concave):
    def value(self, size):
        return 0.1 * jnp.log1p(size / 1e-4)


# Each penalty, and its slope.
PENALTIES = {
    "mcp": (eg.penalties.mcp(0.5), lambda s: np.maximum(0.5 - s / 3, 0)),
    "scad": (eg.penalties.scad(0.5), lambda s: np.clip((1.85 - s) / 2.7, 0, 0.5)),
    "steep": (Logarithm(), lambda s: 0.1 / (s + 1e-4)),
}


@pytest.mark.parametrize(
    ("name", "shape", "dtype"),
    [
        ("mcp", (20, 6), "f8"),
        pytest.param("scad", (60, 6), "f4", marks=exhaustive),
        pytest.param("steep", (8, 4), "f8", marks=exhaustive),
    ],
)
def test_few_steps_reach_a_stationary_point(name, shape, dtype):
    penalty, slope = PENALTIES[name]

    @quick_jit
    def solve(start, x, y):
        def loss(p):
            return ((x @ p["w"] + p["b"][None] - y) ** 2).sum() / 400

        return eg.minimize(loss, start, spectral=True, penalty=penalty, steps=30)

    for seed in range(3):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(200, shape[0])) + seed / 4 * rng.normal(size=(200, 1))
        y = x @ rng.normal(size=(shape[0], 2)) @ rng.normal(size=(2, shape[1]))
        y += 0.3 * rng.normal(size=y.shape)
        # With the steep penalty, 0 is a local minimum.
        w = np.linalg.lstsq(x, y)[0] * (name == "steep")
        inputs = {"w": w, "b": np.zeros(shape[1])}, x, y
        with jax.enable_x64(dtype == "f8"):
            result = solve(*jax.tree.map(lambda a: a.astype(dtype), inputs))
        assert result.converged
        assert result.steps < 30

        w, b = np.float64(result.params["w"]), np.float64(result.params["b"])
        gradient = x.T @ (x @ w + b - y) / 200
        left, values, right = np.linalg.svd(w - gradient, full_matrices=False)
        values -= slope(np.linalg.svd(w, compute_uv=False))
        assert (values > 0).sum() == 2
        accuracy = {"f4": 2e-3, "f8": 1e-6}[dtype]
        assert_close(left * np.maximum(values, 0) @ right, w, accuracy)
