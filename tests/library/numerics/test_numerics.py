"""Inputs that break other libraries of this kind, in float32 unless stated."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import expgrad_jax as eg
from tests import oracles
from tests.support import (
    EVERY_KIND,
    NAMED,
    OPTIMIZERS,
    VECTOR,
    assert_close,
    bowl,
    each,
    extra,
    fit,
    follow,
    linear,
    loop,
    offered,
    quick_jit,
)


@each()
def test_a_zero_gradient_moves_nothing(make):
    start = jnp.array([3.0, -0.5])
    params, _ = fit(make(), linear(jnp.zeros(2)), start, 3, quick_jit)
    np.testing.assert_allclose(params, [start] * 3, 3e-7)


@each({"exp_md": eg.exp_md, "exp_ftrl": eg.exp_ftrl, "hu": eg.hu})
@pytest.mark.parametrize("penalty", ["l1", "l2"])
def test_with_only_zero_errors_a_penalty_goes_to_its_minimiser(make, penalty):
    optimizer = make(
        **{penalty: jnp.array([1e-3, 1e-3, 0])}, lower=jnp.array([1, -9, 0])
    )
    params, _ = follow(optimizer, jnp.array([3.0, -0.5, 0.7]), jnp.zeros((1, 3)))
    np.testing.assert_array_equal(params[0], np.float32([1, 0, 0.7]))


@each(plain=["exp_md", "exp_ftrl"])
@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
def test_a_useless_feature_ends_at_exactly_zero(make, dtype):
    def loss(x):
        return (x[0].astype("float32") - 2) ** 2 / 2

    params, sparse = fit(make(l1=0.3), loss, jnp.array([0.1, 0.7], dtype), 300)
    assert sparse[-1, 1] == 0
    assert abs(float(params[-1, 0]) - 1.7) < 0.1


@each(VECTOR, taking=["upper"], plain=["exp_md"])
@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
def test_rounding_never_crosses_a_bound(make, dtype):
    start = jnp.asarray(np.append(-1, np.linspace(-3, 0, 200)), dtype)
    optimizer = make(upper=0.1, **offered(make, learning_rate=50.0))
    params, sparse = fit(optimizer, linear(-jnp.ones(201)), start, 3)
    assert max(params.astype("f4").max(), sparse.astype("f4").max()) <= np.float32(0.1)
    assert sparse[-1].astype("f4").min() > 0.08


@each(VECTOR, taking=["lower"], plain=["exp_md", "exp_md-accelerated"])
def test_infinite_equal_and_zero_excluding_bounds_from_an_infeasible_start(make):
    start = {"free": jnp.zeros(2), "pinned": jnp.zeros(2), "away": -jnp.ones((2, 2))}
    lower = {"free": -np.inf, "pinned": 0.25, "away": 0.5}
    upper = {"free": np.inf, "pinned": 0.25, "away": None}
    params, sparse = fit(
        make(l1=0.1, lower=lower, upper=upper), bowl, start, 3000, quick_jit
    )
    assert np.all(params["pinned"] == 0.25)
    assert np.all(params["away"] >= 0.5)
    assert_close(sparse["free"][-1], np.array([0.9, np.cos(2) + 0.1]), 0.04)
    assert_close(
        sparse["away"][-1].ravel(), np.array([0.9, 0.5, 0.5, np.cos(6) - 0.1]), 0.04
    )


@each(VECTOR, taking=["radius"], plain=["exp_md"])
def test_hard_starts_are_inside_the_ball_after_one_update(make):
    starts = np.float32(
        [[3, -3, 3, 3], [1e6, 1e6 + 0.25, -1e6 - 0.5, 1e6], [1e8, -1e8 - 8, 3e7, 1]] * 3
    )
    radii = np.float32([0, 1, 5]).repeat(3)

    def first(start, radius):
        return loop(make(radius=radius), linear(jnp.ones(4)), start, 2)[0]

    norms = np.abs(np.asarray(jax.jit(jax.vmap(first))(starts, radii), float)).sum(-1)
    assert np.all(norms <= radii[:, None] * (1 + 1e-5))


@pytest.mark.parametrize(
    ("y", "radius"),
    [
        ([3, -1, 2, 0], 0),
        ([2, -2, 2, 2], 1),
        ([1e6, 1e6 + 0.25, -1e6 - 0.5, 1e6 - 2], 1),
        ([1e8, -1e8, 1e8 + 8, 1], 1),
        ([1e8, -1e8, 1e8 + 8, 1], 1e8),
        ([1e-20, -3e-20, 2e-20, 0], 2e-20),
    ],
)
def test_hard_projections_match_a_float64_oracle(y, radius):
    y = np.float32(y)
    for geometry, exact in (
        (None, oracles.entropic_projection_by_sorting(np.float64(y), radius, 0.25)),
        (
            eg.kernels.Euclidean(),
            oracles.euclidean_projection_by_sorting(np.float64(y), radius),
        ),
    ):
        x = np.float64(eg.kernels.project_l1_ball(y, radius, geometry=geometry))
        assert np.abs(x).sum() <= radius * (1 + 1e-5)
        if radius > 1e-9 or geometry:  # The oracle's own sum drops 1e-20 beside β.
            np.testing.assert_allclose(x, exact * (radius > 0), 0, 1e-5 * radius)


@each(
    {n: make for n, make in OPTIMIZERS.items() if not n.startswith(("ada_md", "ada_f"))}
    | {"hu-learned": lambda **options: eg.hu(hint="learned", **options)},
    plain=["exp_ftrl"],
)
def test_scaling_gradients_and_penalties_together_changes_nothing(make):
    def run(scale):
        optimizer = make(**offered(make, l1=0.1 * scale, l2=0.2 * scale, radius=2.0))
        return loop(optimizer, lambda x: scale * bowl(x), jnp.full((3, 2), 0.1), 4)[0]

    small, plain, large = quick_jit(jax.vmap(run))(jnp.array([1e-20, 1, 1e20]))
    assert_close([small, large], [plain, plain], 1e-4)


@each(NAMED, taking=["l2", "learning_rate"], plain=["exp_ftrl"])
@pytest.mark.parametrize(
    ("options", "optimum"),
    [
        ({"radius": 2.0}, [0, 2, 0]),
        extra({"lower": -1.0, "upper": 3.0}, [-1, 3, -1]),
        ({"l2": 0.5}, [-1.4, 2.6, -0.2]),
    ],
)
def test_a_hundred_thousand_identical_gradients(make, options, optimum):
    if offered(make, **options) != options:
        pytest.skip("It has no ball.")
    gradient = jnp.array([0.7, -1.3, 0.1])
    params, _ = fit(make(**options), linear(gradient), jnp.zeros(3), 100_000)
    assert_close(params[-1], np.array(optimum), 0.03)
    assert np.abs(params).sum(1).max() <= options.get("radius", np.inf) * (1 + 1e-5)


def test_the_inverse_map_of_a_large_leaf_is_good_to_a_few_ulp():
    u = np.float32([0, *np.geomspace(1e-30, 88, 20_000), *np.linspace(0, 88, 20_000)])
    (x,) = jax.jit(eg.kernels.Entropic(1.0).to_primal)([u])
    np.testing.assert_array_max_ulp(x, np.float32(np.expm1(np.float64(u))), 3)


@pytest.mark.parametrize(
    "options", [extra({}), {"l2": 0.3, "upper": 0.01}, extra({"radius": 5.0})]
)
def test_a_large_leaf_follows_its_small_pieces_in_float64(options):
    grads = np.random.default_rng(0).normal(size=(5, 20_000))
    optimizer = eg.exp_md(l1=0.1, **options)
    params, _ = follow(optimizer, jnp.zeros(20_000), np.float32(grads))
    with jax.enable_x64(True):
        pieces = np.split(np.zeros(20_000), 4), np.split(grads, 4, axis=1)
        exact = np.hstack(follow(optimizer, *pieces)[0])
    assert_close(params, exact, 1e-5 * np.abs(exact).max())


@each(EVERY_KIND, plain=["exp_md", "proximal"])
def test_a_gradient_that_is_not_finite_gives_nan(make):
    # Large, since XLA reduces large arrays with other code, which can skip a NaN.
    optimizer = make(**offered(make, l1=0.1, radius=1.0, lower=-1.0, upper=1.0))
    params = jnp.zeros((2000, 8))

    @jax.jit
    def updates(bad):
        grads = jnp.ones_like(params).at[777, 3].set(bad)
        state = optimizer.init(params)
        return optimizer.update(grads, state, params, value=0.0, value_fn=jnp.sum)[0]

    for bad in (np.nan, np.inf, -np.inf):
        assert np.isnan(updates(bad)[777, 3])


@each({"exp_md": eg.exp_md, "exp_ftrl": eg.exp_ftrl, "hu": eg.hu}, plain=["exp_md"])
@pytest.mark.parametrize("size", [9000, 50_000])
def test_one_nan_spoils_a_shared_step_for_every_entry(make, size):
    grads = jnp.ones((1, size)).at[0, 777].set(jnp.nan)
    assert np.isnan(follow(make(), jnp.zeros(size), grads)[0]).all()


@each(NAMED, taking=["learning_rate"], plain=["exp_ftrl"])
def test_a_warm_up_from_a_learning_rate_of_zero(make):
    optimizer = make(
        lambda count: jnp.minimum(count, 1), **offered(make, l1=0.1, radius=5.0)
    )
    params, _ = fit(optimizer, bowl, jnp.full(3, 0.5), 2, quick_jit)
    assert_close(params[0], np.full(3, 0.5))
    assert bowl(params[1]) != bowl(params[0])


def test_a_run_differentiates_in_its_penalty(x64):
    @jax.jit
    def final(l1):
        optimizer = eg.exp_md(l1=l1, l2=0.1, radius=2.0, accelerate=True)
        return loop(
            optimizer, lambda x: ((x - jnp.arange(3.0)) ** 2).sum(), jnp.zeros(3), 6
        )[0][:, 1].sum()

    slope = (final(0.3 + 1e-6) - final(0.3 - 1e-6)) / 2e-6
    assert abs(slope) > 0.01
    np.testing.assert_allclose(jax.grad(final)(0.3), slope, 1e-5)
