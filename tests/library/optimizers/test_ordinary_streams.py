"""`ada_exp` on the kinds of stream that break online learners.

Each problem returns whether its result is right. The parts of the rule that lower no
mean loss are each needed by one of them.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.special import expit
from scipy.stats import entropy
from sklearn.datasets import load_digits
from sklearn.linear_model import Lasso, LogisticRegression

import expgrad_jax as eg
from tests.support import exhaustive, extra

logistic = optax.sigmoid_binary_cross_entropy
softmax = optax.softmax_cross_entropy_with_integer_labels


@pytest.fixture(autouse=True)
def standard_promotion(strict_promotion):
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


def train(optimizer, loss, start, batches, valued=False, watch=lambda w: w):
    """Returns each batch's loss before it is learnt, and `watch` of the weights."""
    optimizer = optax.with_extra_args_support(optimizer)

    def step(carry, batch):
        params, state = carry
        value, grads = jax.value_and_grad(loss)(params, *batch)
        extra = {"value": value} if valued else {}
        updates, state = optimizer.update(grads, state, params, **extra)
        params = optax.apply_updates(params, updates)
        return (params, state), (value, watch(params))

    def run(start, batches):
        return jax.lax.scan(step, (start, optimizer.init(start)), batches)[1]

    return jax.device_get(jax.jit(run)(start, batches))


def ids_and_columns(ids, columns, clicks):
    """The mean log loss of a model of ids, raw columns and an intercept."""

    def loss(w, ids, columns, clicks):
        return logistic(w[0][ids].sum(1) + columns @ w[1] + w[2], clicks).mean()

    start = jnp.zeros(ids.max() + 1), jnp.zeros(columns.shape[-1]), jnp.zeros(())
    batches = ids, np.float32(columns), np.float32(clicks)
    return train(eg.ada_exp(), loss, start, batches, watch=lambda w: 0)[0]


def huge_columns(batch=1, sizes=(1.7e9,)):
    rng = np.random.default_rng(0)
    ids = rng.integers(1000, size=(6000 // batch, batch, 1))
    clicks = rng.random(ids.shape[:2]) < np.where(ids[..., 0] % 2, 0.9, 0.1)
    columns = np.array(sizes) * (1 + 1e-6 * rng.random((*ids.shape[:2], len(sizes))))
    without = ids_and_columns(ids, 0 * columns, clicks).mean()
    return ids_and_columns(ids, columns, clicks).mean() < 1.05 * without


def tiny_column():
    rng = np.random.default_rng(0)
    ids, column = rng.integers(200, size=(8000, 4, 8)), rng.normal(size=(8000, 4, 1))
    clicks = rng.random((8000, 4)) < expit(3 * column[..., 0])
    plain, tiny = (ids_and_columns(ids, s * column, clicks)[4000:] for s in (1, 1e-4))
    return tiny.mean() < 1.05 * plain.mean()


def outlier_in_a_cell():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1400, 32, 3)).astype("float32")
    y = np.float32(rng.random((1400, 32)) < expit(x @ [3, -2, 1]))
    x[1000, 0, 0], y[1000, 0] = 9999, 0
    _, w = train(
        eg.ada_exp(), lambda w, x, y: logistic(x @ w, y).mean(), jnp.zeros(3), (x, y)
    )
    return w[1000:, 0].min() > w[999, 0] / 2 and abs(w[1300, 0] / 3 - 1) < 0.1


def outlier_in_a_regression(column=-1, batch=1):
    """The last column is the label."""
    rng = np.random.default_rng(0)
    x = np.ones((2600, batch, 4), "float32")
    x[..., 1:3] = rng.uniform(-2, 2, (2600, batch, 2))
    x[..., 3] = x[..., :3] @ [5, 2, 1] + rng.uniform(-0.5, 0.5, (2600, batch))

    def late_loss(x):
        def loss(w, x):
            return jnp.mean((x[:, :3] @ w - x[:, 3]) ** 2)

        return train(eg.ada_exp(), loss, jnp.zeros(3), (x,), True)[0][2300:].mean()

    clean, x[2000, 0, column] = late_loss(x), 1e6
    return late_loss(x) < 1.1 * clean


def loss_far_above_the_gradients(clip=1.0, constant=0.0):
    """The first steps are then far too long, and the gains must fall."""
    rng = np.random.default_rng(0)
    x = np.float32(rng.normal(size=(2000, 16, 6)) * [0.2, 0.5, 1, 1, 2, 5])
    y = np.float32(1e5 * (x @ [5, -2, 1, 0, 0.5, 0.2] + rng.normal(size=(2000, 16))))

    def loss(w, x, y):
        return jnp.mean((x @ w - y) ** 2) + constant

    optimizer = optax.chain(optax.clip_by_global_norm(clip), eg.ada_exp())
    _, w = train(optimizer, loss, jnp.zeros(6), (x, y), True)
    best = np.linalg.lstsq(x.reshape(-1, 6), y.ravel())[0]
    return np.mean((x @ w[-1] - y) ** 2) < 1.25 * np.mean((x @ best - y) ** 2)


