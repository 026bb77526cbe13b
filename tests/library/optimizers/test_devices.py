"""Sharding over eight CPU devices, and lowering for accelerators."""

import functools
import re

import jax
import jax.export
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import expgrad_jax as eg
from tests.support import (
    ANY_LASSO,
    EVERY_KIND,
    NAMED,
    OPTIMIZERS,
    VECTOR,
    assert_close,
    each,
    offered,
    quick_jit,
    step,
)

START = {
    "w": np.float32(np.random.default_rng(0).normal(size=(8, 6)) / 99),
    "b": np.zeros(16, "float32"),
}
SPECS = {"w": PartitionSpec("x", "y"), "b": PartitionSpec(("x", "y"))}
COLLECTIVE = (
    r"= (.*?) (all-gather|all-reduce|all-to-all|collective-permute|reduce-scatter)"
)
mesh_kinds = pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])


def loss(params):
    # Uneven curvature keeps a line search away from decisions made by rounding.
    return sum(
        ((np.linspace(1, 4, x.size, dtype="f4").reshape(x.shape) * x - 0.2) ** 2).sum()
        for x in jax.tree.leaves(params)
    )


def full(make, **options):
    box = {} if options.get("spectral") else offered(make, lower=-0.5, upper=0.1)
    return make(**offered(make, l1=0.05, l2=0.1, radius=2.0) | box | options)


def three_steps(optimizer, params):
    carry = params, optimizer.init(params)
    compiled = (
        quick_jit(functools.partial(step, optimizer, loss)).lower(*carry).compile()
    )
    placed = jax.tree.map(lambda leaf: leaf.sharding, carry)
    for _ in range(3):
        carry = compiled(*carry)
    return carry, placed, compiled.as_text()


def skip_old_explicit_meshes(kind):
    if kind == AxisType.Explicit and jax.__version_info__ < (0, 7):
        pytest.skip("Groups need sharding rules that this version of JAX lacks.")


def sharded_run(optimizer, kind):
    """Checks the result and its placement, and returns the step's collectives."""
    mesh = jax.make_mesh((4, 2), ("x", "y"), axis_types=(kind, kind))
    with jax.set_mesh(mesh):
        params = jax.device_put(
            START, {k: NamedSharding(mesh, s) for k, s in SPECS.items()}
        )
        carry, placed, program = three_steps(optimizer, params)
    (expected, _), _, _ = three_steps(optimizer, jax.device_put(START))
    assert_close(carry[0], expected)
    for leaf, before in zip(*map(jax.tree.leaves, (carry, placed)), strict=True):
        assert leaf.sharding.is_equivalent_to(before, leaf.ndim)
        is_small = leaf.size <= len(START)  # It has at most a number for each leaf.
        assert is_small or not leaf.sharding.is_fully_replicated
    return re.findall(COLLECTIVE, program)


@each(
    {name: make for name, make in VECTOR.items() if name != "ada_exp"},
    plain=["exp_ftrl"],
)
@mesh_kinds
def test_vector_optimisers_communicate_only_scalars(make, kind):
    collectives = sharded_run(full(make), kind)
    assert {name for _, name in collectives} == {"all-reduce"}
    assert not any(re.search(r"\[\d", shape) for shape, _ in collectives)


@mesh_kinds
def test_ada_exp_communicates_only_scalars_and_numbers_for_each_split_row(kind):
    collectives = sharded_run(full(NAMED["ada_exp"]), kind)
    assert {name for _, name in collectives} == {"all-reduce"}
    shapes = {s for shape, _ in collectives for s in re.findall(r"\[(.*?)\]", shape)}
    # Each device holds half of two rows of `w`.
    assert shapes <= {"", "2", "2,1"}


@each(
    {name: NAMED[name] for name in ("exp_md", "ada_ftrl", "exp_fista")},
    plain=["exp_md"],
)
def test_spectral_mode_gathers_each_matrix_and_keeps_the_shardings(make):
    collectives = sharded_run(full(make, spectral=True), AxisType.Explicit)
    assert "all-gather" in {name for _, name in collectives}


