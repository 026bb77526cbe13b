"""The limits that the manual gives for long runs in float32."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import expgrad_jax as eg
from tests.support import exhaustive, step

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


@exhaustive
@pytest.mark.parametrize(
    ("name", "options"), [("exp_ftrl", {"radius": 1.5}), ("ada_exp", {"l1": 0.1})]
)
def test_exact_gradients_drift_no_further_than_the_manual_says(name, options):
    error = errors(name, options, 10**6)
    assert error[50_000:100_000].max() < 0.003
    assert error[500_000:].max() < 0.05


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
