"""Rounding does not build up over long runs in float32."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import expgrad_jax as eg
from tests.support import exhaustive, extra, step

TARGET = np.array([2.0, -1.0, 0.5, 0.05, 0.099, 0.101, 0, 0])


def errors(name, options, steps, dtype="float32", noise=0.0):
    """Returns each step's distance from the optimum of a quadratic."""
    optimizer, threshold = getattr(eg, name)(**options), options.get("l1", 0.75)
    best = np.sign(TARGET) * np.maximum(abs(TARGET) - threshold, 0)
    targets = TARGET + noise * np.random.default_rng(0).normal(size=(steps, 8))

    def body(carry, target):
        carry = step(optimizer, lambda w: ((w - target) ** 2).sum() / 2, *carry)
        return carry, carry[0]

    with jax.enable_x64(dtype == "float64"):
        start = jnp.zeros(8, dtype)
        _, iterates = jax.lax.scan(
            body, (start, optimizer.init(start)), targets.astype(dtype)
        )
    return abs(np.asarray(iterates) - best).max(1)


@pytest.mark.parametrize(
    ("name", "options", "steps"),
    [
        ("exp_ftrl", {"l1": 0.7}, 500_000),
        extra("exp_ftrl", {"l1": 0.7}, 3_000_000),
        extra("exp_ftrl", {"radius": 1.5}, 1_000_000),
        extra("exp_ftrl", {"l1": 0.7, "learning_rate": lambda t: 1 - t / 2e6}, 10**6),
        ("exp_ftrl", {"l1": 0.7, "hint": "last"}, 200_000),
        extra("exp_ftrl", {"l1": 0.7, "accelerate": True}, 1_000_000),
        extra("ada_ftrl", {"l1": 0.1}, 1_000_000),
        extra("ada_exp", {"l1": 0.7}, 1_000_000),
    ],
)
@pytest.mark.usefixtures("standard_promotion")
def test_with_exact_gradients_the_error_does_not_grow(name, options, steps):
    assert errors(name, options, steps)[steps // 2 :].max() < 0.005


@pytest.mark.parametrize("options", [{}, extra({"accelerate": True})])
def test_a_long_noisy_run_never_empties_its_sums(options):
    optimizer = eg.exp_ftrl(l1=0.1, **options)
    targets = np.float32(
        TARGET + 0.3 * np.random.default_rng(0).normal(size=(10**5, 8))
    )

    def body(carry, target):
        return step(optimizer, lambda w: ((w - target) ** 2).sum() / 2, *carry), None

    start = jnp.zeros(8)
    (_, state), _ = jax.lax.scan(body, (start, optimizer.init(start)), targets)
    assert state.optimism.count == state.count


@exhaustive
def test_noisy_gradients_do_as_well_as_in_float64():
    single, double = (
        errors("exp_ftrl", {"l1": 0.1}, 10**6, dtype, noise=0.3)[500_000:].mean()
        for dtype in ("float32", "float64")
    )
    assert single < 1.1 * double


@pytest.mark.parametrize("options", [{"l1": 0.1}, {"radius": 1.5}])
def test_mirror_descent_does_not_drift(options):
    assert errors("exp_md", options, 10**6)[500_000:].max() < 1e-4
