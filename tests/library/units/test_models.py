"""A model that is rebuilt from the smaller arrays gives the pruned model's outputs."""

import equinox
import flax
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import linen as nn
from flax import nnx

import expgrad_jax as eg
from tests.support import assert_close, extra, quick_jit

KEY = jax.random.key(0)
TOKENS, IMAGES = (
    np.float32(np.random.default_rng(0).normal(size=shape))
    for shape in ((6, 5, 8), (6, 4, 4, 3))
)
NEURONS = {"up/kernel": -1, "up/bias": -1, "down/kernel": -2}
HEADS = {"out/kernel": -3} | {
    f"{name}/{leaf}": -2
    for name in ("query", "key", "value")
    for leaf in ("kernel", "bias")
}


def pruned(outputs, params, sparsity, groups, steps=16):
    optimizer = eg.sparsify(optax.adamw(0.02), sparsity, steps=steps, groups=groups)

    def step(_, carry):
        grads = jax.grad(lambda p: jnp.mean((outputs(p) - 0.5) ** 2))(carry[0])
        updates, state = optimizer.update(grads, carry[1], carry[0])
        return optax.apply_updates(carry[0], updates), state

    run = quick_jit(lambda p: jax.lax.fori_loop(0, steps, step, (p, optimizer.init(p))))
    return run(params)[0]


class Block(nn.Module):
    heads: int
    neurons: int

    @nn.compact
    def __call__(self, x, _=None):
        x += nn.MultiHeadAttention(self.heads, qkv_features=2 * self.heads)(x)
        hidden = nn.Dense(self.neurons, name="up")(nn.LayerNorm()(x))
        return x + nn.Dense(8, name="down")(nn.sigmoid(hidden)), None


def transformer(widths):

    return nn.Sequential([Block(*pair) for pair in widths])


def stack(heads, neurons):
    options = {"variable_axes": {"params": 0}, "split_rngs": {"params": True}}
    return nn.scan(Block, length=3, **options)(heads, neurons)


@pytest.mark.parametrize("uniform", [False, extra(True)])
def test_linen_heads_and_neurons(uniform):
    model = transformer([(4, 12)] * 2)
    groups = [eg.Units(axes, uniform=uniform) for axes in (HEADS, NEURONS)]
    start = quick_jit(model.init)(KEY, TOKENS)
    params = pruned(lambda p: model.apply(p, TOKENS)[0], start, (0.5, 0.75), groups)
    small = eg.shrink(params, groups)
    widths = [
        (len(layer["MultiHeadAttention_0"]["out"]["kernel"]), len(layer["up"]["bias"]))
        for layer in small["params"].values()
    ]
    assert np.sum(widths, axis=0).tolist() == [4, 6]
    assert not uniform or widths == [(2, 3)] * 2
    outputs = quick_jit(transformer(widths).apply)(small, TOKENS)
    assert_close(outputs, quick_jit(model.apply)(params, TOKENS))


def test_each_layer_of_a_linen_scan_chooses_its_own_units():
    model = stack(4, 12)
    groups = tuple(eg.Units(axes, layers=0) for axes in (HEADS, NEURONS))
    start = quick_jit(model.init)(KEY, TOKENS, None)
    params = pruned(lambda p: model.apply(p, TOKENS, None)[0], start, 0.5, groups)
    assert len(np.unique(params["params"]["up"]["bias"] != 0, axis=0)) == 3
    outputs = quick_jit(stack(2, 6).apply)(eg.shrink(params, groups), TOKENS, None)
    assert_close(outputs, quick_jit(model.apply)(params, TOKENS, None))


class Residual(nn.Module):
    """``skip`` channels go around a block with ``inner`` ones, and through ``mix``."""

    skip: int
    inner: int

    @nn.compact
    def __call__(self, x, train):
        def unit(name, width, x):
            x = nn.Conv(width, (3, 3), use_bias=False, name=name)(x)
            return nn.BatchNorm(not train, name=f"{name}_norm")(x)

        x = unit("stem", self.skip, x)
        x += unit("b", self.skip, nn.softplus(unit("a", self.inner, x)))
        x += nn.Conv(self.skip, (1, 1), name="mix")(jnp.cos(x))
        return nn.Dense(2, name="head")(nn.sigmoid(x).mean((1, 2)))


def channels(normed, axes):
    def of_norms(*leaves):
        return {f"{name}_norm/{leaf}": 0 for name in normed for leaf in leaves}

    kernels = {f"{name}/kernel": -1 for name in normed}
    statistics = of_norms("mean", "var")
    return eg.Units(kernels | of_norms("scale", "bias") | axes, statistics=statistics)


def test_linen_channels_with_batch_norms_and_skip_connections():
    model = Residual(8, 6)
    readers = {"a/kernel": -2, "mix/kernel": (-2, -1), "mix/bias": 0, "head/kernel": 0}
    groups = channels(["stem", "b"], readers), channels(["a"], {"b/kernel": -2})
    start = quick_jit(lambda: model.init(KEY, IMAGES, False))()

    def train(params):
        return model.apply(start | {"params": params}, IMAGES, True, mutable=True)

    params = pruned(lambda p: train(p)[0], start["params"], (0.625, 0.5), groups)
    variables = quick_jit(train)(params)[1]
    small = eg.shrink(variables, groups)
    for like in (params, {"params": params}):
        statistics = eg.shrink(variables["batch_stats"], groups, like=like)
        assert_close(statistics, small["batch_stats"], 0)
    assert_close(
        quick_jit(lambda v: Residual(3, 3).apply(v, IMAGES, False))(small),
        quick_jit(lambda v: model.apply(v, IMAGES, False))(variables),
    )


