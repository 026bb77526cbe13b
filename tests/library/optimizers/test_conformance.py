"""What any Optax optimiser must do, checked for each of ours."""

import functools

import chex
import equinox
import flax
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint
import pytest
from flax import linen, nnx
from flax.training.train_state import TrainState

import expgrad_jax as eg
from tests.support import (
    ANY_LASSO,
    EVERY_KIND,
    LINE_SEARCHES,
    NAMED,
    OPTIMIZERS,
    assert_close,
    bowl,
    each,
    fit,
    loop,
    offered,
    quick_jit,
    step,
)

# A plain run checks the paper's optimiser and the two that are built differently.
PLAIN = ["exp_md", "ada_exp", "proximal"]
PARAMS = {
    "w": np.float32([[0.3, -0.2], [0.1, 0.4], [0, 0.2]]),
    "b": np.float32([0.1, 0]),
}
INPUTS = np.float32(np.random.default_rng(0).normal(size=(16, 3)))


def typical(make):
    return make(**offered(make, l1=0.05, radius=3.0))


@functools.cache
def plain_run(make):
    return fit(typical(make), bowl, PARAMS, 6, quick_jit)


def test_the_table_holds_every_public_optimiser():
    annotations = {
        n: getattr(getattr(eg, n), "__annotations__", {}) for n in eg.__all__
    }
    wanted = optax.GradientTransformationExtraArgs
    assert {n for n, a in annotations.items() if a.get("return") is wanted} == (
        {*NAMED, "proximal", "sparsify"}
    )


@each(EVERY_KIND, plain=PLAIN)
def test_inject_hyperparams_equals_the_plain_optimiser(make):
    before = offered(make, l1=0.05, l2=0.0, radius=3.0)
    after = offered(make, l1=0.2, l2=0.3, radius=0.8)
    injected = optax.inject_hyperparams(make)(**before)
    injected_step = quick_jit(functools.partial(step, injected, bowl))
    ours, plain = (PARAMS, injected.init(PARAMS)), (PARAMS, make(**before).init(PARAMS))
    for options in (before, after):
        ours[1].hyperparams.update({k: jnp.float32(v) for k, v in options.items()})
        plain_step = quick_jit(functools.partial(step, make(**options), bowl))
        for _ in range(2):
            ours, plain = injected_step(*ours), plain_step(*plain)
    assert_close(ours[0], plain[0])
    assert_close(eg.sparse_params(*ours[::-1]), eg.sparse_params(*plain[::-1]))


WRAPPERS = {
    "bare": lambda optimizer: optimizer,
    "MultiSteps": lambda optimizer: optax.MultiSteps(optimizer, 2),
    "apply_if_finite": lambda optimizer: optax.apply_if_finite(optimizer, 3),
}


@each(EVERY_KIND, plain=PLAIN)
@pytest.mark.parametrize(
    ("dtypes", "wide", "wrapper"),
    [
        (["float16"], False, "apply_if_finite"),
        (["bfloat16"], True, "MultiSteps"),
        (["float32"], True, "bare"),
        (["float64"], True, "MultiSteps"),
        (["bfloat16", "float32"], False, "MultiSteps"),
        (["float16", "bfloat16", "float32", "float64"], True, "apply_if_finite"),
    ],
)
def test_types_never_change(make, dtypes, wide, wrapper):
    options = offered(make, l1=0.05, l2=np.float64(0.1), radius=3, lower=-1)
    optimizer = WRAPPERS[wrapper](make(**options))

    def types(tree):
        return jax.tree.map(lambda x: (x.shape, x.dtype, x.weak_type), tree)

    def update(params):
        state = optimizer.init(params)
        updates, after = optimizer.update(
            params, state, params, value=1.0, value_fn=bowl
        )
        return (params, state), (updates, after)

    # Optax's wrappers mix dtypes themselves.
    promotion = "strict" if wrapper == "bare" else "standard"
    with jax.enable_x64(wide), jax.numpy_dtype_promotion(promotion):
        before, after = jax.eval_shape(update, [jnp.ones((2, 2), d) for d in dtypes])
    assert types(before) == types(after)