@each(
    # `test_units.py` shards `Units`, whose scores are the same on every device.
    {k: EVERY_KIND[k] for k in EVERY_KIND if k not in (*OPTIMIZERS, "sparsify-units")},
    plain=["proximal"],
)
@mesh_kinds
def test_groups_and_penalties_keep_the_shardings_and_gather_nothing(make, kind):
    skip_old_explicit_meshes(kind)
    collectives = sharded_run(full(make, **offered(make, rows=True)), kind)
    assert {name for _, name in collectives} <= {"all-reduce"}


@mesh_kinds
def test_labelled_groups_keep_the_shardings(kind):
    skip_old_explicit_meshes(kind)
    groups = {"w": np.arange(48).reshape(8, 6) % 5, "b": None}
    sharded_run(NAMED["ada_md"](l1=0.05, groups=groups), kind)


@each(NAMED, plain=["exp_md", "fista"])
@pytest.mark.parametrize("spectral", [False, True])
def test_lowers_for_accelerators_and_never_calls_the_host(make, spectral):
    optimizer = full(make, **offered(make, spectral=spectral, accelerate=True))
    jitted = jax.jit(functools.partial(step, optimizer, loss))
    state = jax.eval_shape(optimizer.init, START)
    exported = jax.export.export(jitted, platforms=["cuda", "tpu"])(START, state)
    assert exported.platforms == ("cuda", "tpu")
    assert "callback" not in exported.mlir_module()


@pytest.mark.skipif(jax.__version_info__ < (0, 10), reason="XLA fuses less")
@pytest.mark.parametrize(
    "options", [{"radius": 1.0}, {"l1": 0.1, "l2": 0.1, "lower": -1.0}, {"l1": 0.1}]
)
def test_a_donated_step_needs_no_scratch_array(options):
    optimizer, x = NAMED["exp_md"](**options), np.zeros(10**6, "float32")

    def advance(params, state, grads):
        updates, state = optimizer.update(grads, state, params)
        return params + updates, state

    lowered = jax.jit(advance, donate_argnums=(0, 1)).lower(x, optimizer.init(x), x)
    assert lowered.compile().memory_analysis().temp_size_in_bytes < x.nbytes / 10


@pytest.mark.parametrize("option", ["l1", "l2", "lower", "upper"])
@each(
    {name: ANY_LASSO[name] for name in ("exp_ftrl", "proximal", "ada_exp", "fista")},
    plain=["proximal"],
)
def test_an_unsharded_array_is_an_option_on_an_explicit_mesh(make, option):
    values = {"w": np.linspace(0.01, 0.05, 6, dtype="f4"), "b": np.full(16, 0.03)}
    optimizer = make(**{option: values})
    mesh = jax.make_mesh((4, 2), ("x", "y"), axis_types=(AxisType.Explicit,) * 2)
    with jax.set_mesh(mesh):
        shardings = {name: NamedSharding(mesh, spec) for name, spec in SPECS.items()}
        (params, _), _, _ = three_steps(optimizer, jax.device_put(START, shardings))
    assert params["w"].sharding.is_equivalent_to(shardings["w"], 2)
    assert_close(params, three_steps(optimizer, jax.device_put(START))[0][0])


@pytest.mark.parametrize(
    "wrap",
    [
        functools.partial(eg.proximal, l1=0.1),
        functools.partial(eg.sparsify, sparsity=0.5, steps=9),
    ],
    ids=["proximal", "sparsify"],
)
def test_map_params_gives_shardings_that_a_step_accepts(wrap):
    mesh = jax.make_mesh((4, 2), ("x", "y"), axis_types=(AxisType.Auto,) * 2)
    shardings = {name: NamedSharding(mesh, spec) for name, spec in SPECS.items()}
    optimizer = wrap(optax.sgd(0.1, 0.9), mask=lambda p: {name: True for name in p})
    state = optimizer.init(START)
    of_state = optax.tree.map_params(
        optimizer,
        lambda _, sharding: sharding,
        state,
        shardings,
        transform_non_params=lambda _: NamedSharding(mesh, PartitionSpec()),
    )
    assert jax.tree.structure(of_state) == jax.tree.structure(state)
    advance = quick_jit(functools.partial(step, optimizer, loss))
    placed = jax.device_put((START, state), (shardings, of_state))
    assert_close(advance(*placed)[0], advance(START, state)[0])
