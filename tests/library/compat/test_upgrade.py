"""Checkpoints that earlier releases really wrote go on to the same iterates."""

import functools
import pickle
import shutil

import chex
import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import expgrad_jax as eg
from tests import stored_results, stored_streams
from tests.stored_states import CHANGED, RUNS, SINCE_V5, START, UNCHANGED, advance
from tests.support import DATA, assert_close, choose, exhaustive, quick_jit


@pytest.fixture(autouse=True)
def standard_promotion(strict_promotion):
    with jax.numpy_dtype_promotion("standard"):
        yield


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")
    for version in ("v1", "v2", "v3", "v5"):
        shutil.unpack_archive(DATA / f"states-{version}.zip", folder / version)
    return folder


def load(path):
    return pickle.loads(path.with_suffix(".pickle").read_bytes())


def restored(path):
    """Yields the state, by each of the three ways."""
    yield load(path)["state"]
    yield flax.serialization.msgpack_restore(path.with_suffix(".msgpack").read_bytes())
    with ocp.StandardCheckpointer() as checkpointer:
        yield checkpointer.restore(path)


@pytest.mark.parametrize(
    ("version", "name"),
    [*(("v2", name) for name in RUNS), *(("v1", name) for name in CHANGED | UNCHANGED)],
)
def test_a_checkpoint_goes_on_as_it_would_have(stored, version, name):
    path, optimizer = stored / version / name, RUNS[name]()
    run, fresh = load(path), optimizer.init(START)
    states = [eg.upgrade_state(saved, fresh) for saved in restored(path)]
    states += [eg.upgrade_state(states[0], fresh)]
    go_on = quick_jit(functools.partial(advance, optimizer, run["params"]))
    for state in states:
        assert jax.tree.structure(state) == jax.tree.structure(fresh)
        assert {int(c) for _, c in optax.tree.get_all_with_path(state, "count")} == {5}
        assert_close(go_on(state)[0], run["later"], 1e-5)


@pytest.mark.parametrize("name", RUNS | SINCE_V5)
def test_a_checkpoint_of_format_5_goes_on(stored, name):
    path, optimizer = stored / "v5" / name, (RUNS | SINCE_V5)[name]()
    run, fresh = load(path), optimizer.init(START)
    state, *others = (eg.upgrade_state(saved, fresh) for saved in restored(path))
    chex.assert_trees_all_equal(state, *others, eg.upgrade_state(state, fresh))
    end, _ = quick_jit(functools.partial(advance, optimizer))(run["params"], state)
    # The step size of the prox has changed since, but not the point that it heads for.
    assert_close(end, run["later"], 0.02 if "proximal" in name else 1e-5)


def test_a_window_keeps_the_sums_of_each_leaf(stored):
    old = load(stored / "v5" / "proximal-l1")["state"]
    new = eg.upgrade_state(old, SINCE_V5["proximal-l1"]().init(START))
    np.testing.assert_array_equal(np.transpose(new.window.sizes), old.window.sizes)


def test_a_matrix_that_pruning_used_to_skip_is_pruned_from_then_on():
    start = {"a": np.float32([[1, 2], [3, 4]]), "b": np.float32([[4, 3], [2, 1]])}
    new, old = (
        eg.sparsify(optax.sgd(0.1), 0.5, steps=8, mask=mask)
        for mask in (None, {"a": True, "b": False})
    )
    params, state = start, eg.upgrade_state(old.init(start), new.init(start))
    for _ in range(2):
        updates, state = new.update(optax.tree.zeros_like(start), state, params)
        params = optax.apply_updates(params, updates)
    assert_close(params, {name: x * (x > 2) for name, x in start.items()})


@pytest.mark.parametrize("name", choose(stored_streams.RUNS, "lazy-net"))
def test_a_streaming_learner_keeps_its_weights_and_goes_on_learning(stored, name):
    path, (init, update) = stored / "v3" / name, stored_streams.learner_of(name)
    run, fresh = load(path), init(stored_streams.START)
    state, *others = (eg.upgrade_state(saved, fresh) for saved in restored(path))
    chex.assert_trees_all_equal(state, *others, eg.upgrade_state(state, fresh))
    chex.assert_trees_all_equal_shapes_and_dtypes(state, fresh)

    weights = quick_jit(functools.partial(weights_in, name))(state)
    assert_close(weights, run["params"], 1e-5)
    chex.assert_trees_all_equal(
        *jax.tree.map(lambda x: x == 0, (weights, run["params"]))
    )
    assert (run["params"]["table"] == 0).sum() >= (3 if "plain" in name else 10)
    losses = stored_streams.advance(update, run["params"], state, 1)[1]
    for first in (20, None):
        assert losses[:first].mean() < 1.02 * run["later losses"][:first].mean()
    with pytest.raises(ValueError, match="upgrade_state"):
        update(run["params"], run["params"], run["state"], 1.0)