@each(ANY_LASSO, plain=PLAIN)
def test_a_mixed_tree_trains_under_scan(x64, make):
    dtypes = ["float16", "bfloat16", "float32", "float64"]
    start = [jnp.zeros(2, dtype) for dtype in dtypes]
    params, _ = fit(make(l1=0.1), bowl, start, 200, quick_jit)
    assert [leaf.dtype for leaf in params] == dtypes
    for leaf in params:
        assert_close(np.float32(leaf[-1]), np.array([0.9, np.cos(2) + 0.1]), 0.06)


@each(EVERY_KIND, plain=[*PLAIN, "exp_ftrl-spectral", "sparsify", "sparsify-units"])
def test_a_donating_step_is_traced_once_and_resumes_from_orbax(make, tmp_path):
    optimizer = typical(make)
    chex.clear_trace_counter()

    @functools.partial(quick_jit, donate_argnums=(0, 1))
    @chex.assert_max_traces(1)
    def donating(params, state):
        return step(optimizer, bowl, params, state)

    params = jax.device_put(jax.tree.map(jnp.array, PARAMS), jax.devices()[0])
    carry = params, jax.device_put(optimizer.init(params), jax.devices()[0])
    for _ in range(3):
        carry = donating(*carry)
    assert all(leaf.size for leaf in jax.tree.leaves(carry))
    with orbax.checkpoint.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "3", carry)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(
            tmp_path / "3", jax.tree.map(jnp.zeros_like, carry)
        )
    for _ in range(3):
        carry, restored = donating(*carry), donating(*restored)
    chex.assert_trees_all_equal(carry, restored)


@each(ANY_LASSO, plain=PLAIN)
def test_odd_leaves_and_a_single_entry(make):
    start = {
        "none": None,
        "scalar": 0.0,
        "empty": jnp.zeros(0),
        "flat": jnp.zeros((0, 3)),
    }
    optimizer = make(**offered(make, l1=0.1, radius=5.0))
    params, _ = fit(optimizer, bowl, jax.tree.map(jnp.float32, start), 300, quick_jit)
    assert params["none"] is None
    assert params["flat"].shape == (300, 0, 3)
    assert abs(params["scalar"][-1] - 0.9) < 0.05


@each(EVERY_KIND, plain=PLAIN)
def test_wrappers_and_an_empty_group_leave_the_run_and_its_iterate_alone(make):
    groups = optax.partition(
        {"all": typical(make), "none": typical(make)}, lambda _: "all"
    )
    wrapped = optax.chain(optax.clip(1e3), optax.apply_if_finite(groups, 1))
    optimizer = optax.MultiSteps(wrapped, 2)
    with jax.numpy_dtype_promotion("standard"):
        run = fit(optimizer, bowl, PARAMS, 12, quick_jit)
    assert_close(jax.tree.map(lambda leaf: leaf[1::2], run), plain_run(make))


@each(taking=["hint"])
def test_one_group_of_a_partition_with_options_for_the_whole_model(make):
    optimizer = optax.partition(
        {"w": make(l1={"w": 0.3, "b": 9.0}, hint="given"), "b": optax.sgd(0.1)},
        {"w": "w", "b": "b"},
    )
    alone = make(l1=0.3, hint="given")

    @quick_jit
    def run(params):
        both, state = step(optimizer, bowl, params, optimizer.init(params), hint=params)
        w, w_state = step(
            alone, bowl, params["w"], alone.init(params["w"]), hint=params["w"]
        )
        return eg.sparse_params(state, both), {
            "w": eg.sparse_params(w_state, w),
            "b": both["b"],
        }

    assert_close(*run(PARAMS))


@each(LINE_SEARCHES)
def test_a_line_search_in_one_group_of_a_partition_is_refused(make):
    optimizer = optax.partition(
        {"w": make(), "b": optax.sgd(0.1)}, {"w": "w", "b": "b"}
    )
    with pytest.raises(ValueError, match="Give the line search the whole tree"):
        step(
            optimizer, lambda p: (p["w"] @ p["b"]).sum(), PARAMS, optimizer.init(PARAMS)
        )


@each(EVERY_KIND)
def test_unknown_keywords_abstract_init_and_map_params(make):
    optimizer = make(**offered(make, l1={"w": 0.1, "b": 0.0}, radius=3.0))
    state = optimizer.init(PARAMS)
    chex.assert_trees_all_equal_shapes_and_dtypes(
        state, jax.eval_shape(optimizer.init, PARAMS)
    )
    after = jax.eval_shape(lambda: step(optimizer, bowl, PARAMS, state, unheard_of="x"))
    chex.assert_trees_all_equal_shapes(after, (PARAMS, state))
    others = optax.tree.map_params(optimizer, lambda _: None, state)
    # `proximal` keeps vectors with a number for each leaf, and `Units` for each unit.
    has_vectors = hasattr(state, "window") or hasattr(state, "scores")
    shapes = {leaf.shape for leaf in jax.tree.leaves(others)}
    assert shapes == ({(), (2,)} if has_vectors else {()})


