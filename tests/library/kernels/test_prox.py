import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from scipy.special import wrightomega

from expgrad_jax import kernels
from tests import oracles
from tests.support import quick_jit

BETA = 0.05
MAPS = {
    kernels.Entropic(BETA): lambda x: np.sign(x) * np.log1p(np.abs(x) / BETA),
    kernels.Hyperbolic(BETA): lambda x: np.arcsinh(x / BETA),
    kernels.Euclidean(): lambda x: x,
}
geometries = pytest.mark.parametrize("geometry", MAPS, ids=lambda g: type(g).__name__)


@geometries
@pytest.mark.parametrize(
    ("l2_on", "ball_on", "box_on"), list(itertools.product([False, True], repeat=3))
)
def test_the_optimality_conditions_hold(x64, geometry, l2_on, ball_on, box_on):
    prox = quick_jit(functools.partial(kernels.prox_elastic_net, geometry=geometry))
    rng, d = np.random.default_rng(0), 20
    for _ in range(100):
        y, l1 = rng.normal(size=d) * 10 ** rng.uniform(-2, 3), rng.uniform(0, 1, d)
        options = {"l2": 10 ** rng.uniform(-4, 3, d)} if l2_on else {}
        lower, upper = np.full(d, -np.inf), np.full(d, np.inf)
        if box_on:
            lower = rng.normal(-1, 1, d)
            upper = lower + rng.uniform(0, 3, d)
            options |= {"lower": lower, "upper": upper}
        radius = np.abs(np.clip(0, lower, upper)).sum() + 10 ** rng.uniform(-3, 1)
        x = np.asarray(prox(y, l1, radius=radius if ball_on else None, **options))
        assert np.all((lower <= x) & (x <= upper))

        # No feasible move of one entry may descend, for one multiplier of the ball.
        smooth = MAPS[geometry](x) - MAPS[geometry](y) + options.get("l2", 0) * x
        least, most = 0.0, 0.0
        if ball_on:
            assert np.abs(x).sum() <= radius * (1 + 1e-13)
            most = np.inf if np.abs(x).sum() > radius * (1 - 1e-12) else 0.0
        for direction, free in ((1, x < upper), (-1, x > lower)):
            outward = direction * x >= 0
            least = (-direction * smooth - l1)[free & outward].max(initial=least)
            most = (direction * smooth - l1)[free & ~outward].min(initial=most)
        assert least <= most + 1e-9


def test_the_float32_elastic_net_is_the_lambert_solution():
    y, l2 = (a.ravel() for a in np.meshgrid(*[np.geomspace(1e-3, 1e12, 150)] * 2))
    y, l2 = y.astype("f4"), (l2 * 1e-9).astype("f4")
    x = kernels.prox_elastic_net(y, 0.0, l2, geometry=kernels.Entropic(1.0))
    y, l2 = y.astype(float), l2.astype(float)
    exact = wrightomega(np.log(l2) + l2 + np.log1p(y)) / l2 - 1
    np.testing.assert_allclose(x, exact, 4e-6)


@pytest.mark.parametrize("d", [1, 7, 5000])
def test_the_ball_matches_the_papers_sorting_algorithm(x64, d):
    rng, project = np.random.default_rng(d), jax.jit(kernels.project_l1_ball)
    for _ in range(50):
        y, radius = (
            rng.standard_t(2, d).round(rng.integers(6)),
            10 ** rng.uniform(-3, 3),
        )
        exact = oracles.entropic_projection_by_sorting(y, radius, 1 / d)
        np.testing.assert_allclose(project(y, radius), exact, 1e-10, 1e-12)


@geometries
def test_derivatives_match_finite_differences(x64, geometry):
    @jax.jit
    def prox(y, l1, l2, radius):
        return kernels.prox_elastic_net(
            y, l1, l2, radius=radius, upper=0.6, geometry=geometry
        )

    y = jnp.array([3.0, -2.0, 0.0, 0.01, -1.5])
    for radius in (1.1, 50.0):
        arguments = y, *map(jnp.float64, (0.3, 0.2, radius))
        check_grads(prox, arguments, order=1, eps=1e-6)


@geometries
def test_with_no_penalty_the_slope_at_zero_is_one(geometry):
    prox = functools.partial(kernels.prox_elastic_net, geometry=geometry, radius=1.0)
    zero = jnp.zeros(())
    jacobian = jax.jit(jax.jacrev(lambda y: prox(y, zero, zero)))(jnp.zeros(3))
    np.testing.assert_allclose(jacobian, np.eye(3), 1e-6)


def test_vmap_equals_the_loop():
    y, radii = jnp.array([3.0, -2.0, 0.5]), jnp.array([0.0, 1.0, 9.0])
    together = jax.vmap(kernels.project_l1_ball, (None, 0))(y, radii)
    apart = [kernels.project_l1_ball(y, radius) for radius in radii]
    np.testing.assert_allclose(together, apart, 1e-5)


def test_a_jit_cache_cannot_mistake_one_geometry_for_another():
    class Custom(kernels.Entropic):
        pass

    entropic, hyperbolic, custom = (
        jax.tree.structure(kind(0.5))
        for kind in (kernels.Entropic, kernels.Hyperbolic, Custom)
    )
    assert entropic not in (hyperbolic, custom)
    assert entropic == jax.tree.structure(kernels.Entropic(2.0))