def settles_with_a_penalty():
    """The gradient stays away from 0, so the gains go on rising."""
    centre = np.float32([[3, 4], [0.6, -0.8]])

    def loss(w, _):
        return optax.l2_loss(w, centre).sum()

    optimizer = eg.ada_exp(l1=0.5, groups=0)
    _, w = train(optimizer, loss, jnp.zeros((2, 2)), (np.zeros(4000),))
    return np.abs(w[200:] - centre * [[0.9], [0.5]]).max() < 0.02


def rare_clicks():
    rng = np.random.default_rng(0)
    ids = rng.zipf(1.2, (3000, 64, 10)) % 5000
    logits = rng.normal(0, 0.5, 5000)[ids].sum(-1)
    clicks = rng.random(logits.shape) < expit(logits - logits.mean() - 6.5)
    rate = clicks[1500:].mean()
    late = ids_and_columns(ids, np.zeros((3000, 64, 1)), clicks)[1500:].mean()
    return late < entropy([rate, 1 - rate])


def many_classes():
    """Each text has a few words of its class's topic, and many common ones."""
    rng = np.random.default_rng(0)
    labels = rng.integers(77, size=(200, 64))
    topical = rng.integers(1000, size=(77, 12))[
        labels[..., None], rng.integers(12, size=(200, 64, 3))
    ]
    words = np.concatenate([topical, rng.zipf(1.3, (200, 64, 8)) % 1000], -1)

    def mean_loss(optimizer):
        def loss(w, words, labels):
            return softmax(w[words].sum(1), labels).mean()

        start = jnp.zeros((1000, 77))
        return train(optimizer, loss, start, (words, labels), watch=jnp.sum)[0].mean()

    tuned = min(mean_loss(optax.adagrad(rate, 0, 1e-20)) for rate in (0.1, 0.3, 1, 3))
    return mean_loss(eg.ada_exp()) < 1.1 * tuned


def many_outputs():
    """Every entry of a wide row has a gradient, so the row must not count as one."""
    rng = np.random.default_rng(0)
    x = np.float32(rng.normal(size=(100, 32, 4)))
    y = x @ np.float32(rng.normal(size=(4, 500)))

    def loss(w, x, y):
        return jnp.mean((x @ w - y) ** 2)

    losses, _ = train(eg.ada_exp(), loss, jnp.zeros((4, 500)), (x, y), True, jnp.sum)
    return losses.max() < 2 * losses[0] and losses[-1] < 0.01 * losses[0]


def tiny_start():
    rng = np.random.default_rng(0)
    ids = rng.integers(0, 2000, (1000, 32, 10))
    clicks = rng.random((1000, 32)) < expit(rng.normal(0, 0.7, 2000)[ids].sum(-1))

    def late_loss(start):
        def loss(w, ids, clicks):
            return logistic(w[ids].sum(1), clicks).mean()

        batches = ids, np.float32(clicks)
        return train(eg.ada_exp(), loss, start, batches, watch=jnp.sum)[0][-200:].mean()

    noise = np.float32(rng.normal(size=2000))
    zero, *small = (late_loss(size * noise) for size in (0, 1e-4, 1e-6, 1e-20))
    return max(small) < 1.01 * zero


def warm_start(valued=False):
    x, y = load_digits(return_X_y=True)
    start = LogisticRegression(fit_intercept=False, max_iter=500).fit(x / 16, y).coef_.T
    x, y, start = jnp.asarray(x / 16), jnp.asarray(y), jnp.asarray(start)

    def loss(w, rows=slice(None)):
        return softmax(x[rows] @ w, y[rows]).mean()

    batches = np.random.default_rng(0).integers(len(y), size=(100, 32))
    _, losses = train(eg.ada_exp(), loss, start, (batches,), valued, loss)
    return losses.max() < 2 * loss(start)


