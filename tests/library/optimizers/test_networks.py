"""`sparsify` on the layers and the optimisers that people have."""

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import linen as nn
from sklearn.datasets import load_digits

import expgrad_jax as eg
from expgrad_jax.optimizers.sparsify._pattern import Pattern
from tests.support import exhaustive, follow, quick_jit

ORDER = np.random.default_rng(0).permutation(1797)
PIXELS, DIGITS = (x[ORDER] for x in load_digits(return_X_y=True))
PIXELS, DIGITS = np.float32(PIXELS / 16), np.int32(DIGITS)
SGD = optax.sgd(0.1)


@pytest.fixture(autouse=True)
def standard_promotion(strict_promotion):
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


def normal(shapes, *leading):
    rng = np.random.default_rng(1)
    return jax.tree.map(
        lambda x: np.float32(rng.normal(size=(*leading, *x.shape))), shapes
    )


def pruned(params, sparsity, **options):
    """Returns the parameters after one step, which prunes all at once."""
    optimizer = eg.sparsify(optax.sgd(0.0), sparsity, steps=1, **options)
    step = quick_jit(lambda p: optimizer.update(p, optimizer.init(p), p)[0])
    return jax.device_get(optax.apply_updates(params, step(params)))


def zeros(params):
    rows = jax.tree.leaves_with_path(params)
    return {
        jax.tree_util.keystr(p, simple=True, separator="/"): np.mean(x == 0)
        for p, x in rows
    }


class Block(nn.Module):
    use_bias: bool = True

    @nn.compact
    def __call__(self, x, _):
        attention = nn.MultiHeadDotProductAttention(4, use_bias=self.use_bias, name="a")
        x += attention(nn.LayerNorm()(x))
        return x + nn.Dense(16, use_bias=self.use_bias)(x), None


class Transformer(nn.Module):
    stacked: bool
    use_bias: bool

    @nn.compact
    def __call__(self, tokens):
        x = nn.Embed(20, 16)(tokens) + self.param("pos_embedding", nn.zeros, (1, 3, 16))
        stack = nn.scan(
            Block, variable_axes={"params": 0}, split_rngs={"params": True}, length=4
        )
        return (stack if self.stacked else Block)(self.use_bias, name="b")(x, None)[0]


@pytest.mark.parametrize("stacked", [True, False])
@pytest.mark.parametrize("use_bias", [True, False])
def test_the_default_takes_kernels_and_a_pattern_follows_their_inputs(
    stacked, use_bias
):
    model, tokens = Transformer(stacked, use_bias), np.zeros((1, 3), "i4")
    params = normal(jax.eval_shape(model.init, jax.random.key(0), tokens))
    for path, leaf in jax.tree.leaves_with_path(pruned(params, "2:4")):
        if path[-1].key == "kernel":
            np.testing.assert_array_equal(
                np.count_nonzero(leaf.reshape(-1, 4, 16), 1), 2
            )
        else:
            assert leaf.all()


def selected(shapes, sparsity=0.5, **options):
    """Returns the names at the top of the tree under which a leaf is pruned."""
    params = jax.tree.map(
        lambda shape: jax.ShapeDtypeStruct(shape, "float32"),
        shapes,
        is_leaf=lambda node: isinstance(node, tuple),
    )
    state = jax.eval_shape(eg.sparsify(SGD, sparsity, steps=4, **options).init, params)
    return {name for name, part in state.dual.items() if jax.tree.leaves(part)}


@pytest.mark.parametrize(
    ("name", "shapes"),
    [
        ("b", {"a": (32, 4), "b": (4, 32)}),
        ("b", {"a": (8, 8), "b": (8, 8)}),
        ("b", {"a": (3, 32, 4), "b": (3, 4, 32)}),
        ("b", {"w": (3, 3, 8, 32), "a": (72, 4), "b": (4, 32)}),
        ("beta", {"encoder": (16, 8), "beta": (8, 4)}),
        ("q_b_proj", {"q": {"weight": (4, 8)}, "q_b_proj": {"weight": (8, 4)}}),
        ("offsets", {"stem": {"w": (3, 3, 4, 4)}, "offsets": {"w": (3, 3, 4, 18)}}),
    ],
)
def test_a_matrix_with_the_name_of_a_vector_is_pruned(name, shapes):
    assert name in selected(shapes)