class Gated(nnx.Module):
    def __init__(self, width):
        rngs = nnx.Rngs(0)
        self.up, self.value = (nnx.Linear(8, width, rngs=rngs) for _ in range(2))
        self.norm = nnx.BatchNorm(width, momentum=0.5, rngs=rngs)
        self.down = nnx.Linear(width, 2, rngs=rngs)

    def __call__(self, x):
        return self.down(nnx.sigmoid(self.norm(self.up(x))) * jnp.exp(self.value(x)))


@pytest.mark.skipif(flax.__version__ < "0.12", reason="NNX refuses masked states.")
def test_an_nnx_model_under_its_own_optimizer():
    others = {"value/kernel": 1, "value/bias": 0, "norm/scale": 0, "norm/bias": 0}
    units = eg.Units(NEURONS | others, statistics={"norm/mean": 0, "norm/var": 0})
    model, small = Gated(10), Gated(4)
    pruning = eg.sparsify(optax.adam(0.02), 0.6, steps=10, groups=units)
    optimizer = nnx.Optimizer(model, pruning, wrt=nnx.Param)
    train = nnx.jit(lambda m, o: o.update(m, nnx.grad(lambda m: m(TOKENS).var())(m)))
    for _ in range(10):
        train(model, optimizer)
    state = eg.shrink(nnx.state(model), units)
    assert jax.tree.map(np.shape, state) == jax.tree.map(np.shape, nnx.state(small))
    nnx.update(small, state)
    for module in (model, small):
        module.eval()
    assert_close(small(TOKENS), model(TOKENS))
    assert_close(eg.shrink(model, units)(TOKENS), model(TOKENS))


def test_an_equinox_perceptron_whose_middle_layer_loses_rows_and_columns():
    model = equinox.nn.MLP(8, 2, 10, 2, jax.nn.softplus, key=KEY)
    groups = [
        eg.Units({f"{k}/weight": 0, f"{k}/bias": 0, f"{k + 1}/weight": 1})
        for k in range(2)
    ]
    params, rest = equinox.partition(model, equinox.is_array)

    def outputs(params):
        return jax.vmap(equinox.combine(params, rest))(TOKENS[:, 0])

    params = pruned(outputs, params, (0.3, 0.8), groups)
    small = eg.shrink(equinox.combine(params, rest), groups)
    assert [layer.weight.shape for layer in small.layers] == [(7, 8), (2, 7), (2, 2)]
    assert_close(jax.vmap(small)(TOKENS[:, 0]), outputs(params))


class Normed(equinox.Module):
    up: equinox.nn.Linear
    norm: equinox.nn.BatchNorm
    down: equinox.nn.Linear

    def __init__(self, width):
        self.up = equinox.nn.Linear(8, width, key=KEY)
        self.norm = equinox.nn.BatchNorm(width, "batch", mode="batch")
        self.down = equinox.nn.Linear(width, 2, key=KEY)

    def __call__(self, x, state):
        x, state = self.norm(self.up(x), state)
        return self.down(jax.nn.sigmoid(x)), state


def test_the_manuals_way_to_cut_the_state_of_an_equinox_batch_norm():
    def run(model, state):
        return jax.vmap(model, (0, None), (0, None), "batch")(TOKENS[:, 0], state)

    def is_index(node):
        return isinstance(node, equinox.nn.StateIndex)

    axes = {f"{k}/{leaf}": 0 for k in ("up", "norm") for leaf in ("weight", "bias")}
    statistics = {f"norm/batch_state_index/{k}": 0 for k in range(2)}
    units = eg.Units(axes | {"down/weight": 1}, statistics=statistics)
    model, state = equinox.nn.make_with_state(Normed)(6)
    params, rest = equinox.partition(model, equinox.is_array)
    params = pruned(
        lambda p: run(equinox.combine(p, rest), state)[0], params, 0.5, units
    )
    model = equinox.combine(params, rest)
    _, state = run(model, state)

    indices = equinox.filter(model, is_index, is_leaf=is_index)
    values = eg.shrink(
        jax.tree.map(state.get, indices, is_leaf=is_index), units, like=model
    )
    small_state = jax.tree.unflatten(jax.tree.structure(state), jax.tree.leaves(values))
    small = equinox.nn.inference_mode(eg.shrink(model, units))
    assert small.up.weight.shape == (3, 8)
    assert_close(
        run(small, small_state)[0], run(equinox.nn.inference_mode(model), state)[0]
    )


def test_equinox_attention_with_flat_heads():
    def attention(heads):
        return equinox.nn.MultiheadAttention(heads, 8, qk_size=2, vo_size=2, key=KEY)

    axes = {f"{name}_proj/weight": 0 for name in ("query", "key", "value")}
    heads = eg.Units(axes | {"output_proj/weight": 1}, size=2)
    (params, rest), x = equinox.partition(attention(4), equinox.is_array), TOKENS[0]
    params = pruned(lambda p: equinox.combine(p, rest)(x, x, x), params, 0.25, heads)
    model = equinox.combine(params, rest)
    leaves = jax.tree.leaves(eg.shrink(model, heads))
    small = jax.tree.unflatten(jax.tree.structure(attention(3)), leaves)
    assert_close(small(x, x, x), model(x, x, x))