@each(EVERY_KIND, plain=PLAIN)
def test_vmap_over_problems_and_options_equals_the_loop(make):
    def run(start, l1, radius):
        return loop(make(**offered(make, l1=l1, radius=radius)), bowl, start, 4)

    starts = np.float32([PARAMS["w"], -PARAMS["w"], 0 * PARAMS["w"]])
    arguments = starts, np.float32([0, 0.1, 0.4]), np.float32([9, 0.7, 2])
    one = quick_jit(run)
    apart = jax.tree.map(lambda *xs: np.stack(xs), *map(one, *arguments))
    assert_close(quick_jit(jax.vmap(run))(*arguments), apart)


def error(predictions):
    return jnp.mean((predictions - INPUTS[:, :2]) ** 2)


@each(ANY_LASSO, plain=PLAIN)
def test_flax_nnx(make):
    model = nnx.Linear(3, 2, rngs=nnx.Rngs(0))
    l1 = jax.tree.map(lambda p: 0.02 * (p.ndim > 1), nnx.state(model, nnx.Param))
    if make is eg.ada_exp and flax.__version__.startswith("0.11."):
        l1 = jax.tree.map(jnp.float32, l1)  # The manual gives this remedy.
    optimizer = nnx.Optimizer(model, make(l1=l1), wrt=nnx.Param)

    @nnx.jit
    def train(model, optimizer):
        graph = nnx.graphdef(model)
        value, grads = nnx.value_and_grad(lambda m: error(m(INPUTS)))(model)
        optimizer.update(
            model,
            grads,
            value=value,
            value_fn=lambda p: error(nnx.merge(graph, p)(INPUTS)),
        )

    for _ in range(100):
        train(model, optimizer)
    nnx.update(
        model, eg.sparse_params(optimizer.opt_state, nnx.state(model, nnx.Param))
    )
    assert error(model(INPUTS)) < 0.05


@each(ANY_LASSO, plain=PLAIN)
def test_flax_linen(make):
    model = linen.Dense(2)
    params = model.init(jax.random.key(0), INPUTS)

    def loss(params):
        return error(model.apply(params, INPUTS))

    @quick_jit
    def train(state):
        # `apply_gradients` passes no keywords on, so a line search needs them bound.
        def update(*arguments):
            return state.tx.update(*arguments, value=loss(state.params), value_fn=loss)

        bound = state.replace(tx=optax.GradientTransformation(state.tx.init, update))
        return bound.apply_gradients(grads=jax.grad(loss)(state.params)).replace(
            tx=state.tx
        )

    state = TrainState.create(apply_fn=model.apply, params=params, tx=make(l1=0.02))
    state = state.replace(step=jnp.int32(0))
    for _ in range(100):
        state = train(state)
    assert loss(state.params) < 0.05


@each(ANY_LASSO, plain=PLAIN)
def test_equinox(make):
    model = equinox.nn.Sequential(
        [
            equinox.nn.Linear(3, 2, key=jax.random.key(0)),
            equinox.nn.Lambda(jnp.positive),
        ]
    )
    params, static = equinox.partition(model, equinox.is_array)

    def loss(params):
        return error(jax.vmap(equinox.combine(params, static))(INPUTS))

    l1 = jax.tree.map(lambda leaf: 0.02 * (leaf.ndim > 1), params)
    _, sparse = fit(make(l1=l1), loss, params, 100, quick_jit)
    assert loss(jax.tree.map(lambda leaf: leaf[-1], sparse)) < 0.05


@pytest.mark.parametrize(("name", "arrays"), [("exp_md", 1), ("exp_ftrl", 2)])
def test_the_state_holds_no_more_arrays_than_it_needs(name, arrays):
    state = OPTIMIZERS[name](l1=0.1, l2=0.1, radius=1.0, lower=-1.0).init(jnp.zeros(99))
    assert sum(leaf.size > 1 for leaf in jax.tree.leaves(state)) == arrays