@pytest.mark.parametrize(
    ("shapes", "options", "expected"),
    [
        ({"w": (8, 4), "b": (1, 4)}, {}, "w"),
        ({"w": (3, 8, 4), "b": (3, 4)}, {}, "w"),
        ({"w": (3, 8, 4), "b": (3, 1, 4)}, {}, "w"),
        ({"W_Q": (2, 8, 4), "b_Q": (2, 4)}, {}, "W_Q"),
        ({"mlp": {"w": (3, 8, 4)}, "ln_1": {"b": (3, 8)}, "gamma": (3, 4)}, {}, "mlp"),
        ({"beta": (8, 4)}, {}, "beta"),
        ({"n": {"gamma": (4, 8), "beta": (4, 8)}, "c": {"w": (4, 8, 8)}}, {}, "c"),
        ({"a": (32, 4), "b": (4, 32)}, {"mask": {"a": True, "b": False}}, "a"),
        ({"a": (32, 4), "b": (4, 32)}, {"sparsity": {"a": 0.5, "b": None}}, "a"),
    ],
)
def test_true_biases_and_what_the_user_leaves_out_stay_dense(shapes, options, expected):
    assert selected(shapes, **options) == {expected}


class Head(equinox.nn.Linear):
    pass


class Own(equinox.Module):
    weight: jax.Array


def stack_of(make):
    return lambda key: equinox.filter_vmap(make)(jax.random.split(key, 4))


def square_layer(key):
    return equinox.nn.Linear(8, 8, key=key)


@pytest.mark.parametrize(
    ("make", "axis"),
    [
        (square_layer, 1),
        (stack_of(square_layer), 2),
        (lambda key: Head(8, 8, use_bias=False, key=key), 1),
        (lambda key: equinox.nn.Conv2d(8, 8, 4, key=key), 1),
        (stack_of(lambda key: equinox.nn.Conv1d(8, 8, 4, key=key)), 2),
        (lambda key: equinox.nn.GRUCell(8, 8, key=key), 1),
        (
            lambda key: {"weight": jax.random.normal(key, (4, 8)), "bias": jnp.ones(4)},
            1,
        ),
        (
            lambda key: {"weight": jax.random.normal(key, (8, 4)), "bias": jnp.ones(4)},
            0,
        ),
    ],
)
def test_a_pattern_finds_the_inputs_of_layers_that_put_the_outputs_first(make, axis):
    with jax.numpy_dtype_promotion("standard"):
        layer = make(jax.random.key(0))
    optimizer = eg.sparsify(SGD, "2:4", steps=1)
    updates, _ = quick_jit(optimizer.update)(layer, optimizer.init(layer), layer)
    kernel = max(jax.tree.leaves(optax.apply_updates(layer, updates)), key=np.size)
    runs = np.moveaxis(np.asarray(kernel), axis, -1).reshape(-1, 4)
    assert np.all(np.count_nonzero(runs, axis=1) == 2)


@pytest.mark.parametrize("holder", [Own, dict])
def test_a_pattern_is_refused_while_the_input_axis_is_in_doubt(holder):
    layer = holder(weight=jnp.ones((8, 8)))
    with pytest.raises(ValueError, match=r"does not show which axis.*`axis=1`"):
        eg.sparsify(SGD, "2:4", steps=1).init(layer)
    assert eg.sparsify(SGD, "2:4", steps=1, axis=1).init(layer).count == 0


def test_equinox_tells_a_kernel_by_its_class():
    def layers(key):
        nn = equinox.nn
        return [nn.Embedding(8, 8, key=key), nn.LayerNorm(8), nn.Linear(8, 8, key=key)]

    shapes = jax.eval_shape(jax.vmap(layers), jax.random.split(jax.random.key(0), 2))
    found = {name: x for name, x in zeros(pruned(normal(shapes), 0.5)).items() if x}
    assert found == {"2/weight": 0.5}


