import functools

import chex
import equinox
import flax
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import linen, nnx
from flax.training.train_state import TrainState

import expgrad_jax as eg
from tests.support import assert_close, bowl, extra, fit, follow, loop, quick_jit

SHAPES = {"conv": (3, 3, 8, 5), "dense": (40, 16), "bias": (16,)}


def draw_params_and_inputs():
    rng = np.random.default_rng(0)
    params = {name: np.float32(rng.normal(size=s)) for name, s in SHAPES.items()}
    return params, np.float32(rng.normal(size=(64, 8)))


PARAMS, INPUTS = draw_params_and_inputs()
INNER = optax.rmsprop(1e-2)  # Optax's Adam breaks strict dtype promotion.


def noise(steps, scale=1.0, dtype="f4"):
    rng = np.random.default_rng(1)
    return {
        n: (scale * rng.normal(size=(steps, *s))).astype(dtype)
        for n, s in SHAPES.items()
    }


def zeros(run):
    return sum((run[n] == 0).reshape(len(run[n]), -1).sum(1) for n in ("conv", "dense"))


@pytest.mark.parametrize("dtype", ["float32", extra("bfloat16"), extra("float16")])
@pytest.mark.parametrize(
    ("start", "scale"), [(None, 1.0), extra(0.0, 1.0), (0.0, 0.0), extra(1.0, 0.0)]
)
def test_the_count_is_exact_and_stays_whatever_ties(dtype, start, scale):
    params = {n: x if start is None else 0 * x + start for n, x in PARAMS.items()}
    params = jax.tree.map(lambda x: x.astype(dtype), params)
    optimizer = eg.sparsify(optax.sgd(0.05), 0.937, steps=300)
    run, _ = follow(optimizer, params, noise(400, scale, dtype), jit=quick_jit)
    np.testing.assert_array_equal(zeros(run)[74:], 937)
    assert start == 0 or np.all(np.diff(zeros(run)) >= 0)


def test_the_largest_sums_of_updates_are_kept_and_a_weight_comes_back():
    grads = noise(130)
    run, _ = follow(eg.sparsify(optax.sgd(0.3), 0.8, steps=260), PARAMS, grads)
    sums = {n: PARAMS[n] - 0.3 * np.float64(grads[n]).sum(0) for n in SHAPES}
    scores = {n: abs(z) / (abs(z).mean() * z.size**0.125) for n, z in sums.items()}
    level = np.sort(np.append(scores["conv"], scores["dense"]))[799]
    for name in ("conv", "dense"):
        np.testing.assert_array_equal(run[name][-1] != 0, scores[name] > level)
    assert np.any((run["dense"][70] == 0) & (run["dense"][-1] != 0))
    assert_close(run["bias"][-1], sums["bias"])


@pytest.mark.parametrize("traced", [False, True])
def test_whole_groups_go(traced):
    def run(groups):
        return loop(eg.sparsify(INNER, 0.5, steps=20, groups=groups), bowl, PARAMS, 60)[
            0
        ]

    groups = {"conv": -1, "dense": np.arange(40)[:, None] % 7, "bias": None}
    end = quick_jit(run)(groups) if traced else quick_jit(lambda: run(groups))()
    parts = [end["conv"][-1, ..., k] for k in range(5)]
    parts += [end["dense"][-1, k::7] for k in range(7)]
    assert sorted(np.mean(part == 0) for part in parts) == [0] * 6 + [1] * 6


@pytest.mark.parametrize(("n", "m"), [(2, 4), (1, 8)])
@pytest.mark.parametrize("scale", [0.0, 1.0])
def test_a_pattern_holds_in_every_run_of_inputs(n, m, scale):
    start = jax.tree.map(lambda x: scale * x, PARAMS)
    optimizer = eg.sparsify(INNER, f"{n}:{m}", steps=20)
    run, _ = follow(optimizer, start, noise(30, scale), jit=quick_jit)
    for x in (run["conv"][9:], run["dense"][9:]):
        assert np.all(np.count_nonzero(x.reshape(-1, m, x.shape[-1]), axis=1) == n)


@pytest.mark.parametrize("inner", [INNER, optax.lbfgs(), eg.exp_md(l1=0.1)])
def test_at_sparsity_zero_it_is_the_inner_optimiser(inner):
    def run(optimizer):
        def body(carry, _):
            value, grads = jax.value_and_grad(bowl)(carry[0])
            extra = {"value": value, "grad": grads, "value_fn": bowl}
            updates, state = optimizer.update(grads, carry[1], carry[0], **extra)
            return (optax.apply_updates(carry[0], updates), state), None

        return jax.lax.scan(body, (PARAMS, optimizer.init(PARAMS)), length=3)[0][0]

    with jax.numpy_dtype_promotion("standard"):
        both = eg.sparsify(inner, 0.0, steps=2), inner
        assert_close(*quick_jit(lambda: [run(optimizer) for optimizer in both])(), 1e-6)


