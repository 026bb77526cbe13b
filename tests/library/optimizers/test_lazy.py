"""`lazy_ada_exp` gives the weights of `ada_exp`, and touches only a batch's rows."""

import pickle
import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import serialization
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import expgrad_jax as eg
from tests.support import assert_close, extra, quick_jit, step

ROWS = 64
START = {
    "table": np.zeros(ROWS, "f4"),
    "factors": np.float32(np.random.default_rng(0).normal(size=(ROWS, 3)) / 9),
    "bias": np.float32(0.2),
}


def draw(steps, batch):
    """Ids with many repeats and some padding, and labels."""
    rng = np.random.default_rng(1)
    ids = np.int32(rng.zipf(1.3, (steps, batch, 5)) % (ROWS - 3) - 2).clip(-1)
    return ids, np.float32(rng.random((steps, batch)) < 0.3)


def loss(rows, labels):
    pairs = (rows["factors"].sum(1) ** 2).sum(-1)
    logits = rows["table"].sum(-1) + pairs + rows["bias"]
    return optax.sigmoid_binary_cross_entropy(logits, labels).mean()


def lazy_step(learner, state, ids, labels):
    ids = {"table": ids, "factors": ids, "bias": None}
    value, grads = jax.value_and_grad(loss)(learner.read(state, ids), labels)
    return learner.update(grads, state, ids, value=value)


@pytest.mark.parametrize("batch", [40, extra(2)])
@pytest.mark.parametrize(
    "options",
    [
        {"l1": {"table": 2e-3, "factors": 1e-3, "bias": 0.0}, "l2": 1e-2},
        extra({}),
        extra(
            {
                "lower": -0.05,
                "upper": {
                    "table": np.linspace(0, 1, ROWS),
                    "factors": 0.113,
                    "bias": None,
                },
            }
        ),
        {"l1": 2e-3, "groups": {"table": None, "factors": 0, "bias": None}},
        extra(
            {
                "learning_rate": lambda count: jnp.where(count < 12, 1.0, 0.25),
                "l1": {
                    "table": np.linspace(0, 0.01, ROWS),
                    "factors": 0.0,
                    "bias": 0.0,
                },
                "l2": lambda count: jnp.where(count < 9, 0.0, 0.1),
            }
        ),
    ],
)
@pytest.mark.parametrize(("dtype", "tolerance"), [("f4", 1e-4), extra("f8", 1e-10)])
def test_lazy_and_dense_agree(options, batch, dtype, tolerance):
    learner, optimizer = eg.lazy_ada_exp(**options), eg.ada_exp(**options)

    def both(carry, given):
        ids, labels = given

        def of_tables(params):
            tables = {
                name: params[name]
                .at[ids.astype("uint32")]
                .get(mode="fill", fill_value=0)
                for name in ("table", "factors")
            }
            return loss(params | tables, labels)

        dense = step(optimizer, of_tables, *carry[1])
        return (lazy_step(learner, carry[0], ids, labels), dense), None

    @quick_jit
    def run(start, *stream):
        carry = learner.init(start), (start, optimizer.init(start))
        state, (params, _) = jax.lax.scan(both, carry, stream)[0]
        return learner.read(state), params

    start = jax.tree.map(lambda leaf: leaf.astype(dtype), START)
    if "lower" in options:
        start["factors"] = start["factors"].clip(-0.05, 0.113)
    with jax.enable_x64(dtype == "f8"), jax.numpy_dtype_promotion("standard"):
        ids, labels = draw(30, batch)
        lazy, dense = jax.device_get(run(start, ids, labels.astype(dtype)))
    assert np.abs(lazy["table"]).max() > 0.01
    assert_close(lazy, dense, tolerance)
    for name in START:
        np.testing.assert_array_equal(lazy[name] == 0, dense[name] == 0)
    if "groups" in options:
        assert set((lazy["factors"] == 0).sum(1)) == {0, 3}


@pytest.mark.parametrize("kind", [np.int64, np.int32])
def test_padding_reads_zero_and_a_stray_id_nan_and_neither_learns(kind):
    learner = eg.lazy_ada_exp()
    state = learner.init(jnp.arange(4.0))
    ids = np.array([1, -1, 4, -2, np.iinfo(kind).max], kind)
    np.testing.assert_array_equal(learner.read(state, ids), [1, 0, *[np.nan] * 3])
    update = quick_jit(learner.update)
    after = learner.update(jnp.array([1, 5, np.nan, 7, 9]), state, ids)
    chex.assert_trees_all_close(after, update(jnp.ones(1), state, ids[:1]))
    assert (np.asarray(learner.read(after)) == range(4)).tolist() == [1, 0, 1, 1]


