"""The paper's guarantees."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import expgrad_jax as eg
from tests.support import fit

ROUNDS, D = 600, 40
SEQUENCES = {
    "random": lambda x, noise, t: noise,
    "biased": lambda x, noise, t: 0.1 * noise + jnp.eye(D)[0],
    "against the learner": lambda x, noise, t: jnp.where(x < 0, -1.0, 1.0),
    "switching": lambda x, noise, t: jnp.where(t < ROUNDS / 3, 1, -1.0) * jnp.eye(D)[0],
    "growing": lambda x, noise, t: (noise + 0.5) * 1.02**t,
}
# From the proofs of Theorems 1 and 2: the regret over sqrt(L·Σ‖g - h‖∞²).
CONSTANTS = {eg.exp_md: lambda r: 4 * r + (r + 1) / 2, eg.exp_ftrl: lambda r: 8 * r}


@pytest.mark.parametrize("hint", ["zero", "last"])
@pytest.mark.parametrize("make", CONSTANTS)
def test_regret_stays_within_the_theorems(x64, make, hint):
    @jax.jit
    def play(sequence, radius, l1, noise):
        optimizer = make(l1=l1, radius=radius, hint=hint)

        def turn(carry, given):
            x, state = carry
            g = jax.lax.switch(sequence, list(SEQUENCES.values()), x, *given)
            updates, state = optimizer.update(g, state, x)
            return (x + updates, state), (x, g)

        start = jnp.zeros(D), optimizer.init(jnp.zeros(D))
        return jax.lax.scan(turn, start, (noise, jnp.arange(ROUNDS, dtype=float)))[1]

    rng, t = np.random.default_rng(0), np.arange(1, ROUNDS + 1)
    for sequence in range(len(SEQUENCES)):
        for radius, l1 in [(1.0, 0.0), (1.0, 0.1), (20.0, 0.02)]:
            noise = rng.normal(size=(ROUNDS, D))
            x, g = jax.device_get(play(sequence, radius, l1, noise))
            paid = np.cumsum((g * x).sum(1) + l1 * np.abs(x).sum(1))
            best = -radius * np.maximum(np.abs(g.cumsum(0)).max(1) - t * l1, 0)
            errors = np.diff(g, axis=0, prepend=0) if hint == "last" else g
            spread = np.cumsum(np.abs(errors).max(1) ** 2)
            bound = CONSTANTS[make](radius) * np.sqrt(np.log((radius + 1) * D) * spread)
            assert np.all(paid - best <= bound)


@pytest.mark.parametrize("make", [eg.exp_md, eg.exp_ftrl, eg.ada_md, eg.ada_ftrl])
def test_acceleration_converges_like_one_over_t_squared(x64, make):
    curvature = np.geomspace(1e-7, 1, 60)  # Too spread out for a linear rate.

    def loss(x):
        return (curvature * (x - 0.3) ** 2).sum(-1)

    steps = np.array([250, 500, 1000, 2000])
    slopes = {}
    for accelerate in (False, True):
        # Shared steps: with one for each entry, AdaGrad solves a diagonal problem.
        optimizer = make(accelerate=accelerate, hint="last", spectral=True)
        params, _ = fit(optimizer, loss, np.zeros(60), 2000)
        slopes[accelerate] = np.polyfit(
            np.log(steps), np.log(loss(params[steps - 1])), 1
        )[0]
    assert slopes[True] < -1.9
    assert slopes[False] > -1.3
