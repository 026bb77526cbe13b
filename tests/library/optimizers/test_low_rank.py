"""`proximal` tracks the leading directions, and ends where the exact prox would."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import serialization
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import expgrad_jax as eg
from expgrad_jax.optimizers.proximal._proximal import ProximalState
from expgrad_jax.regularisers.structures._singular import Singular
from tests.support import assert_close, choose, exhaustive, extra, fit, loop, quick_jit

pytestmark = pytest.mark.usefixtures("standard_promotion")
STEPS, L1, SHAPE = 800, 2.0, (48, 80)
RNG = np.random.default_rng(0)


def matrix(values, shape=SHAPE):
    left, right = (np.linalg.qr(RNG.normal(size=(n, len(values))))[0] for n in shape)
    return np.float32(left * values @ right.T)


def corner(first):
    """A matrix in one of two corners, with exact zeros elsewhere."""
    values = np.r_[6, 5, np.linspace(1, 0.5, 22)] if first else np.r_[6, 4]
    return np.pad(
        matrix(values, (24, 40)), [(0, n) if first else (n, 0) for n in (24, 40)]
    )


LOW, TURNED, HIGH = matrix([8, 6, 4]), matrix([7, 5, 4, 3]), matrix([4.0] * 30)
TOP = corner(True)
# The target in each half of the run, the options, and the noise in the gradients.
CASES = {
    "turned": (LOW, TURNED, {}, 0.1),
    "rank rises": (LOW, HIGH, {}, 0.1),
    "rank falls": (HIGH, LOW, {}, 0.1),
    "at right angles": (TOP, TOP + corner(False), {}, 0.0),
    "tall": (LOW.T, TURNED.T, {}, 0.1),
    "kernel": (LOW.reshape(4, 12, 80), TURNED.reshape(4, 12, 80), {}, 0.1),
    "stacked": (
        np.stack([LOW, LOW]),
        np.stack([TURNED, HIGH]),
        {"spectral": "stacked"},
        0.1,
    ),
    "l1 falls": (HIGH, HIGH, {"l1": lambda t: jnp.where(t < 300, 9.0, L1)}, 0.1),
}


def final(first, second, options, noise, dtype="float32"):
    adam = optax.adam(optax.cosine_decay_schedule(1e-2, STEPS))
    optimizer = eg.proximal(adam, **{"l1": L1, "spectral": True} | options)

    def advance(carry, t):
        x, state = carry
        g = x - jnp.where(t < STEPS // 3, first, second)
        g += noise * jax.random.normal(jax.random.key(t), x.shape)
        updates, state = optimizer.update(g.astype(dtype), state, x)
        return (optax.apply_updates(x, updates), state), None

    start = jnp.zeros(first.shape, dtype)
    (x, state), _ = jax.lax.scan(
        advance, (start, optimizer.init(start)), jnp.arange(STEPS)
    )
    return np.float64(np.float32(x)), state


def assert_is_optimal(x, target, shrink, rtol=1e-4):
    """The optimum has the target's singular vectors, and values from a formula."""
    left, values, right = np.linalg.svd(np.float64(target), full_matrices=False)
    optimum = left * shrink(values)[..., None, :] @ right
    ranks = (np.linalg.matrix_rank(y, rtol=rtol) for y in (x, optimum))
    np.testing.assert_array_equal(*ranks)
    assert np.linalg.norm(x - optimum) < 0.06 * np.linalg.norm(optimum)


def soft(values):
    return np.maximum(values - L1, 0)


@pytest.fixture
def exact_steps(monkeypatch):
    """Gets an item each time that a whole matrix is decomposed."""
    calls, by_gram = [], Singular.by_gram

    def counted(self, leaf, passes):
        jax.debug.callback(lambda: calls.append(passes))
        return by_gram(self, leaf, passes)

    jax.clear_caches()
    monkeypatch.setattr(Singular, "by_gram", counted)
    yield calls
    jax.clear_caches()


@pytest.mark.parametrize("name", choose(CASES, "rank rises"))
def test_it_ends_at_the_optimum_with_its_rank(name):
    x, target = final(*CASES[name])[0], CASES[name][1]
    shape = (48, 80) if name == "kernel" else x.shape
    assert_is_optimal(x.reshape(shape), target.reshape(shape), soft)


@exhaustive
@pytest.mark.parametrize(
    ("options", "shrink"),
    [
        ({}, soft),
        ({"l1": 0.0, "radius": 11.0}, soft),
        ({"upper": 2.5}, lambda values: soft(values).clip(max=2.5)),
        ({"l1": 0.0, "penalty": eg.penalties.mcp(L1, 1.2)}, lambda v: v * (v > L1)),
    ],
    ids=["l1", "ball", "bound", "mcp"],
)
def test_a_low_rank_needs_few_exact_steps(options, shrink, exact_steps):
    x, state = final(LOW, TURNED, options, 0.1)
    jax.effects_barrier()
    assert_is_optimal(x, TURNED, shrink)
    assert 0 < len(exact_steps) < STEPS / 4
    assert state.window.length > 50


