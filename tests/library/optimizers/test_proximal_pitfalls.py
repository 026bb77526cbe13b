"""Runs in which `proximal` could hold, lose or move a weight that it should not."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import expgrad_jax as eg
from expgrad_jax.penalties import from_projection, from_prox, l2_ball, mcp, simplex
from tests.support import assert_close, choose, extra, fit

pytestmark = pytest.mark.usefixtures("standard_promotion")
STEPS = 2000
ADAM = optax.adam(optax.cosine_decay_schedule(2e-2, STEPS))
RNG = np.random.default_rng(0)
MATRIX, TARGET = np.float32(RNG.normal(size=(2, 6, 4)) * [[[0.1]], [[1]]])
projections = optax.projections


def run(optimizer, start, gradient, noise=0.0):
    """Returns the last parameters. ``gradient`` takes them and the step's number."""

    def advance(t, carry):
        params, state = carry
        draw = optax.tree.random_like(jax.random.key(t), params)
        grads = jax.tree.map(
            lambda g, e: (g + noise * e).astype(e.dtype), gradient(params, t), draw
        )
        updates, state = optimizer.update(grads, state, params)
        return optax.apply_updates(params, updates), state

    def whole(start):
        return jax.lax.fori_loop(0, STEPS, advance, (start, optimizer.init(start)))[0]

    return jax.device_get(jax.jit(whole)(start))


def soft_threshold(tree, weight, scaling):
    limit = weight * scaling
    return jax.tree.map(lambda x: x - jnp.clip(x, -limit, limit), tree)


# The options, and where the entry that wakes up then ends.
SLEEPERS = {
    "l1": ({"l1": 0.5}, 1.5),
    "groups": ({"l1": 0.5, "groups": 0}, 1.5),
    "nuclear": ({"l1": 0.5, "spectral": True}, 1.5),
    "mcp": ({"penalty": mcp(0.5)}, 2.0),
    "box": ({"lower": 0.0}, 2.0),
    "ball": ({"radius": 2.0}, 0.5),
    "simplex": ({"penalty": simplex(2.0)}, 0.5),
    "prox": ({"penalty": from_prox(soft_threshold, 0.5)}, 1.5),
}


@pytest.mark.parametrize("name", choose(SLEEPERS, "l1", "box", "ball"))
def test_a_zero_wakes_up_when_its_target_changes(name):
    options, expected = SLEEPERS[name]
    before = jnp.zeros((30, 40)).at[0, 0].set(3.0).at[7, 9].set(-0.4)

    def gradient(w, t):
        return w - jnp.where(t < 800, before, before.at[7, 9].set(2.0))

    w = run(eg.proximal(ADAM, **options), 0 * before, gradient, noise=0.003)
    assert w[7, 9] == pytest.approx(expected, abs=0.02)


def test_columns_of_a_small_scale_do_not_hold_the_others_at_zero():
    scales = jnp.full(1000, 1e-4).at[:5].set(1.0)
    start = jnp.zeros(1000).at[:5].set(-jnp.arange(5) / 2)
    w = run(eg.proximal(ADAM, l1=0.3), start, lambda w, t: scales * (w - 1), 1e-4)
    assert_close(w, 0.7 * (np.arange(1000) < 5), 0.01)


@pytest.mark.parametrize("period", [1800, extra(50)])
@pytest.mark.parametrize(
    "options", [{"l1": 0.3}, extra({"l1": 0.3, "groups": 0}), extra({"radius": 8.0})]
)
def test_spikes_that_the_optimiser_clips_lose_no_zeros(options, period):
    target = jnp.zeros((60, 1)).at[:6].set(2.0)
    optimizer = eg.proximal(
        optax.chain(optax.clip_by_global_norm(5.0), ADAM), **options
    )

    def gradient(w, t):
        noise = 0.5 * jax.random.normal(jax.random.key(t), w.shape)
        return (w - target + noise) * jnp.where(t % period == period - 1, 1e8, 1)

    assert np.flatnonzero(run(optimizer, 0 * target, gradient)).tolist() == [*range(6)]


UNUSED = {
    "nuclear": {"l1": 0.1, "spectral": True},
    "rows": {"l1": 0.1, "penalty": l2_ball(10.0, axis=1)},
    "ball": {"radius": 5.0},
    "slack ball": {"l1": 0.1, "radius": 100.0},
    "l2 ball": {"penalty": l2_ball(1.0)},
    "simplex": {"penalty": simplex()},
    "prox": {"penalty": from_prox(soft_threshold, 0.1)},
}


@pytest.mark.parametrize("inner", [ADAM, extra(optax.sgd(0.1))], ids=["adam", "sgd"])
@pytest.mark.parametrize("name", choose(UNUSED, "nuclear", "ball"))
def test_a_leaf_with_no_gradient_shrinks(name, inner):
    def gradient(p, t):
        return {"unused": 0 * MATRIX, "used": p["used"] - TARGET}

    start = {"unused": MATRIX, "used": 0 * MATRIX}
    end = run(eg.proximal(inner, **UNUSED[name]), start, gradient)
    assert np.abs(end["unused"]).max() < 1e-3


