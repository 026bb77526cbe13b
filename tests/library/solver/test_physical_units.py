"""`minimize` on curves in their own units, from starts where the loss is concave."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import least_squares

import expgrad_jax as eg
from tests.support import choose, quick_jit

T, S = np.float32(np.random.default_rng(0).uniform(size=(2, 200)))
# Each curve, its true parameters, and their upper bounds.
CURVES = {
    "elasticity": (
        lambda p, xp: p[0] / (1 - p[1] ** 2) * (T + p[1] * S) / 1000,
        [2.1e5, 0.3],
        [np.inf, 0.49],
    ),
    "enzyme": (lambda p, xp: p[0] * T / (1000 * p[1] + T), [5e4, 2e-4], np.inf),
    "power law": (lambda p, xp: p[0] * (1 + 100 * T) ** p[1], [1e-6, 1.7], np.inf),
    "Arrhenius": (
        lambda p, xp: p[0] * xp.exp(-p[1] / 300 / (1 + T)),
        [1e7, 2e3],
        np.inf,
    ),
}


@pytest.mark.parametrize("name", choose(CURVES, "elasticity"))
def test_every_start_reaches_scipys_fit(name):
    (curve, truth, upper), rng = CURVES[name], np.random.default_rng(1)
    y = curve(np.array(truth), np)
    y = np.float32(y + 0.01 * y.std() * rng.normal(size=y.shape))
    best = least_squares(lambda p: curve(p, np) - y, truth, x_scale=truth).x

    @quick_jit
    def fit(start):
        def loss(p):
            return jnp.mean((curve(p, jnp) - y) ** 2)

        return eg.minimize(loss, start, lower=0.0, upper=np.float32(upper))

    for start in np.minimum(truth * np.exp(rng.uniform(-1.5, 1.5, (20, 2))), upper):
        result = fit(np.float32(start))
        assert result.converged
        np.testing.assert_allclose(result.params, best, rtol=1e-3)


def test_the_advice_to_use_float64_can_be_followed():
    stalled = eg.MinimizeResult(0, np.float32(1), 1, False, 1.0, np.zeros(9))
    (advice,) = re.findall("`(jax.*?)`", stalled.message)
    before = jax.config.jax_enable_x64
    try:
        exec(advice)
        assert jnp.zeros(1).dtype == np.float64
    finally:
        jax.config.update("jax_enable_x64", before)