@exhaustive
def test_bfloat16_has_the_rank_up_to_its_rounding():
    x, _ = final(*CASES["turned"], "bfloat16")
    assert_is_optimal(x, TURNED, soft, rtol=0.01)


@exhaustive
@pytest.mark.parametrize(
    ("name", "shape", "ulps"), [("svd", (20, 20), 2900), ("eigh", SHAPE, 1500)]
)
def test_an_inexact_decomposition_leaves_the_window(name, shape, ulps, monkeypatch):
    """On a GPU, Jacobi's method has been measured at 2,900 eps for a large matrix."""
    exact = getattr(jnp.linalg, name)

    def inexact(matrix, **options):
        parts = list(exact(matrix, **options))
        n = (vectors := parts[name == "eigh"]).shape[-1]
        noise = np.random.default_rng(0).normal(size=(n, n))
        skew = np.eye(n) + ulps * 2.0**-23 * (noise + noise.T) / np.sqrt(2 * n)
        parts[name == "eigh"] = vectors @ np.float32(skew)
        return parts

    jax.clear_caches()
    monkeypatch.setattr(jnp.linalg, name, inexact)
    target = matrix([8, 6, 4], shape)
    x, state = final(target, target, {}, 0.1)
    jax.clear_caches()
    assert state.window.length == 1 + STEPS / 2
    assert_is_optimal(x, target, soft)


def descend(optimizer, target, x, state):
    updates, state = optimizer.update(x - target, state, x)
    return x + updates, state


@exhaustive
def test_a_state_with_no_directions_goes_on_as_the_exact_prox_does():
    optimizer = eg.proximal(optax.sgd(0.02), l1=L1, spectral=True)
    advance, fresh = (
        jax.jit(functools.partial(descend, optimizer, LOW)),
        optimizer.init(LOW),
    )
    x, old = np.zeros_like(LOW), ProximalState(*fresh[:-1])
    for _ in range(50):
        x, old = advance(x, old)
    y, new = x, eg.upgrade_state(serialization.to_state_dict(old), fresh)
    for _ in range(5):
        (x, old), (y, new) = advance(x, old), advance(y, new)
    assert new.directions.any()
    assert_close(y, x, 1e-4)


@exhaustive
def test_a_frozen_matrix_takes_only_its_own_norm_from_a_ball():
    parts = {"still": optax.set_to_zero(), "free": optax.sgd(0.2)}
    inner = optax.partition(parts, {name: name for name in parts})
    optimizer = eg.proximal(inner, radius=24.0, spectral=True)
    start = {"still": LOW, "free": 0 * LOW}
    path, _ = fit(
        optimizer, lambda x: ((x["free"] - TURNED) ** 2).sum() / 2, start, 300
    )
    assert np.linalg.norm(path["free"][-1], "nuc") == pytest.approx(24 - 18, abs=2e-3)


@exhaustive
def test_tracked_steps_have_a_derivative(x64):
    target = matrix(np.r_[8, 6, np.linspace(1, 0.1, 46)]).astype(float)

    @jax.jit
    def size(l1):
        optimizer = eg.proximal(optax.sgd(0.3), l1=l1, spectral=True)
        path, _ = loop(
            optimizer, lambda x: ((x - target) ** 2).sum() / 2, target / 2, 8
        )
        return (path[-1] ** 2).sum()

    difference = (size(L1 + 1e-6) - size(L1 - 1e-6)) / 2e-6
    np.testing.assert_allclose(jax.grad(size)(L1), difference, rtol=0.05)


@pytest.mark.parametrize("bad", [extra(np.nan), np.inf])
def test_a_gradient_that_is_not_finite_gives_nan(bad):
    optimizer = eg.proximal(optax.sgd(0.1), l1=L1, spectral=True)
    grads = jnp.zeros(SHAPE).at[3, 4].set(bad)
    updates, _ = quick_jit(optimizer.update)(grads, optimizer.init(LOW), LOW)
    assert np.isnan(updates).any()


@exhaustive
@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.parametrize("spec", [("x", None), (None, "x"), ("x", "y")], ids=str)
def test_a_sharded_matrix_is_tracked_and_never_gathered(kind, spec):
    target = matrix([8, 6, 4], (64, 96))
    optimizer = eg.proximal(optax.sgd(0.2), l1=L1, spectral=True)
    advance = quick_jit(functools.partial(descend, optimizer))
    mesh = jax.make_mesh((4, 2), ("x", "y"), axis_types=(kind, kind))
    with jax.set_mesh(mesh):
        placed = NamedSharding(mesh, PartitionSpec(*spec))
        x, goal = jax.device_put([np.zeros_like(target), target], placed)
        state = optimizer.init(x)
        program = advance.lower(goal, x, state).compile().as_text()
        for _ in range(40):
            x, state = jax.block_until_ready(advance(goal, x, state))
    assert x.sharding.is_equivalent_to(placed, 2)
    assert_is_optimal(np.float64(x), target, soft)
    # The later branches of the switch are the exact ways.
    for line in re.findall(r".* all-gather\(.*", program):
        shape = re.search(r"\[(.*?)\]", line)[1].split(",")
        assert np.prod(np.int32(shape)) <= 16 * 96 or re.search("branch_[12]", line)
