"""The learned hint does about as well as the better of the two fixed ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import expgrad_jax as eg
from tests.support import extra, follow


def sparse_target(key, d):
    return jnp.where(
        jnp.arange(d) < d // 100, jax.random.uniform(key, (d,), minval=-1), 0
    )


def logistic_stream(d):
    """The paper's: excess logistic loss over that of the true weights."""
    target = sparse_target(jax.random.key(0), d)

    def excess_loss(x, t):
        keys = jax.random.split(jax.random.fold_in(jax.random.key(1), t))
        row = jax.random.uniform(keys[0], (d,), minval=-1)
        positive = jax.random.bernoulli(keys[1], jax.nn.sigmoid(row @ target))
        row = jnp.where(positive, row, -row)
        return jax.nn.softplus(-row @ x) - jax.nn.softplus(-row @ target)

    return excess_loss, jnp.abs(target).sum()


def drifting_stream(d):
    """The squared distance to a point that circles slowly, with no noise."""
    first, second = (sparse_target(jax.random.key(seed), d) for seed in (0, 1))

    def excess_loss(x, t):
        angle = t.astype("float32") / 500
        return jnp.sum((x - jnp.cos(angle) * first - jnp.sin(angle) * second) ** 2) / 2

    return excess_loss, jnp.hypot(first, second).sum()


def regret(make, hint, stream, d, rounds):
    excess_loss, radius = stream(d)
    optimizer = make(radius=radius, hint=hint)

    def turn(carry, t):
        x, state = carry
        value, grads = jax.value_and_grad(excess_loss)(x, t)
        updates, state = optimizer.update(grads, state, x)
        return (x + updates, state), value

    start = jnp.zeros(d), optimizer.init(jnp.zeros(d))
    return float(jax.lax.scan(turn, start, jnp.arange(rounds))[1].sum())


@pytest.mark.parametrize("make", [extra(eg.exp_md), eg.exp_ftrl])
@pytest.mark.parametrize("stream", [extra(logistic_stream), drifting_stream])
def test_learned_is_within_a_tenth_of_the_better_hint(make, stream):
    zero, last, learned = (
        regret(make, hint, stream, d=2000, rounds=4000)
        for hint in ("zero", "last", "learned")
    )
    assert learned <= 1.1 * min(zero, last)


def test_learned_is_the_clipped_regression_on_the_last_gradient(x64):
    noise = np.random.default_rng(0).normal(size=(30, 4))
    grads = noise + np.roll(noise, 1, axis=0)
    products = np.cumsum((grads[1:] * grads[:-1]).sum(1))
    factors = np.append(0, products / np.cumsum((grads[:-1] ** 2).sum(1))).clip(0, 1)
    np.testing.assert_allclose(
        follow(eg.exp_md(hint="learned"), np.zeros(4), grads)[0],
        follow(eg.exp_md(hint="given"), np.zeros(4), grads, factors[:, None] * grads)[
            0
        ],
        1e-9,
    )
