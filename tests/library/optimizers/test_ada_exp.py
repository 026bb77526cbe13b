"""The rule of `ada_exp`: against an oracle, an optimum, and data of any scale."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.stats import entropy
from sklearn.datasets import load_breast_cancer, load_diabetes
from sklearn.utils import shuffle

import expgrad_jax as eg
from tests import oracles
from tests.support import (
    assert_close,
    exhaustive,
    extra,
    fit,
    loop,
    minimize,
    quick_jit,
    step,
)


def regression():
    rng = np.random.default_rng(0)
    x = np.float32(rng.normal(size=(120, 24)))
    truth = np.float32(np.r_[2, -1.5, 1, 0.8, np.zeros(20)])
    y = np.float32(x @ truth + 0.3 * rng.normal(size=120))
    sparse = x * (rng.random(x.shape) < 0.3) * np.float32(np.geomspace(0.03, 30, 24))
    sparse[:, 0] = 1
    return x, y, sparse


X, Y, SPARSE = regression()


def logistic(z, y):
    return optax.sigmoid_binary_cross_entropy(z, y).mean()


def squared(z, y):
    return ((z - y) ** 2).mean()


def one_pass(loss, features, targets, batch=1):
    """The mean loss, with each batch scored before it is learnt."""
    rows = len(targets) // batch * batch
    x = np.float32(np.c_[features, np.ones(len(targets))])[:rows]
    optimizer, start = eg.ada_exp(), jnp.zeros(x.shape[1])

    def body(carry, given):
        def of(w):
            return loss(given[0] @ w, given[1])

        return step(optimizer, of, *carry), of(carry[0])

    batches = x.reshape(-1, batch, x.shape[1]), np.float32(targets[:rows])
    batches = batches[0], batches[1].reshape(-1, batch)
    return jax.lax.scan(body, (start, optimizer.init(start)), batches)[1].mean()


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    ("options", "start", "valued"),
    [
        ({"l1": 0.01, "l2": 0.02, "lower": -0.1, "upper": 0.3}, 0.05, True),
        extra({}, 0.0, False),
        extra({"l1": 0.02}, 0.0, True),
    ],
)
@pytest.mark.parametrize(("dtype", "tolerance"), [("f4", 2e-4), extra("f8", 1e-9)])
@pytest.mark.parametrize("shape", [extra((24,)), (24, 3)])
def test_it_follows_a_float64_oracle(
    lazy, options, start, valued, dtype, tolerance, shape
):
    start = np.asarray(start * np.cos(np.arange(np.prod(shape))).reshape(shape), dtype)
    mixture = np.asarray([1, -0.5, 0.2] if shape[1:] else [1], dtype)
    optimizer, learner = eg.ada_exp(**options), eg.lazy_ada_exp(**options)
    ids = jnp.arange(24)[::-1]

    def body(carry, given):
        w, state = carry
        value, grads = jax.value_and_grad(
            lambda w: logistic(given[0] @ w.reshape(24, -1) @ mixture, given[1])
        )(w)
        extra = {"value": value} if valued else {}
        if lazy:
            state = learner.update(grads[ids], state, ids, **extra)
            w = learner.read(state)
        else:
            updates, state = optimizer.update(grads, state, w, **extra)
            w = w + updates
        return (w, state), (w, grads, value)

    with jax.enable_x64(dtype == "f8"):
        carry = start, (learner if lazy else optimizer).init(start)
        stream = SPARSE.astype(dtype), (Y > 0).astype(dtype)
        ours, grads, values = map(np.float64, jax.lax.scan(body, carry, stream)[1])
    values = values if valued else [None] * len(grads)
    exact = np.array(
        [*oracles.ada_exp_iterates(np.float64(start), grads, values, **options)]
    )
    assert_close(ours, exact, tolerance * np.abs(exact).max())


@pytest.mark.parametrize(
    "options",
    [
        extra({"l1": 0.3}),
        {"l1": 0.05, "l2": 0.5},
        extra({"lower": 0.0, "upper": 1.2}),
        extra({"l1": 0.5, "groups": np.arange(24) // 3}),
    ],
)
@pytest.mark.parametrize("start", [0.0, extra(0.1)])
def test_it_reaches_the_optimum_of_minimize_with_its_zeros(options, start):
    def loss(w):
        return squared(X @ w, Y)

    best = minimize(loss, jnp.zeros(24), **options).params
    optimizer, w = eg.ada_exp(**options), jnp.full(24, start, "float32")
    end, _ = jax.lax.fori_loop(
        0, 5000, lambda _, carry: step(optimizer, loss, *carry), (w, optimizer.init(w))
    )
    assert_close(end, best, 2e-3)
    np.testing.assert_array_equal(end == 0, best == 0)


def test_the_scales_of_raw_columns_hardly_matter():
    features, labels = shuffle(*load_breast_cancer(return_X_y=True), random_state=0)
    raw = one_pass(logistic, features, labels)
    factors = 10 ** np.random.default_rng(0).uniform(-4, 4, 30)
    assert raw < 0.4
    assert one_pass(logistic, features * factors, labels) < 1.1 * raw


def test_one_outlier_does_not_lengthen_the_steps_after_it():
    optimizer, start = eg.ada_exp(), jnp.zeros(24)

    def body(carry, given):
        after = step(optimizer, lambda w: squared(given[0] @ w, given[1]), *carry)
        return after, jnp.linalg.norm(after[0] - carry[0])

    @quick_jit
    def mean_length_after(outlier):
        targets = jnp.asarray(Y).at[60].add(outlier)
        _, lengths = jax.lax.scan(body, (start, optimizer.init(start)), (X, targets))
        return lengths[61:].mean()

    assert mean_length_after(1e4) < 1.5 * mean_length_after(0.0)


@pytest.mark.parametrize("size", [1e5, 1e-3])
def test_a_squared_loss_of_any_size_beats_the_mean(size):
    features, targets = load_diabetes(return_X_y=True)
    features, targets = shuffle(
        np.tile(features, (3, 1)), np.tile(targets, 3), random_state=0
    )
    targets *= size / targets.mean()
    assert one_pass(squared, features, targets) < 0.8 * targets.var()


@pytest.mark.parametrize("batch", [4096, extra(256), extra(8), extra(1)])
def test_no_batch_size_diverges(batch):
    rng = np.random.default_rng(1)
    features = (rng.random((2**17, 40)) < np.geomspace(0.9, 0.002, 40)).astype("f4")
    logits = features @ rng.normal(size=40) - 1
    labels = rng.logistic(size=len(logits)) < logits
    constant = entropy([labels.mean(), 1 - labels.mean()])
    assert one_pass(logistic, features, labels, batch) < constant


@exhaustive
def test_one_entry_still_learns_after_a_million_gradients():
    optimizer, rng = eg.ada_exp(), np.random.default_rng(0)

    @jax.jit
    def learn(carry, labels):
        def body(carry, label):
            carry = step(optimizer, lambda w: logistic(w, label[None]), *carry)
            return carry, jax.nn.sigmoid(carry[0][0])

        return jax.lax.scan(body, carry, labels)

    carry = jnp.zeros(1), optimizer.init(jnp.zeros(1))
    for chance in (0.3, 0.6):
        carry, predictions = learn(carry, np.float32(rng.random(10**6) < chance))
        errors = np.float64(predictions[-(10**5) :]) - chance
        assert abs(errors.mean()) < 0.005
        assert np.sqrt(np.mean(errors**2)) < 0.02


@pytest.mark.parametrize("size", [1e-20, 1e20])
def test_the_size_of_the_loss_does_not_change_the_weights(size):
    def run(factor):
        def loss(w):
            return factor * squared(X @ w, Y)

        return loop(eg.ada_exp(l1=factor * 0.3), loss, jnp.zeros(24), 20)[0]

    run = quick_jit(run)
    assert_close(run(np.float32(size)), run(np.float32(1)), 1e-3)


@pytest.mark.parametrize("make", [eg.ada_exp, eg.lazy_ada_exp])
@pytest.mark.parametrize(
    ("shape", "options", "numbers"),
    [
        ((100,), {}, 4),
        ((100,), {"l1": 0.1, "l2": 0.1}, 5),
        ((100, 2), {"l1": 0.1}, 4),
        ((100, 2), {"l1": 0.1, "groups": 0}, 4),
    ],
)
def test_the_state_keeps_few_numbers_for_each_weight(make, shape, options, numbers):
    state = jax.eval_shape(make(**options).init, np.zeros(shape, "f4"))
    sizes = [leaf.size for leaf in jax.tree.leaves(state) if leaf.ndim]
    assert sum(sizes) == numbers * np.prod(shape)


def test_a_learning_rate_of_zero_holds_the_weights():
    optimizer = eg.ada_exp(lambda count: jnp.where(count < 10, 1.0, 0.0), l1=0.1)
    path, _ = fit(optimizer, lambda w: squared(X @ w, Y), jnp.zeros(24), 20, quick_jit)
    assert np.abs(path[9]).max() > 0.1
    assert_close(path[19], path[9], 1e-6)


def test_a_value_for_each_example_is_refused():
    w = jnp.zeros(3)
    with pytest.raises(ValueError, match="`value` must be the one number"):
        eg.ada_exp().update(w, eg.ada_exp().init(w), w, value=w)