def l1_ball(target, radius):
    return projections.projection_l1_ball(target, radius - np.abs(FROZEN).sum())


def l2_sphere(target, radius):
    return projections.projection_l2_ball(
        target, (radius**2 - (FROZEN**2).sum()) ** 0.5
    )


FROZEN = abs(MATRIX)
# The options, and where the other leaf ends beside the frozen one.
BESIDE_FROZEN = {
    "ball": ({"radius": 6.0}, lambda t: l1_ball(t, 6.0)),
    "l2 ball": ({"penalty": l2_ball(1.0)}, lambda t: l2_sphere(t, 1.0)),
    "simplex": (
        {"penalty": simplex(4.0)},
        lambda t: projections.projection_simplex(t, 4.0 - FROZEN.sum()),
    ),
    "projection": (
        {"penalty": from_projection(projections.projection_l2_ball, 1.0)},
        lambda t: l2_sphere(t, 1.0),
    ),
    "l1": ({"l1": 0.3}, lambda t: soft_threshold(t, 0.3, 1)),
    "prox": (
        {"penalty": from_prox(soft_threshold, 0.3)},
        lambda t: soft_threshold(t, 0.3, 1),
    ),
    "nuclear": (
        {"l1": 9.0, "spectral": True},
        lambda t: 0 * t,
    ),
}


@pytest.mark.parametrize("slope", [100.0, extra(0.0)])
@pytest.mark.parametrize("name", choose(BESIDE_FROZEN, "ball", "projection", "nuclear"))
def test_a_frozen_leaf_stays_and_the_others_make_room(name, slope):
    options, solution = BESIDE_FROZEN[name]
    inner = optax.partition({0: optax.set_to_zero(), 1: ADAM}, [0, 1])

    def gradient(p, t):
        return [slope * TARGET, p[1] - TARGET]

    frozen, other = run(eg.proximal(inner, **options), [FROZEN, 0 * FROZEN], gradient)
    np.testing.assert_array_equal(frozen, FROZEN)
    assert_close(other, solution(TARGET), 0.01)


@pytest.mark.parametrize("dtype", ["bfloat16", extra("float16")])
@pytest.mark.parametrize(
    "options",
    [{"l1": 0.005}, extra({"l1": 0.02, "groups": 0}), extra({"radius": 0.1})],
)
def test_in_16_bits_weights_return_to_their_centre(options, dtype):
    center = (0.1 * jax.random.normal(jax.random.key(0), (40, 50))).astype(dtype)
    target = center.astype("float32").at[0, :5].add(0.03)
    decay = optax.cosine_decay_schedule(1e-2, STEPS)
    optimizer = eg.proximal(optax.sgd(decay, 0.9), center=center, **options)
    # Each weight starts one or two units in the last place from its centre.
    start = (center * (1 + jnp.finfo(dtype).eps)).astype(dtype)
    w = run(optimizer, start, lambda w, t: w - target, noise=0.005)
    assert np.flatnonzero((w != center).any(1)).tolist() == [0]
    assert_close(np.float32(w[0, :5]), target[0, :5], 0.015)


@pytest.mark.parametrize(
    "make", [lambda **box: eg.proximal(optax.sgd(0.1), **box), extra(eg.exp_md)]
)
@pytest.mark.parametrize("bound", [3e-6, extra(1e-7), extra(6.1e-5)])
def test_a_bound_that_is_subnormal_in_float16_holds(make, bound):
    signs = np.float16([1, 1, -1, -1])
    optimizer = make(
        lower=np.where(signs > 0, bound, -1), upper=np.where(signs > 0, 1, -bound)
    )
    w = run(optimizer, signs * np.float16([0.01, 0.1] * 2), lambda w, t: signs)
    assert np.all(np.float64(w * signs) >= bound)
    assert np.all(np.float64(w * signs) < bound + 2**-24)


@pytest.mark.parametrize(
    "options",
    [{"l1": 1.0}, extra({"radius": 20.0}), extra({"l1": 8.0, "spectral": True})],
    ids=str,
)
@pytest.mark.parametrize("momentum", [None, extra(0.9)])
def test_gradient_descent_at_a_constant_rate_comes_to_rest(options, momentum):
    target = np.float32(np.random.default_rng(0).normal(size=(40, 50)))
    optimizer = eg.proximal(optax.sgd(0.1, momentum), **options)
    path, _ = fit(optimizer, lambda x: ((x - target) ** 2).sum() / 2, 0 * target, 3000)
    assert abs(np.diff(path[1000:], axis=0)).max() < 1e-4


@pytest.mark.parametrize("size", [0.0, extra(1e-6), extra(1e-4)])
def test_a_tiny_first_gradient_gives_no_long_step(size):
    optimizer = eg.proximal(optax.adamw(1e-3, weight_decay=0.1), l1=0.01, spectral=True)
    path, _ = fit(optimizer, lambda x: size * (x * MATRIX).sum(), TARGET, 20)
    assert abs(np.diff(path, axis=0)).max() < 0.01