def weights_in(name, state):
    kind, options = name.split("-")
    options = stored_streams.OPTIONS[options]
    if kind == "lazy":
        return eg.lazy_ada_exp(**options).read(state)
    zeros = jax.tree.map(jnp.zeros_like, stored_streams.START)
    idle = eg.ada_exp(**options | {"learning_rate": 0.0})
    return idle.update(zeros, state[1], zeros)[0]


@exhaustive
def test_the_streaming_learners_of_a_vmap_are_upgraded_one_by_one(stored):
    run = load(stored / "v3" / "lazy-groups")
    fresh = stored_streams.learner_of("lazy-groups")[0](stored_streams.START)
    twice = jax.tree.map(lambda x: np.stack([x, x]), (run["state"], fresh))
    state = jax.tree.map(lambda x: x[1], eg.upgrade_state(*twice))
    assert_close(weights_in("lazy-groups", state), run["params"], 1e-5)


def test_a_schedule_of_the_first_release_goes_on_at_its_present_rate(stored):
    run, optimizer = load(stored / "v1" / "schedule"), RUNS["schedule"]()
    state = eg.upgrade_state(run["state"], optimizer.init(START))
    plain = eg.exp_ftrl(float(optax.cosine_decay_schedule(1.0, 20)(5)), l1=0.05)
    ours = quick_jit(optimizer.update)(START, state, run["params"])[0]
    state = eg.upgrade_state(run["state"], plain.init(START))
    assert_close(ours, quick_jit(plain.update)(START, state, run["params"])[0])


@pytest.mark.parametrize(
    ("version", "name"),
    [
        *(("v2", name) for name in ("schedule", "partition", "follow", "exp_fista")),
        *(("v5", name) for name in ("exp_md", "ada_exp", "proximal-l1")),
    ],
)
def test_without_the_upgrade_the_error_names_it(stored, version, name):
    run, optimizer = load(stored / version / name), (RUNS | SINCE_V5)[name]()
    for update in (optimizer.update, quick_jit(optimizer.update)):
        with pytest.raises(ValueError, match="upgrade_state"):
            update(START, run["state"], START)


@pytest.mark.parametrize(
    ("optimizer", "params", "cause"),
    [
        (eg.exp_md(), START, "also holds state/prox/means/gradient/b"),
        (eg.exp_ftrl(accelerate=True), START, "lacks state/average/average/b"),
        (eg.exp_ftrl(), START | {"b": np.zeros(3, "f4")}, r"should be float32\[3\]"),
        (optax.adam(0.1), START, "lacks state/0/mu/b"),
    ],
)
def test_another_optimisers_state_is_refused(stored, optimizer, params, cause):
    with pytest.raises(ValueError, match=cause):
        eg.upgrade_state(
            load(stored / "v2" / "schedule")["state"], optimizer.init(params)
        )


def test_an_upgraded_state_is_sharded_like_a_fresh_one(stored):
    mesh = jax.make_mesh((2,), ("x",), axis_types=(AxisType.Auto,))
    params = jax.device_put(START, NamedSharding(mesh, PartitionSpec("x")))
    fresh = RUNS["schedule"]().init(params)
    state = eg.upgrade_state(load(stored / "v2" / "schedule")["state"], fresh)
    assert state.prox.dual["w"].sharding.is_equivalent_to(params["w"].sharding, 2)


@pytest.mark.parametrize("name", ["injected-schedules", "schedule", "partition"])
def test_setting_the_true_count_or_averaging_equal_states_changes_nothing(name):
    optimizer = RUNS[name]()
    go_on = quick_jit(functools.partial(advance, optimizer))
    params, state = go_on(START, optimizer.init(START))
    mean = jax.tree.map(lambda x: jnp.stack([x] * 4).mean(0).astype(x.dtype), state)
    for same in (optax.tree.set(state, count=jnp.int32(5)), mean):
        assert_close(go_on(params, same)[0], go_on(params, state)[0], 1e-6)


@pytest.mark.parametrize(
    ("version", "kind"),
    [
        ("v1", "Explanation"),
        *(("v2", k) for k in ("Explanation", "Region", "Counterfactual")),
    ],
)
def test_a_pickled_explanation_opens(version, kind):
    result = load(DATA / f"results-{version}")[kind]
    assert type(result) is getattr(eg.explain, kind)
    assert result.found.all()


@pytest.mark.parametrize("name", stored_results.TARGETS)
def test_a_pruning_run_goes_on_from_the_middle_of_its_ramp(name):
    params, state, packed = load(DATA / "results-v2")[name]
    optimizer = stored_results.optimizer(name)
    fresh = optimizer.init(params)
    upgraded = eg.upgrade_state(flax.serialization.msgpack_restore(packed), fresh)
    go_on = quick_jit(lambda s: stored_results.train(optimizer, params, s, 150)[0])
    for end in map(go_on, (eg.upgrade_state(state, fresh), upgraded)):
        assert np.mean(end["kernel"] == 0) == 0.5
        best = {key: 2 * x * (end[key] != 0) for key, x in stored_results.START.items()}
        assert_close(end, best, 0.05)