@pytest.mark.parametrize("sparsity", [0.9, "2:4"])
def test_a_trained_start_is_pruned_without_a_jump(sparsity):
    optimizer = eg.sparsify(INNER, sparsity, steps=1000)
    run = follow(optimizer, PARAMS, noise(600, 0.0), jit=quick_jit)[0]["dense"]
    moves = np.linalg.norm(
        np.diff(run, axis=0, prepend=PARAMS["dense"][None]), axis=(1, 2)
    )
    assert moves[0] < 0.01 * np.linalg.norm(PARAMS["dense"])
    assert moves.max() < 0.2 * np.linalg.norm(PARAMS["dense"])


def test_injected_options_equal_plain_ones():
    injected = optax.inject_hyperparams(eg.sparsify)(INNER, 0.5, steps=6, groups=0)
    plain = eg.sparsify(INNER, 0.5, steps=6, groups=0)
    assert_close(*(fit(o, bowl, PARAMS, 5, quick_jit) for o in (injected, plain)))


def error(predictions):
    return jnp.mean((predictions - INPUTS[:, :4]) ** 2)


@pytest.mark.skipif(flax.__version__ < "0.12", reason="NNX refuses masked states.")
def test_flax_and_equinox_models_find_the_weights_that_matter():
    make = functools.partial(eg.sparsify, optax.sgd(0.2, 0.5), steps=150)
    model = nnx.Linear(8, 4, rngs=nnx.Rngs(0))
    optimizer = nnx.Optimizer(model, make(7 / 8), wrt=nnx.Param)
    train = nnx.jit(lambda m, o: o.update(m, nnx.grad(lambda m: error(m(INPUTS)))(m)))

    dense = linen.Dense(4)
    state = TrainState.create(
        apply_fn=dense.apply,
        params=dense.init(jax.random.key(0), INPUTS),
        tx=make("1:8", mask=lambda p: jax.tree.map(lambda x: x.ndim == 2, p)),
    )
    gradient = jax.grad(lambda p: error(dense.apply(p, INPUTS)))
    advance = quick_jit(lambda s: s.apply_gradients(grads=gradient(s.params)))
    for _ in range(150):
        train(model, optimizer)
        state = advance(state)

    linear = equinox.nn.Linear(8, 4, key=jax.random.key(0))
    optimizer = make("1:8", axis=1, mask=jax.tree.map(lambda x: x.ndim == 2, linear))
    run, _ = fit(
        optimizer, lambda m: error(jax.vmap(m)(INPUTS)), linear, 150, quick_jit
    )
    kernels = model.kernel[...], state.params["params"]["kernel"], run.weight[-1].T
    chex.assert_trees_all_equal(*(np.array(k != 0) for k in kernels), np.eye(8, 4) > 0)


def test_the_state_has_one_more_array_for_each_selected_leaf():
    state = eg.sparsify(optax.sgd(0.1), 0.5, steps=9).init(PARAMS)
    assert [x.size for x in jax.tree.leaves(state) if x.ndim] == [360, 640]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sparsity": 1.0}, r"`sparsity` must be one number in \[0, 1\)"),
        ({"sparsity": -0.1}, "`sparsity` must be"),
        ({"sparsity": np.nan}, "`sparsity` must be"),
        ({"sparsity": "4:2"}, "`sparsity` must be.*keeps 2 of every 4"),
        ({"sparsity": "2:5"}, r"does not divide axis -2 of params\['conv'\].*`mask`"),
        ({"sparsity": "2:4", "groups": 0}, "`groups` does not combine"),
        ({"sparsity": {"conv": 0.5}}, r"`sparsity` has no value for params\['bias'\]"),
        ({"sparsity": dict.fromkeys(SHAPES, "kept")}, '`sparsity` must be.*"keep"'),
        ({"sparsity": [0.5, 0.5]}, "`sparsity` has no value"),
        ({"mask": False}, "`mask` selects nothing"),
        ({"mask": {"conv": True}}, "`mask` has no value"),
        ({"mask": PARAMS}, "`mask` must hold one plain boolean"),
        ({"steps": 0}, "`steps` must be"),
        ({"inner": optax.adam}, "`inner` must be an optimiser"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        eg.sparsify(**{"inner": INNER, "sparsity": 0.5, "steps": 9} | options).init(
            PARAMS
        )
