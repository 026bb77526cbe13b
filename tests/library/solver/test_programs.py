"""A kept program of `minimize` serves only the loss that it was compiled for."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, PartitionSpec
from scipy.special import expit
from sklearn.linear_model import Lasso

import expgrad_jax as eg
from tests.support import assert_close, choose, exhaustive, no_compilation, quick_jit

START, TARGET = np.zeros(2, "f4"), np.float32([3, 1])


@exhaustive
def test_losses_that_differ_in_a_rule_have_their_own_derivatives():
    def slope(factor):
        reversal = jax.custom_jvp(lambda y: y)
        reversal.defjvp(lambda primals, tangents: (primals[0], factor * tangents[0]))

        def loss(w, y):
            return ((w - reversal(y)) ** 2).sum() / 2

        return jax.grad(lambda y: eg.minimize(loss, START, args=(y,)).params.sum())(
            TARGET
        )

    assert_close([slope(1.0), slope(-5.0)], [np.ones(2), np.full(2, -5)], 1e-4)


class Model:
    """Its gradient reads an attribute, and so does its value."""

    def __init__(self, target):
        self.target = target
        self.loss = jax.custom_vjp(lambda w: ((w - self.target) ** 2).sum() / 2)
        self.loss.defvjp(
            lambda w: (self.loss(w), w), lambda w, g: (g * (w - self.target),)
        )


@exhaustive
def test_a_rule_of_an_earlier_loss_is_never_called_again():
    first, second = Model(3.0), Model(3.0)
    eg.minimize(first.loss, START)
    first.target = 1.0
    assert_close(eg.minimize(second.loss, START, l1=0.5).params, np.full(2, 2.5))


@exhaustive
@pytest.mark.parametrize("inside", [False, True])
def test_a_setting_of_jax_is_seen(inside):
    def noise(partitionable):
        with jax.threefry_partitionable(partitionable):
            return jax.random.normal(jax.random.key(0), (2,))

    for setting in (True, False):
        with jax.threefry_partitionable(setting or inside):
            result = eg.minimize(
                lambda w, s=setting: ((w - noise(s)) ** 2).sum(), START
            )
        assert_close(result.params, noise(setting))


def logistic(x, y):
    return lambda w: jnp.logaddexp(0.0, -y * (x @ w)).mean()


def by_hand(x, y):
    loss = jax.custom_vjp(logistic(x, y))
    loss.defvjp(
        lambda w: (loss(w), w),
        lambda w, g: (-g * (y * jax.nn.sigmoid(-y * (x @ w))) @ x / len(y),),
    )
    return loss


def in_a_loop(x, y):
    def loss(w):
        parts = x.reshape(4, -1, 2), y.reshape(4, -1)
        return jax.lax.map(lambda part: logistic(*part)(w), parts).mean()

    return loss


CLOSURES = {
    "jit": lambda x, y: jax.jit(logistic(x, y)),
    "plain": logistic,
    "rule": by_hand,
    "scan": in_a_loop,
    "remat": lambda x, y: jax.checkpoint(logistic(x, y)),
}


@pytest.mark.parametrize("name", choose(CLOSURES, "jit"))
def test_a_closure_compiles_once_and_its_data_is_let_go(name):
    def fit(seed):
        rng = np.random.default_rng(seed)
        x, y = np.float32(rng.normal(size=(40, 2))), np.float32(rng.choice([-1, 1], 40))
        data = jax.device_put(x)
        w = np.array(eg.minimize(CLOSURES[name](data, y), START, l2=0.1).params)
        assert_close(-(y * expit(-y * (x @ w))) @ x / 40 + 0.1 * w, 0, 1e-5)
        return weakref.ref(data)

    first = fit(0)
    with no_compilation():
        second = fit(1)
    gc.collect()
    assert first() is None
    assert second() is None


@exhaustive
def test_so_does_a_projection():
    def fit(top):
        cap = jax.device_put(np.full(2, top, "f4"))
        box = eg.penalties.from_projection(lambda x: cap - jax.nn.relu(cap - x))
        result = eg.minimize(lambda w: ((w - TARGET) ** 2).sum(), START, penalty=box)
        assert_close(result.params, TARGET.clip(None, top))
        return weakref.ref(cap)

    first = fit(2.0)
    with no_compilation():
        fit(0.5)
    gc.collect()
    assert first() is None


@exhaustive
def test_the_formula_of_a_concave_penalty_is_seen():
    class Linear(eg.penalties.Concave):
        def value(self, size):
            return slope * size

    for slope in (0.5, 2.0):
        result = eg.minimize(lambda w: (w - 3) ** 2 / 2, 0.0, penalty=Linear())
        assert_close(result.params, 3 - slope)


@exhaustive
@pytest.mark.parametrize("wrap", ["jit", "scan", "remat"])
def test_a_wrapped_loss_needs_no_more_scratch(wrap):
    def loss(p, x, y):
        return ((jnp.tanh(x @ p["a"]) @ p["b"] - y) ** 2).mean()

    def scanned(p, x, y):
        parts = x.reshape(10, -1, 30), y.reshape(10, -1)
        return jax.lax.map(lambda part: loss(p, *part), parts).mean()

    fun = {"jit": jax.jit(loss), "scan": scanned, "remat": jax.checkpoint(loss)}[wrap]
    start = {"a": jnp.ones((30, 32)), "b": jnp.ones(32)}
    data = (jax.ShapeDtypeStruct(s, "f4") for s in ((100_000, 30), (100_000,)))
    solve = quick_jit(lambda *data: eg.minimize(fun, start, l2=0.1, args=data))
    assert solve.lower(*data).compile().memory_analysis().temp_size_in_bytes < 5e8


ROWS = np.float32(np.random.default_rng(0).normal(size=(2, 50, 6)))
LABELS = 2 * ROWS[..., 3] - ROWS[..., 1]


def squares(w, x, y):
    return jax.nn.relu((x @ w - y) ** 2).mean() / 2


def lasso(x, y):
    return Lasso(0.1, fit_intercept=False, tol=1e-10).fit(np.float64(x), y).coef_


def on_shards(function, out):
    mesh = jax.make_mesh((2,), ("i",), axis_types=(AxisType.Auto,))
    mapped = jax.shard_map(
        lambda x, y: function(x[0], y[0])[None],
        mesh=mesh,
        in_specs=PartitionSpec("i"),
        out_specs=out,
    )
    return quick_jit(mapped)(ROWS, LABELS)


def mean_over_shards(x, y):
    def loss(w):
        return jax.lax.pmean(squares(w, x, y), "i")

    return eg.minimize(loss, jnp.zeros(6), l1=0.1).params


@exhaustive
@pytest.mark.parametrize(
    ("width", "options"),
    [(6, {}), (6, {"radius": 99.0}), (6, {"groups": np.arange(6)}), (1100, {})],
)
def test_each_shard_may_have_a_fit_of_its_own(width, options):
    def fit(x, y):
        def loss(w):
            return squares(w[:6], x, y)

        return eg.minimize(loss, jnp.zeros(width), l1=0.1, **options).params[:6]

    expected = np.array([*map(lasso, ROWS, LABELS)])
    assert_close(on_shards(fit, PartitionSpec("i")), expected, 1e-4)


@exhaustive
def test_the_shards_may_share_one_fit():
    expected = lasso(ROWS.reshape(-1, 6), LABELS.ravel())
    assert_close(on_shards(mean_over_shards, PartitionSpec())[0], expected, 1e-4)


@pytest.mark.parametrize("transform", [jax.pmap, jax.vmap])
def test_a_mean_over_a_mapped_axis_is_refused_with_the_remedy(transform):
    with pytest.raises(ValueError, match="outside `pmap`"):
        transform(mean_over_shards, axis_name="i")(ROWS, LABELS)
