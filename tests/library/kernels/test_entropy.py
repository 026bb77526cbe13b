import decimal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import lambertw, wrightomega

from expgrad_jax import kernels
from tests.support import extra

BETA = 0.3
POINTS = np.array([-40.0, -1.0, -1e-6, 0.0, 1e-9, 0.2, 0.31, 5.0])


def exact_divergence(x, y):
    with decimal.localcontext(prec=60):
        x, y, beta = map(decimal.Decimal, (float(x), float(y), BETA))

        def potential(v):
            return (abs(v) + beta) * (1 + abs(v) / beta).ln() - abs(v)

        slope = (1 + abs(y) / beta).ln().copy_sign(y)
        return float(potential(x) - potential(y) - slope * (x - y))


@pytest.mark.parametrize(
    ("dtype", "rtol"), [("float32", 3e-6), extra("float64", 1e-13)]
)
def test_divergence_and_entropy_match_60_digits(x64, dtype, rtol):
    x, y = (a.ravel().astype(dtype) for a in np.meshgrid(POINTS, POINTS * 1.001))
    np.testing.assert_allclose(
        kernels.bregman_divergence(x, y, BETA), list(map(exact_divergence, x, y)), rtol
    )
    np.testing.assert_allclose(
        kernels.entropy(x, BETA), [exact_divergence(v, 0) for v in x], rtol
    )


def test_conjugate_meets_fenchel_young_and_the_maps_invert(x64):
    z = kernels.mirror_map(POINTS, BETA)
    both = kernels.entropy(POINTS, BETA) + kernels.entropy_conjugate(z, BETA)
    np.testing.assert_allclose(both, z * POINTS, 1e-13)
    np.testing.assert_allclose(kernels.inverse_mirror_map(z, BETA), POINTS, 1e-14)


@pytest.mark.parametrize(
    ("function", "derivative"),
    [
        (kernels.entropy, kernels.mirror_map),
        (kernels.entropy_conjugate, kernels.inverse_mirror_map),
        (kernels.mirror_map, lambda x, beta: 1 / (abs(x) + beta)),
        (kernels.inverse_mirror_map, lambda z, beta: beta * np.exp(abs(z))),
        (jax.grad(kernels.entropy), lambda x, beta: 1 / (abs(x) + beta)),
        (jax.grad(kernels.entropy_conjugate), lambda z, beta: beta * np.exp(abs(z))),
    ],
)
def test_derivatives_hold_at_zero_too(x64, function, derivative):
    slopes = jax.jit(jax.vmap(jax.grad(lambda x: function(x, BETA))))(POINTS)
    np.testing.assert_allclose(slopes, derivative(POINTS, BETA), 1e-9, 1e-15)


def ulps(actual, expected):
    spacing = np.spacing(np.abs(expected).astype(actual.dtype))
    return np.max(np.abs(np.asarray(actual, float) - expected) / spacing)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_lambert_w_is_within_four_ulp_over_the_float_range(x64, dtype):
    info, rng = np.finfo(dtype), np.random.default_rng(0)
    wide = np.exp(rng.uniform(np.log(info.tiny) + 1, np.log(info.max) - 1, 20_000))
    x = np.concatenate([wide, rng.uniform(0, 30, 20_000), [info.max]]).astype(dtype)
    assert (
        ulps(jax.jit(kernels.lambert_w)(x), lambertw(x.astype(float), tol=1e-15).real)
        <= 4
    )
    above, below = x / 2, rng.uniform(-80, 0, 5000).astype(dtype)
    from_log = jax.jit(kernels.lambert_w_exp)
    assert ulps(from_log(above), wrightomega(above.astype(float))) <= 4
    assert ulps(from_log(below), lambertw(np.exp(below.astype(float))).real) <= 4


def test_lambert_w_on_negative_arguments_and_at_its_ends(x64):
    x = -np.exp(-1) + np.geomspace(1e-12, 0.36, 500)
    np.testing.assert_allclose(kernels.lambert_w(x), lambertw(x).real, 1e-9)
    ends = kernels.lambert_w(np.array([-np.exp(-1), 0, np.inf, -0.4, np.nan]))
    np.testing.assert_allclose(ends, [-1, 0, np.inf, np.nan, np.nan], 1e-7)
    ends = kernels.lambert_w_exp(np.array([-np.inf, np.inf]))
    np.testing.assert_array_equal(ends, [0, np.inf])


def test_lambert_w_derivatives():
    assert jax.grad(kernels.lambert_w)(0.0) == 1
    assert jax.grad(jax.grad(kernels.lambert_w))(0.0) == -2
    np.testing.assert_allclose(jax.grad(kernels.lambert_w)(jnp.e), 0.5 / np.e, 1e-6)
    np.testing.assert_allclose(jax.grad(kernels.lambert_w_exp)(1.0), 0.5, 1e-6)
