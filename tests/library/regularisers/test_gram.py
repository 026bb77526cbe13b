"""In float32, the Gram matrix stands in for the SVD. The oracle is float64's SVD."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import expgrad_jax as eg
from expgrad_jax.regularisers.structures._singular import Singular
from tests.support import NAMED, each, exhaustive, extra, follow, offered, quick_jit

EPS = np.finfo("float32").eps
SPECTRA = {
    "graded": np.logspace(0, -7, 70),
    "one large": np.r_[1, np.linspace(2e-4, 1e-4, 69)],
    "repeated": np.repeat([1, 0.02, 0.0186, 1e-4, 0], 14),
    "tied": np.linspace(1, 0.99, 70),
    "huge": np.logspace(25, 22, 70),
    "tiny": np.logspace(-25, -28, 70),
    "zero": np.zeros(70),
}


def matrix(values, shape):
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(n, len(values))))[0] for n in shape)
    return np.float32(left * values @ right.T)


@quick_jit
def shrunk(x, threshold):
    structure = Singular()._with(may_square=True, floor=threshold)
    values, rebuild = structure.split(x)
    return rebuild(jnp.maximum(values - threshold, 0)), structure.leading(x, True)


@pytest.mark.parametrize("shape", [(70, 70), extra((70, 90)), extra((200, 70))])
@pytest.mark.parametrize("name", SPECTRA)
def test_a_threshold_at_any_height_is_accurate(name, shape):
    x = matrix(SPECTRA[name], shape)
    left, values, right = np.linalg.svd(np.float64(x), full_matrices=False)
    for threshold in values[0] * np.array([0, 1e-6, 1.5e-4, 3e-3, 0.019, 0.5]):
        result, peak = shrunk(x, np.float32(threshold))
        error = result - left * np.maximum(values - threshold, 0) @ right
        assert np.linalg.norm(error, 2) <= 500 * EPS * values[0]
    np.testing.assert_allclose(peak, values[0], 0.01 if name == "tied" else 1e-5)


@each(NAMED, taking=["learning_rate", "spectral"], plain=["exp_md"])
def test_float32_follows_the_path_of_float64(make):
    grads = np.random.default_rng(0).normal(size=(20, 70, 100))
    grads += matrix([60, 40], (70, 100))
    optimizer = make(spectral=True, l1=20.0, **offered(make, radius=3.0))
    start = matrix(np.linspace(0.04, 0.01, 70), (70, 100))
    narrow, _ = follow(optimizer, start, np.float32(grads), jit=quick_jit)
    with jax.enable_x64(True):
        wide, _ = follow(optimizer, np.float64(start), grads, jit=quick_jit)
    assert abs(narrow - wide).max() < 2e-4 * abs(wide).max()


@exhaustive
def test_steps_far_shorter_than_the_point_can_raise_the_rank():
    values = np.r_[1000, np.zeros(39)]
    start, pull = matrix(values, (40, 60)), matrix(np.r_[1, 2, values[2:]], (40, 60))
    optimizer = eg.ada_md(0.1, l1=1.0, spectral=True)
    path, _ = follow(optimizer, start, np.tile(-pull, (200, 1, 1)))
    # Step `t` adds `0.1·(2 - 1)` over the root of `t·(1² + 2²)`.
    expected = np.sum(0.1 / np.sqrt(5 * np.arange(1, 201)))
    found = np.linalg.svdvals(np.float64(path[-1]))
    np.testing.assert_allclose(found[1:3], [expected, 0], atol=0.02)


@exhaustive
@pytest.mark.parametrize("name", ["graded", "tied", "zero"])
@pytest.mark.parametrize("shape", [(70, 70), (200, 70)])
def test_any_start_becomes_orthogonal(name, shape):
    optimizer = eg.proximal(optax.sgd(0.01), penalty=eg.penalties.orthogonal())
    grads = np.float32(np.random.default_rng(0).normal(size=(20, *shape)))
    for x in follow(optimizer, matrix(SPECTRA[name], shape), grads)[0]:
        np.testing.assert_allclose(x.T @ x, np.eye(70), atol=2e-5)
