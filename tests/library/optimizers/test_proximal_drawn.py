"""`proximal` converges wherever Adam with the penalty in the loss does."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import expgrad_jax as eg
from tests.support import extra

pytestmark = pytest.mark.usefixtures("standard_promotion")
DRAWS, ROWS, STEPS = 40, 200, 2000
OPTIONS = {"entries": {}, "groups": {"groups": 0}, "nuclear": {"spectral": True}}


def draw(rng, inputs, outputs):
    """A regression whose target may change, with the rate and penalties of its run."""
    spread = np.exp(rng.normal(size=inputs) * rng.uniform(0, 1.5))
    few_large = np.where(np.arange(inputs) < 8, 1, 10 ** rng.uniform(-3, 0))
    x = rng.normal(size=(ROWS, inputs)) * (spread if rng.random() < 0.6 else few_large)
    first, second = np.zeros((2, inputs, outputs))
    for truth in (first, second):
        truth[rng.choice(8, 3, replace=False)] = rng.normal(size=(3, outputs))
    second = [first, second, first + second][rng.integers(3)]
    noise = rng.normal(size=(ROWS, outputs)) * 10 ** rng.uniform(-3, 0.3)
    return {
        "x": x,
        "before": x @ first + noise,
        "after": x @ second + noise,
        "change": rng.uniform(0.1, 0.7) * STEPS,
        "start": rng.normal(size=first.shape) * rng.choice([0, 0.1, 1])
        - second * rng.choice([0, 0, 1]),
        "rate": 10 ** rng.uniform(-2.2, -1.2),
        "l1": 10 ** rng.uniform(-2.3, -0.1),  # Relative to the one that zeroes all.
        "l2": rng.choice([0, 0.05]),
    }


def decomposed(w, kind, xp=np):
    """Returns the sizes that the penalty sums, and a function that replaces them."""
    if kind == "nuclear":
        left, values, right = xp.linalg.svd(w, full_matrices=False)
        return values[..., None, :], lambda new: left * new @ right
    sizes = abs(w) if kind == "entries" else xp.linalg.norm(w, axis=-1, keepdims=True)
    return sizes, lambda new: w * new / xp.maximum(sizes, 1e-30)


def minimum(hessian, slope, l1, kind):
    """FISTA in float64."""
    size = 1 / np.linalg.eigvalsh(hessian)[:, -1:, None]
    w = ahead = 0 * slope
    for t in range(1500):
        sizes, rebuild = decomposed(ahead - size * (hessian @ ahead - slope), kind)
        w, old = rebuild(np.maximum(sizes - size * l1, 0)), w
        ahead = w + t / (t + 4) * (w - old)
    return w


def train(problem, kind, is_ours):
    l1, l2 = problem["l1"], problem["l2"]
    decay = optax.cosine_decay_schedule(1.0, STEPS)
    optimizer = optax.adam(lambda count: problem["rate"] * decay(count))
    if is_ours:
        optimizer = eg.proximal(optimizer, l1=l1, l2=l2, **OPTIONS[kind])

    def advance(t, carry):
        w, state = carry
        rows = jax.random.randint(jax.random.key(t), (32,), 0, ROWS)
        y = jnp.where(t < problem["change"], problem["before"], problem["after"])[rows]
        grads = problem["x"][rows].T @ (problem["x"][rows] @ w - y) / 32
        if not is_ours:
            sizes, rebuild = decomposed(w, kind, jnp)
            grads += rebuild(l1 * jnp.sign(sizes)) + l2 * w
        updates, state = optimizer.update(grads, state, w)
        return w + updates, state

    start = problem["start"]
    return jax.lax.fori_loop(0, STEPS, advance, (start, optimizer.init(start)))[0]


@pytest.mark.parametrize(
    ("kind", "shape"),
    [
        ("entries", (40, 4)),
        extra("entries", (150, 1)),
        extra("groups", (30, 6)),
        extra("nuclear", (16, 4)),
    ],
)
def test_it_gets_within_half_a_percent_wherever_adam_gets_within_a_tenth(kind, shape):
    rng = np.random.default_rng(100)
    p = jax.tree.map(lambda *x: np.stack(x), *(draw(rng, *shape) for _ in range(DRAWS)))
    slope = p["x"].mT @ p["after"] / ROWS
    p["l1"] *= decomposed(slope, kind)[0].max((1, 2))
    l1, l2 = p["l1"][:, None, None], p["l2"][:, None, None]
    best = minimum(p["x"].mT @ p["x"] / ROWS + l2 * np.eye(shape[0]), slope, l1, kind)

    def gap(w):
        def objective(w):
            terms = (p["x"] @ w - p["after"]) ** 2 / (2 * ROWS), l2 / 2 * w * w
            return sum(x.sum((1, 2)) for x in (*terms, l1 * decomposed(w, kind)[0]))

        return objective(np.float64(w)) - objective(best)

    ours, adam = (
        gap(jax.jit(jax.vmap(lambda p, x=x: train(p, kind, x)))(p)) / gap(p["start"])
        for x in (True, False)
    )
    assert np.mean(adam < 1e-3) > 0.7
    assert ours[adam < 1e-3].max() < 5e-3