@pytest.mark.parametrize("stacked", [True, False])
@pytest.mark.parametrize("scale", [1e-6, 1e4])
def test_rescaling_a_layer_changes_no_zero(stacked, scale):
    rng = np.random.default_rng(1)
    layers = np.float32(rng.normal(size=(3, 20, 30)))
    results = []
    for x in (layers, layers * np.float32([1, scale, 1])[:, None, None]):
        params = {"kernel": x, "bias": x[:, 0]} if stacked else list(x)
        end = pruned(params, 0.9)
        results.append(np.array(end["kernel"] if stacked else end) == 0)
    np.testing.assert_array_equal(*results)
    assert results[0].sum() == 1620


@pytest.mark.parametrize("groups", [None, -1])
def test_a_layer_of_even_sizes_keeps_its_floor_beside_one_with_a_long_tail(groups):
    rng = np.random.default_rng(1)
    even = rng.uniform(0.9, 1, (10, 400))
    uneven = rng.lognormal(size=(10, 400)) * rng.lognormal(size=400)
    end = pruned([np.float32(even), np.float32(uneven)], 0.96, groups=groups)
    np.testing.assert_allclose(list(zeros(end).values()), [0.99, 0.93], atol=0.003)
    assert np.mean(np.array(end) == 0) == 0.96


def test_each_part_has_its_own_sparsity_and_axis():
    rng = np.random.default_rng(1)
    shapes = {"embedding": (8, 8), "head": (8, 8), "old": (8, 8), "free": (8, 8)}
    params = {name: np.float32(rng.normal(size=s)) for name, s in shapes.items()}
    params["old"][0] = 0
    params["encoder"] = {"kernel": params["head"], "bias": params["head"][0]}
    sparsity = {
        "encoder": 0.75,
        "head": "1:4",
        "old": "keep",
        "free": None,
        "embedding": 0.5,
    }
    end = pruned(params, sparsity, axis=dict.fromkeys(params) | {"head": 1})
    assert list(zeros(end).values()) == [0.5, 0, 0.75, 0, 0.75, 0.125]
    np.testing.assert_array_equal(np.count_nonzero(end["head"].reshape(-1, 4), 1), 1)


@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
def test_keep_is_the_inner_optimiser_on_the_other_weights(dtype):
    rng = np.random.default_rng(1)
    kept = rng.random((6, 5)) < 0.3
    start = jnp.asarray(kept * rng.normal(size=kept.shape), dtype)
    grads = jnp.asarray(rng.normal(size=(40, 6, 5)), dtype)
    inner = optax.chain(optax.clip_by_global_norm(1.0), SGD)
    ours, _ = follow(eg.sparsify(inner, "keep", steps=9), start, grads, jit=quick_jit)
    np.testing.assert_array_equal(ours != 0, np.broadcast_to(kept, ours.shape))

    def step(carry, grads):
        updates, state = inner.update(grads, carry[1])
        params = optax.apply_updates(carry[0], updates)
        return (params, state), params

    _, plain = jax.lax.scan(step, (start, inner.init(start)), grads * kept)
    np.testing.assert_allclose(
        np.float32(ours), np.float32(plain), atol=30 * float(jnp.finfo(dtype).eps)
    )


@pytest.mark.parametrize("target", [(0.5, -1), (0.8, None), ("2:4", None)])
def test_for_any_steps_the_zeros_stay_through_the_last_quarter(target):
    rng = np.random.default_rng(1)
    start = np.float32(rng.normal(size=(8, 10)))
    grads = np.float32(rng.normal(size=(1200, 8, 10)))

    @quick_jit
    def run(steps):
        optimizer = eg.sparsify(SGD, target[0], steps=steps, groups=target[1])

        def step(carry, grads):
            updates, state = optimizer.update(grads, carry[1], carry[0])
            return (carry[0] + updates, state), carry[0] + updates == 0

        return jax.lax.scan(step, (start, optimizer.init(start)), grads)[1]

    for steps in (*range(2, 30), 255, 256, 257, 1000, 1024):
        last = np.asarray(run(jnp.int32(steps)))[int(0.75 * steps) - 1 :]
        assert (last == last[0]).all()
        assert last[0].mean() == (0.8 if target[0] == 0.8 else 0.5)