def regression(unit):
    """Returns the loss on some rows, and the weights that minimise it on all."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(300, 20)) * np.geomspace(0.1, 30, 20)
    y = unit * (x[:, :4] @ [20, -10, 5, 3] + 0.3 * rng.normal(size=300))
    fitted, x, y = np.linalg.lstsq(x, y)[0], jnp.asarray(x), jnp.asarray(y)

    def loss(w, rows=slice(None)):
        return optax.l2_loss(x[rows] @ w, y[rows]).mean()

    return loss, jnp.asarray(fitted)


def start_at_the_minimum(unit=1.0, valued=True):
    loss, fitted = regression(unit)
    all_rows = np.tile(np.arange(300), (100, 1))
    _, losses = train(eg.ada_exp(), loss, fitted, (all_rows,), valued, loss)
    return losses.max() < 1.1 * loss(fitted)


def small_units_without_the_loss(unit=1e-6, batch=32):
    loss, fitted = regression(unit)
    batches = np.random.default_rng(0).integers(300, size=(1000, batch))
    _, losses = train(eg.ada_exp(), loss, jnp.zeros(20), (batches,), False, loss)
    return losses[-1] < 3 * loss(fitted)


def rosenbrock(valued=False):
    """The test that Optax sets its own optimisers."""

    def loss(w, _):
        return (1 - w[0]) ** 2 + 100 * (w[1] - w[0] ** 2) ** 2

    _, w = train(eg.ada_exp(), loss, jnp.zeros(2), (np.zeros(10_000),), valued)
    return np.allclose(w[-1], 1, rtol=0.03, atol=0.03)


def lasso_in_batches():
    """With few features in a batch, most of the penalty accrues between visits."""
    rng = np.random.default_rng(0)
    x = np.float32(rng.normal(size=(400, 60)) * (rng.random((400, 60)) < 0.1))
    y = np.float32(x[:, :5] @ [3, -2, 2, 1, -1] + 0.5 * rng.normal(size=400))

    def objective(w):
        return np.mean((x @ w - y) ** 2) / 2 + 0.03 * np.abs(w).sum()

    def loss(w, rows):
        return optax.l2_loss(jnp.asarray(x)[rows] @ w, jnp.asarray(y)[rows]).mean()

    best = Lasso(0.03, fit_intercept=False, tol=1e-8).fit(np.float64(x), y).coef_
    batches = np.concatenate([rng.permutation(400) for _ in range(100)]).reshape(-1, 8)
    w = train(eg.ada_exp(l1=0.03), loss, jnp.zeros(60), (batches,), True)[1][-1]
    is_close = objective(w) < 0.99 * objective(best) + 0.01 * objective(0 * w)
    return is_close and np.array_equal(w == 0, best == 0)


PROBLEMS = [
    extra(huge_columns, {}),
    (outlier_in_a_cell, {}),
    (rare_clicks, {}),
    (warm_start, {}),
    extra(rosenbrock, {}),
    (lasso_in_batches, {}),
    extra(huge_columns, {"batch": 32, "sizes": (1.7e18, 1.7e12, 1e6)}),
    extra(tiny_column, {}),
    extra(outlier_in_a_regression, {}),
    extra(outlier_in_a_regression, {"column": 1, "batch": 32}),
    extra(many_classes, {}),
    extra(many_outputs, {}),
    extra(tiny_start, {}),
    (warm_start, {"valued": True}),
    extra(rosenbrock, {"valued": True}),
    extra(loss_far_above_the_gradients, {}),
    extra(loss_far_above_the_gradients, {"clip": np.inf, "constant": 1e14}),
    extra(settles_with_a_penalty, {}),
    (start_at_the_minimum, {}),
    extra(start_at_the_minimum, {"unit": 1e5}),
    extra(start_at_the_minimum, {"unit": 1e-6, "valued": False}),
    (small_units_without_the_loss, {}),
    extra(small_units_without_the_loss, {"unit": 1e-9}),
    extra(small_units_without_the_loss, {"unit": 1e-5, "batch": 4}),
]


@pytest.mark.parametrize(("problem", "options"), PROBLEMS)
def test_the_result_is_right(problem, options):
    assert problem(**options)


@exhaustive
@pytest.mark.parametrize(
    ("part", "problem"),
    [
        ("quartile", huge_columns),
        ("fading of the floor", tiny_column),
        ("clipping", outlier_in_a_cell),
        ("weighted scale", outlier_in_a_cell),
        ("noise floor", rare_clicks),
        ("unit of the slopes", loss_far_above_the_gradients),
        ("unit of the slopes", settles_with_a_penalty),
        ("warm gain", warm_start),
        ("short first step", start_at_the_minimum),
        ("quick rise of a low gain", tiny_start),
        ("correction of the guessed loss", small_units_without_the_loss),
        ("penalty in the slope", lasso_in_batches),
    ],
)
def test_the_result_is_wrong_without_a_part_of_the_rule(part, problem):
    pytest.importorskip("click")
    from experiments.comparison import ablation

    with ablation.without(part):
        assert not problem()
