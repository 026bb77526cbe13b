"""`proximal` reaches the optimum around any optimiser, with exact zeros."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx

import expgrad_jax as eg
from expgrad_jax.penalties import from_projection, l2_ball, mcp, scad, simplex
from tests.support import (
    assert_close,
    bowl,
    choose,
    exhaustive,
    extra,
    fit,
    follow,
    minimize,
    quick_jit,
    step,
)

pytestmark = pytest.mark.usefixtures("standard_promotion")
STEPS = 3000
RNG = np.random.default_rng(0)
X = np.float32(RNG.normal(size=(2000, 30)) * np.exp(RNG.normal(size=30) / 2))
TRUTH = RNG.normal(size=(5, 2)) @ RNG.normal(size=(2, 6)) / 2
Y = np.float32(X[:, :5] @ TRUTH + RNG.normal(size=(2000, 6)) / 2)
ZEROS = np.zeros((30, 6), "float32")


def decaying(rate, steps=STEPS):
    return optax.cosine_decay_schedule(rate, steps)


ADAM = optax.adam(decaying(1e-2))
INNER = {
    "adam": ADAM,
    "clipped-rmsprop": optax.chain(
        optax.clip_by_global_norm(1.0), optax.rmsprop(decaying(1e-2))
    ),
    "nesterov": optax.sgd(decaying(3e-3), 0.9, nesterov=True),
    "lion": optax.lion(decaying(3e-3), weight_decay=0),
    "muon": optax.contrib.muon(decaying(3e-2)),
}


def absolute(w):
    return np.abs(w).sum()


def nuclear(w):
    return np.linalg.norm(w, "nuc")


def row_norms(w):
    return np.linalg.norm(w, axis=1)


def nothing(w):
    return 0.0


# The options, the penalty's value, and how far a point is beyond the constraint.
PROBLEMS = {
    "l1": ({"l1": 0.15}, lambda w: 0.15 * absolute(w), nothing),
    "ball": ({"radius": 5.0}, nothing, lambda w: absolute(w) / 5 - 1),
    "l2": ({"l2": 0.5}, lambda w: (w * w).sum() / 4, nothing),
    "box": (
        {"lower": -0.25, "upper": 0.5},
        nothing,
        lambda w: float(w.min() < -0.25 or w.max() > 0.5),
    ),
    "groups": ({"l1": 0.3, "groups": 0}, lambda w: 0.3 * row_norms(w).sum(), nothing),
    "nuclear": ({"l1": 0.4, "spectral": True}, lambda w: 0.4 * nuclear(w), nothing),
    "nuclear-ball": (
        {"radius": 1.5, "spectral": True},
        nothing,
        lambda w: nuclear(w) / 1.5 - 1,
    ),
    "l2-ball": ({"penalty": l2_ball(1.0)}, nothing, lambda w: np.linalg.norm(w) - 1),
    "rows": (
        {"penalty": l2_ball(0.5, axis=1)},
        nothing,
        lambda w: 2 * row_norms(w).max() - 1,
    ),
    "simplex": (
        {"penalty": simplex(2.0)},
        nothing,
        lambda w: abs(w.sum() / 2 - 1) + (w.min() < 0),
    ),
    "projection": (
        {"penalty": from_projection(optax.projections.projection_l1_ball, 4.0)},
        nothing,
        lambda w: absolute(w) / 4 - 1,
    ),
}


def loss(w, x=X, y=Y):
    return ((x @ w.astype("float32") - y) ** 2).sum() / len(x) / 2


def train(optimizer, start=ZEROS, steps=STEPS, state=None, f=loss):
    """Returns the last weights and state, and the weights after each step."""

    def advance(carry, rows):
        w, state = carry
        grads = jax.grad(f)(w, jnp.asarray(X)[rows], jnp.asarray(Y)[rows])
        updates, state = optimizer.update(grads, state, w)
        w = optax.apply_updates(w, updates)
        return (w, state), w

    batches = np.random.default_rng(1).integers(len(X), size=(steps, 32), dtype="i4")
    state = optimizer.init(start) if state is None else state
    (w, state), path = jax.lax.scan(advance, (start, state), batches)
    return np.asarray(w), state, np.asarray(path, "float64")


@functools.cache
def optimum(name):
    result = minimize(loss, ZEROS, **PROBLEMS[name][0])
    assert result.converged
    return np.asarray(result.params)


def assert_solved(name, w, limit=2e-3):
    options, penalty, _ = PROBLEMS[name]
    w, best = np.float32(w), optimum(name)
    found, least, first = (loss(v) + penalty(v) for v in (w, best, ZEROS))
    assert found - least < limit * (first - least)
    if options.get("spectral"):
        assert len({np.linalg.matrix_rank(v, rtol=1e-5) for v in (w, best)}) == 1
    else:
        assert np.sum((w == 0) != (best == 0)) <= 3


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("inner", choose(INNER, "adam"))
def test_noisy_convex_problems_end_at_the_optimum(inner, name):
    options, _, excess = PROBLEMS[name]
    w, _, path = train(eg.proximal(INNER[inner], **options))
    assert_solved(name, w)
    assert max(map(excess, path)) <= 1e-5


@pytest.mark.parametrize(
    ("penalty", "slope"),
    [
        (mcp(0.15), lambda s: np.maximum(0.15 - s / 3, 0)),
        (scad(0.15), lambda s: np.clip((3.7 * 0.15 - s) / 2.7, 0, 0.15)),
    ],
)
def test_concave_penalties_end_at_a_stationary_point(penalty, slope):
    w, _, _ = train(eg.proximal(ADAM, penalty=penalty))
    gradient = np.asarray(jax.grad(loss)(w))
    assert 10 < np.count_nonzero(w) < 35
    assert np.abs(gradient[w == 0]).max() < 0.15 + 0.02
    assert np.abs(gradient + slope(np.abs(w)) * np.sign(w))[w != 0].max() < 0.04


def test_with_no_penalty_it_is_the_inner_optimiser():
    inner = optax.adamw(1e-2)
    grads = np.float32(np.random.default_rng(0).normal(size=(20, 30, 6)))
    wrapped, _ = follow(eg.proximal(inner), ZEROS + 1, grads)

    def advance(carry, g):
        updates, state = inner.update(g, carry[1], carry[0])
        return (carry[0] + updates, state), carry[0] + updates

    start = jnp.ones((30, 6))
    plain = jax.lax.scan(advance, (start, inner.init(start)), grads)[1]
    np.testing.assert_array_equal(wrapped, plain)


@pytest.mark.parametrize("name", ["l1", "ball", "nuclear", "groups", "simplex"])
@exhaustive
def test_a_warm_up_from_0_and_a_long_rest_at_0(name):
    rate = optax.warmup_cosine_decay_schedule(0, 1e-2, 300, STEPS)
    optimizer = eg.proximal(optax.adam(rate), **PROBLEMS[name][0])
    assert_solved(name, train(optimizer, steps=3 * STEPS)[0])


@pytest.mark.parametrize("name", ["l1", extra("groups"), extra("nuclear")])
@pytest.mark.parametrize("ramp", [1, 500])
def test_a_penalty_that_starts_late_kicks_no_weight(name, ramp):
    options = PROBLEMS[name][0]
    late = optax.linear_schedule(0.0, options["l1"], ramp, transition_begin=1000)
    w, _, path = train(eg.proximal(ADAM, **options | {"l1": late}))
    assert_solved(name, w)
    assert np.abs(np.diff(path[1000:], axis=0)).max() < 0.1


@pytest.mark.parametrize("name", ["ball", "l1", "box", "nuclear", "rows", "simplex"])
@exhaustive
def test_weights_may_be_loaded_at_any_time(name):
    optimizer = eg.proximal(optax.adam(decaying(2e-2, 4000)), **PROBLEMS[name][0])
    _, state, _ = train(optimizer, steps=500)
    loaded = np.float32(np.random.default_rng(2).normal(size=ZEROS.shape))
    w, _, path = train(optimizer, loaded, 3500, state)
    assert_solved(name, w)
    assert PROBLEMS[name][2](path[0]) <= 1e-5


@pytest.mark.parametrize(
    "name",
    ["l1", extra("box"), "ball", extra("l2-ball"), extra("rows"), extra("groups")],
)
def test_bfloat16_keeps_zeros_and_constraints(name):
    options, _, excess = PROBLEMS[name]
    # In bfloat16, Adam's default `b2` rounds to 1, and stalls it with no penalty too.
    adam = optax.adam(decaying(2e-2), b2=0.95)
    w, _, path = train(eg.proximal(adam, **options), jnp.zeros((30, 6), "bfloat16"))
    assert w.dtype == jnp.bfloat16
    assert_solved(name, w, limit=5e-3)
    assert max(map(excess, path)) <= 1e-5


@exhaustive
@pytest.mark.parametrize("name", ["l1", "ball"])
def test_200_000_steps(name):
    optimizer = eg.proximal(optax.adam(decaying(1e-2, 200_000)), **PROBLEMS[name][0])
    assert_solved(name, train(optimizer, steps=200_000)[0], limit=1e-4)


def test_a_projection_on_the_largest_entries_can_still_swap_them():
    def largest(w):
        return jnp.where(abs(w) >= jnp.sort(abs(w))[-2], w, 0)

    def distance(w):
        return ((w - jnp.array([0.1, 3.0, -2.0, 0.2])) ** 2).sum() / 2

    optimizer = eg.proximal(optax.sgd(0.2), penalty=from_projection(largest))
    path, _ = fit(optimizer, distance, jnp.array([5.0, 0.0, 0.0, 4.0]), 400, quick_jit)
    assert_close(path[-1], np.float32([0, 3, -2, 0]), 0.01)


@exhaustive
def test_a_sphere_is_not_crossed():
    sphere = from_projection(lambda w: 4 * w / jnp.linalg.norm(w))
    w, _, path = train(eg.proximal(ADAM, penalty=sphere), ZEROS + 0.1)
    gradient = np.asarray(jax.grad(loss)(w))
    assert np.abs(np.diff(path, axis=0)).max() < 0.1
    assert np.abs(gradient - w * (gradient * w).sum() / 16).max() < 0.03


@pytest.mark.parametrize("name", ["l1", "box", "ball", "nuclear"])
def test_a_centre_shifts_the_problem(name):
    center = np.float32(np.random.default_rng(3).normal(size=ZEROS.shape))
    options, _, excess = PROBLEMS[name]
    optimizer = eg.proximal(ADAM, center=center, **options)
    w, _, path = train(optimizer, center, f=lambda w, x, y: loss(w - center, x, y))
    assert_solved(name, w - center)
    assert max(map(excess, np.float32(path) - center)) <= 1e-5


def test_leaves_outside_the_mask_are_trained_and_lie_outside_the_ball():
    start = {"w": jnp.zeros((2, 2)), "b": jnp.zeros(2)}
    optimizer = eg.proximal(
        optax.sgd(0.3), radius=0.5, mask=lambda p: jax.tree.map(lambda x: x.ndim > 1, p)
    )
    carry = start, optimizer.init(start)
    assert jax.tree.leaves(carry[1].subgradient)[0].shape == (2, 2)
    advance = quick_jit(functools.partial(step, optimizer, plain_bowl))
    for _ in range(200):
        carry = advance(*carry)
    assert_close(carry[0]["b"], np.float32([1, -2]))
    assert_close(carry[0]["w"], np.float32([[0.5, 0], [0, 0]]), 1e-3)


def plain_bowl(p):
    targets = {"w": np.float32([[2, 0.1], [-0.5, 0]]), "b": np.float32([1, -2])}
    return sum(((p[k] - targets[k]) ** 2).sum() for k in p) / 2


@exhaustive
def test_a_frozen_leaf_does_not_stall_a_ball_that_it_shares():
    inner = optax.partition(
        {"on": ADAM, "off": optax.set_to_zero()}, {"w": "on", "b": "off"}
    )
    optimizer, start = eg.proximal(inner, radius=5.0), {"w": ZEROS, "b": ZEROS[0]}

    def advance(carry, _):
        grads = jax.grad(lambda p: loss(p["w"]))(carry[0])
        updates, state = optimizer.update(grads, carry[1], carry[0])
        return (optax.apply_updates(carry[0], updates), state), None

    (params, _), _ = jax.lax.scan(advance, (start, optimizer.init(start)), length=STEPS)
    assert_solved("ball", params["w"])


def test_nnx_fine_tunes_from_a_centre_that_training_overwrites():
    model = nnx.Linear(30, 6, use_bias=False, rngs=nnx.Rngs(0))
    before = np.array(model.kernel[...])
    tx = eg.proximal(ADAM, l1=0.15, center=nnx.state(model, nnx.Param))
    optimizer = nnx.Optimizer(model, tx, wrt=nnx.Param)

    def advance(_, carry):
        model, optimizer = carry
        optimizer.update(model, nnx.grad(lambda m: loss(m.kernel[...] - before))(model))
        return carry

    nnx.fori_loop(0, STEPS, advance, (model, optimizer))
    assert_solved("l1", model.kernel[...] - before)


def test_clipping_inside_finds_the_two_features():
    x = jax.random.normal(jax.random.key(0), (500, 1000))
    y = 2 * x[:, 3] - x[:, 7]
    inner = optax.chain(
        optax.clip_by_global_norm(1.0), optax.adam(decaying(1e-2, 1000))
    )
    optimizer = eg.proximal(inner, l1=0.2)

    def advance(carry, rows):
        def error(w):
            return optax.l2_loss(x[rows] @ w, y[rows]).mean()

        updates, state = optimizer.update(jax.grad(error)(carry[0]), carry[1], carry[0])
        return (carry[0] + updates, state), None

    start, batches = (
        jnp.zeros(1000),
        jax.random.randint(jax.random.key(1), (1000, 32), 0, 500),
    )
    (w, _), _ = jax.lax.scan(advance, (start, optimizer.init(start)), batches)
    assert np.flatnonzero(w).tolist() == [3, 7]
    assert_close(w[3], 1.8, 0.05)


@pytest.mark.parametrize("name", ["box", "l1", "ball", "projection"])
@pytest.mark.parametrize("bad", [np.inf, np.nan])
def test_a_gradient_that_is_not_finite_shows_unless_it_is_skipped(name, bad):
    grads = np.ones((3, 30, 6), "float32")
    grads[1, 0, 0] = bad
    options, inner = PROBLEMS[name][0], optax.sgd(0.1)
    path, _ = follow(eg.proximal(inner, **options), ZEROS, grads, jit=quick_jit)
    assert np.isnan(path[1, 0, 0])
    skipping = eg.proximal(optax.apply_if_finite(inner, 3), **options)
    chex.assert_tree_all_finite(follow(skipping, ZEROS, grads, jit=quick_jit))


@pytest.mark.parametrize(
    ("inner", "options", "message"),
    [
        (optax.lbfgs(), {}, "line search.*`eg.minimize`"),
        (eg.fista(), {}, "line search.*`eg.minimize`"),
        (optax.adam, {}, "`optimizer` must be an optimiser"),
        (ADAM, {"mask": False}, "`mask` selects nothing"),
        (ADAM, {"mask": ZEROS > 0}, "`mask` must hold one plain boolean"),
        (ADAM, {"mask": "free"}, "`mask` must hold booleans"),
        (ADAM, {"center": np.zeros(4)}, "`center` has shape"),
        (ADAM, {"center": ZEROS + np.nan}, "`center` must be finite"),
        (ADAM, {"penalty": l2_ball(1.0, axis=2)}, "`axis`.*the `mask` of `proximal`"),
        (ADAM, {"l1": -1.0}, "`l1` must be"),
    ],
)
def test_what_it_cannot_do_is_refused(inner, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        eg.proximal(inner, **options).init(ZEROS)


def test_an_unknown_line_search_is_refused_when_it_evaluates_the_loss():
    def update(grads, state, params, *, value_fn, **_):
        return -grads * value_fn(params), state

    inner = optax.GradientTransformationExtraArgs(lambda _: (), update)
    optimizer = eg.proximal(inner, l1=0.1)
    with pytest.raises(ValueError, match="line search"):
        step(optimizer, bowl, ZEROS, optimizer.init(ZEROS))


@pytest.mark.parametrize("name", ["l1", "ball", "groups"])
def test_it_adds_one_array_to_the_inner_state(name):
    state = eg.proximal(ADAM, center=ZEROS, **PROBLEMS[name][0]).init(ZEROS)
    assert [leaf.shape for leaf in jax.tree.leaves(state) if leaf.ndim] == [(30, 6)] * 3