def test_a_sparsity_that_is_raised_later_is_met():
    rng = np.random.default_rng(1)
    start, grads = np.float32(rng.normal(size=(8, 10))), np.zeros((70, 8, 10), "f4")
    make = optax.inject_hyperparams(eg.sparsify)
    optimizer = make(SGD, lambda count: jnp.where(count < 20, 0.5, 0.9), steps=4)
    run, _ = follow(optimizer, start, grads, jit=quick_jit)
    assert [np.mean(run[k] == 0) for k in (19, -1)] == [0.5, 0.9]


@pytest.mark.parametrize(("n", "m", "axis"), [(2, 4, 0), (3, 8, 1)])
def test_the_tpus_way_to_rank_a_run_is_the_cpus(n, m, axis):
    rng = np.random.default_rng(1)
    z = np.float32(rng.normal(size=(8, 16)).round(1))
    pattern = Pattern(f"{n}:{m}", [], [])
    for progress in jnp.float32([0.6, 1]):
        runs, shifts = (
            f(z, progress, axis) for f in (pattern.by_runs, pattern.by_shifts)
        )
        np.testing.assert_array_equal(runs, shifts)


class Normed(nn.Module):
    @nn.compact
    def __call__(self, x, train):
        x = x.reshape(-1, 8, 8, 1)
        for width in (16, 32):
            x = nn.Conv(width, (3, 3), 2, use_bias=False)(x)
            x = nn.relu(nn.BatchNorm(not train, momentum=0.9)(x))
        return nn.Dense(10)(x.reshape(len(x), -1))


class Wide(nn.Module):
    @nn.compact
    def __call__(self, x, _):
        return nn.Dense(10)(nn.relu(nn.Dense(64)(nn.relu(nn.Dense(1024)(x)))))


def train(model, optimizer, steps, variables=None):
    """Returns the variables, and the accuracy after each of the last ten steps."""
    variables = variables or jax.jit(model.init, static_argnums=2)(
        jax.random.key(1), PIXELS[:1], False
    )

    def loss(params, rest, rows):
        logits, rest = model.apply(
            rest | {"params": params},
            jnp.asarray(PIXELS)[rows],
            True,
            mutable=["batch_stats"],
        )
        return optax.softmax_cross_entropy_with_integer_labels(
            logits, jnp.asarray(DIGITS)[rows]
        ).mean(), rest

    @jax.jit
    def step(variables, state, rows):
        params = variables["params"]
        grads, rest = jax.grad(loss, has_aux=True)(params, variables, rows)
        updates, state = optimizer.update(grads, state, params)
        return rest | {"params": optax.apply_updates(params, updates)}, state

    state, accuracies = optimizer.init(variables["params"]), []
    for done, rows in enumerate(
        np.random.default_rng(0).integers(1400, size=(steps, 32))
    ):
        variables, state = jax.block_until_ready(step(variables, state, rows))
        if done >= steps - 10:
            logits = model.apply(variables, PIXELS[1400:], False)
            accuracies.append(np.mean(logits.argmax(1) == DIGITS[1400:]))
    return variables, np.array(accuracies)


@exhaustive
def test_half_the_channels_before_a_batch_norm():
    def convolutions(params):
        return jax.tree.map(lambda x: x.ndim == 4, params)

    optimizer = eg.sparsify(
        optax.adamw(1e-3), 0.5, steps=1024, groups=-1, mask=convolutions
    )
    assert train(Normed(), optimizer, 1024)[1].min() > 0.965


@exhaustive
def test_fine_tuning_layers_of_unequal_scale():
    dense, _ = train(Wide(), optax.adamw(1e-3), 600)
    optimizer = eg.sparsify(optax.adamw(1e-4), 0.9, steps=600)
    assert train(Wide(), optimizer, 600, dense)[1].min() > 0.95


@exhaustive
def test_lamb_has_no_cliff():
    optimizer = eg.sparsify(optax.lamb(1e-2), 0.9, steps=600)
    assert train(Wide(), optimizer, 600)[1].min() > 0.92