@pytest.mark.parametrize("fault", [extra("stray id"), extra(np.inf), np.nan])
@pytest.mark.parametrize("earlier_steps", [2, extra(0)])
def test_a_step_that_is_not_finite_changes_nothing_and_is_counted(fault, earlier_steps):
    learner, (ids, labels) = eg.lazy_ada_exp(l1=1e-3), draw(3, 8)
    advance, state = (
        quick_jit(lambda *given: lazy_step(learner, *given)),
        learner.init(START),
    )
    for k in range(earlier_steps):
        state = advance(state, ids[k], labels[k])
    if fault == "stray id":
        ids[2, 0, 0] = ROWS
    else:
        labels[2, 0] = fault
    after = advance(state, ids[2], labels[2])
    assert (state.skipped, after.skipped) == (0, 1)
    chex.assert_trees_all_equal(after._replace(skipped=state.skipped), state)


def test_a_list_of_weights_means_what_an_array_does():
    def weights(l1):
        learner, ids = eg.lazy_ada_exp(l1=l1), jnp.array([2, 0])
        state = learner.update(jnp.array([0.5, 0.5]), learner.init(jnp.zeros(3)), ids)
        return learner.read(state, ids)

    listed = quick_jit(lambda: weights([0.6, 0.0, 0.2]))()
    assert_close(listed, quick_jit(lambda: weights(np.float32([0.6, 0, 0.2])))())
    assert listed[0] < 0 == listed[1]


@pytest.mark.parametrize(
    ("options", "ids", "grads", "message"),
    [
        ({}, jnp.zeros(2), None, "`ids` must hold integers"),
        (
            {},
            {"table": jnp.arange(2)},
            None,
            r"`ids` has no value for params\['bias'\]",
        ),
        ({}, jnp.arange(2), None, r"names rows of params\['bias'\].*`None`"),
        ({}, None, START | {"table": jnp.zeros(2)}, "`grads` must have the shapes"),
        (
            {"groups": {"table": None, "factors": 1, "bias": None}},
            {"table": None, "factors": jnp.arange(2), "bias": None},
            None,
            "`groups` must be 0 or `None`",
        ),
    ],
)
def test_a_mistake_names_its_argument(options, ids, grads, message):
    if getattr(ids, "dtype", None) == "float32":
        ids = {"table": ids, "factors": None, "bias": None}
    learner = eg.lazy_ada_exp(**options)
    with pytest.raises((TypeError, ValueError), match=message):
        jax.eval_shape(
            lambda s: learner.update(grads or learner.read(s, ids), s, ids),
            jax.eval_shape(learner.init, START),
        )


def test_a_donated_step_copies_no_table_and_its_state_can_be_stored():
    learner = eg.lazy_ada_exp(l1=1e-4)
    start = START | {
        "table": np.zeros(2**18, "f4"),
        "factors": np.ones((2**18, 3), "f4"),
    }
    (ids,), (labels,) = draw(1, 40)
    advance = jax.jit(lambda s: lazy_step(learner, s, ids, labels), donate_argnums=0)
    compiled = advance.lower(state := learner.init(start)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < start["table"].nbytes / 2
    state = compiled(state)
    stored = serialization.to_bytes(state), pickle.dumps(state)
    restored = serialization.from_bytes(learner.init(start), stored[0])
    chex.assert_trees_all_equal(
        *map(compiled, (state, restored, pickle.loads(stored[1])))
    )


@pytest.mark.parametrize("kind", [AxisType.Auto, extra(AxisType.Explicit)])
@pytest.mark.parametrize("split_batch", [False, extra(True)])
def test_rows_on_eight_devices_give_one_devices_result_and_are_not_gathered(
    kind, split_batch
):
    if kind == AxisType.Explicit and jax.__version_info__ < (0, 7):
        pytest.skip("Lookups need sharding rules that this version of JAX lacks.")
    learner, length = eg.lazy_ada_exp(l1=1e-3), 8 * 1001
    start = jax.tree.map(
        lambda x: np.resize(x, (length, *x.shape[1:])) if x.ndim else x, START
    )
    ids, labels = draw(4, 32)
    ids = np.where(ids < 0, ids, ids * 127)

    def run(params, place):
        state = learner.init(params)
        advance = quick_jit(lambda *given: lazy_step(learner, *given))
        for given in zip(ids, labels, strict=True):
            state = advance(state, *place(given))
        return state, advance.lower(state, *place(given)).compile().as_text()

    mesh = jax.make_mesh((8,), ("rows",), axis_types=(kind,))
    by_row, whole = (NamedSharding(mesh, PartitionSpec(*a)) for a in (["rows"], []))
    with jax.set_mesh(mesh):
        placed = jax.device_put(
            start, {"table": by_row, "factors": by_row, "bias": whole}
        )
        state, program = run(
            placed, lambda x: jax.device_put(x, by_row if split_batch else whole)
        )
        weights = quick_jit(learner.read)(state)
    assert_close(weights, quick_jit(learner.read)(run(start, lambda x: x)[0]))
    for name in ("table", "factors"):
        assert len(state.tables[name].addressable_shards[0].data) == length // 8
    assert not re.search(rf"\[{length}\b", program)
