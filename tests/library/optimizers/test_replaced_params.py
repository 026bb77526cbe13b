"""Every optimiser goes on from the parameters that it is given."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import expgrad_jax as eg
from expgrad_jax.numerics._checksum import are_replaced
from tests.support import (
    EVERY_KIND,
    NAMED,
    OPTIMIZERS,
    VECTOR,
    assert_close,
    bowl,
    choose,
    each,
    extra,
    offered,
    quick_jit,
    step,
)

RNG = np.random.default_rng(0)
START, LOADED = (
    {
        "w": np.float32(RNG.normal(size=(4, 4)) / 5),
        "b": np.float32(RNG.normal(size=2) / 5),
    }
    for _ in range(2)
)
ZEROS = jax.tree.map(np.zeros_like, START)
EDITS = {
    "all": lambda p: LOADED,
    "one entry": lambda p: p | {"w": p["w"].at[1, 2].add(0.01)},
    "two signs": lambda p: p | {"b": -p["b"]},
    "transpose": lambda p: p | {"w": p["w"].T},
    "zeros": lambda p: p | {"w": 0 * p["w"]},
}


def runner(optimizer):
    """Returns a function that takes steps on the bowl, or with no gradient."""

    @quick_jit
    def run(params, state, steps, slope=1.0):
        def advance(_, carry):
            return step(optimizer, lambda p: slope * bowl(p), *carry)

        return jax.lax.fori_loop(0, steps, advance, (params, state))

    return run


def own_chain():
    geometry = eg.kernels.Entropic()
    return optax.chain(
        eg.links.optimism(accelerate=True),
        eg.links.adaptive_step(geometry),
        eg.links.composite_prox(geometry, "ftrl", l1=0.05, upper=0.1),
        eg.links.accelerated_average(upper=0.1),
    )


@each(
    EVERY_KIND | {"links": own_chain},
    plain=["exp_md", "exp_fista", "ada_exp", "sparsify", "links"],
)
def test_weights_loaded_after_init_give_the_run_that_starts_from_them(make):
    optimizer = make(**offered(make, l1=0.05, radius=3.0))
    run = runner(optimizer)
    expected, _ = run(LOADED, optimizer.init(LOADED), 5)
    for other in (START, ZEROS):
        assert_close(run(LOADED, optimizer.init(other), 5)[0], expected, 1e-6)


@each(OPTIMIZERS, plain=["exp_ftrl", "exp_md-accelerated", "fista", "ada_exp"])
def test_no_edit_between_two_steps_is_undone(make):
    optimizer = make()
    run = runner(optimizer)
    params, state = run(START, optimizer.init(START), 3)
    for edit in EDITS.values():
        edited = edit(params)
        after, new_state = run(edited, state, 3, 0.0)
        assert_close(after, edited, 1e-4)
        assert_close(eg.sparse_params(new_state, after), edited, 1e-4)


@pytest.mark.parametrize("options", [{"l1": 0.3}, extra({"radius": 2.0})])
@each(VECTOR, plain=["exp_ftrl", "exp_md-accelerated", "exp_fista", "ada_exp"])
def test_after_a_load_it_still_ends_at_the_optimum(make, options):
    options = offered(make, **options) or {"l1": 0.3}
    optimizer = make(**options)
    run = runner(optimizer)
    _, state = run(START, optimizer.init(START), 200)
    params, state = run(jax.tree.map(lambda x: -5 * x, LOADED), state, 1)
    assert optax.tree.norm(params, 1) <= options.get("radius", np.inf) * (1 + 1e-5)
    params, state = run(params, state, 3000)
    assert_close(eg.sparse_params(state, params), shrunk(**options), 0.03)


def shrunk(l1=0.0, radius=np.inf):
    """The minimum of the bowl, by bisection on the soft threshold."""
    centre = jax.tree.map(lambda g: -np.float64(g), jax.grad(bowl)(ZEROS))
    low, high = l1, 1.0
    for _ in range(50):
        level = (low + high) / 2
        x = {k: np.sign(c) * np.maximum(abs(c) - level, 0) for k, c in centre.items()}
        is_outside = sum(abs(leaf).sum() for leaf in x.values()) > radius
        low, high = (level, high) if is_outside else (low, level)
    return x


@pytest.mark.parametrize("dtype", ["float32", "bfloat16", extra("float16")])
@pytest.mark.parametrize("size", [7, extra(20_001)])
@each(OPTIMIZERS, taking=["learning_rate"], plain=["exp_ftrl"])
def test_an_ordinary_run_never_restarts_however_it_adds_the_updates(make, size, dtype):
    optimizer = make(**offered(make, l1=1e-3, l2=1e-3, upper=0.7))
    update = jax.jit(optimizer.update)
    grads = np.random.default_rng(0).normal(size=(10, size)).astype(dtype)

    def inside(carry, g):
        updates, state = optimizer.update(g, carry[1], carry[0])
        return (optax.apply_updates(carry[0], updates), state), are_replaced(*carry)

    start = jnp.asarray(grads[0] / 9, dtype)
    (w, state), restarts = jax.lax.scan(inside, (start, optimizer.init(start)), grads)
    assert not restarts.any()
    for g in grads:
        assert not are_replaced(w, state)
        updates, state = update(g, state, w)
        w = np.asarray(w) + np.asarray(updates)
    assert are_replaced(-w, state)


PIPELINES = {
    "freeze": optax.transforms.freeze({"w": False, "b": True}),
    "scale": optax.scale(0.5),
    "clip": optax.clip_by_global_norm(0.05),
}


@pytest.mark.parametrize("link", choose(PIPELINES, "scale"))
@pytest.mark.parametrize("groups", [None, extra({"w": 0, "b": None})])
@each({name: NAMED[name] for name in ("exp_ftrl", "ada_ftrl", "ada_exp")})
@pytest.mark.usefixtures("standard_promotion")
def test_under_noise_the_zeros_outlast_an_edit_at_every_step(make, groups, link):
    target = {"w": np.float32(np.arange(40)[:, None] < [2, 2]), "b": np.float32(1)}
    optimizer = optax.chain(make(l1=0.2, groups=groups), PIPELINES[link])

    def advance(t, carry):
        noise = optax.tree.random_like(jax.random.key(t), target)
        grads = jax.tree.map(lambda x, y, e: x - y + 0.3 * e, carry[0], target, noise)
        updates, state = optimizer.update(grads, carry[1], carry[0])
        return optax.apply_updates(carry[0], updates), state

    start = optax.tree.zeros_like(target)
    end, _ = jax.lax.fori_loop(0, 3000, advance, (start, optimizer.init(start)))
    np.testing.assert_array_equal(end["w"] != 0, target["w"])
    assert_close(end["w"][:2], 1 - 0.2 / (2**0.5 if groups else 1), 0.15)


def test_ada_exp_learns_after_a_load_though_it_began_at_the_minimum():
    optimizer = eg.ada_exp()
    run = runner(optimizer)
    near = jax.tree.map(lambda x: np.float32(x * (1 + 2e-7)), shrunk())
    _, state = run(near, optimizer.init(near), 50)
    assert_close(run(LOADED, state, 2000)[0], shrunk(), 0.01)


@pytest.mark.parametrize("name", ["exp_md", "fista"])
def test_follow_is_accepted_and_changes_nothing(name):
    following, plain = (NAMED[name](follow=flag) for flag in (True, False))
    assert jax.tree.structure(following.init(START)) == jax.tree.structure(
        plain.init(START)
    )


SPARSITIES = {
    "entries": {"sparsity": 0.5},
    "channels": {"sparsity": 0.5, "groups": -1},
    "pattern": {"sparsity": "2:4"},
}
each_sparsity = pytest.mark.parametrize(
    "name", choose(SPARSITIES, "entries", "pattern")
)


@functools.cache
def pruning(name):
    optimizer = eg.sparsify(optax.sgd(0.1), steps=40, **SPARSITIES[name])
    return optimizer, runner(optimizer)


@each_sparsity
@pytest.mark.parametrize("when", [3, 15, 30])
def test_pruning_keeps_the_largest_of_the_loaded_weights(name, when):
    optimizer, run = pruning(name)
    _, state = run(START, optimizer.init(START), when)
    end, _ = run(LOADED, state, 40 - when, 0.0)
    # With no gradient, a run from the loaded weights keeps their largest ones.
    assert_close(end, run(LOADED, optimizer.init(LOADED), 40, 0.0)[0], 1e-6)
    assert np.count_nonzero(end["w"]) == 8
    assert_close(end["w"], np.where(end["w"] != 0, LOADED["w"], 0), 1e-6)


@each_sparsity
def test_a_weight_that_the_caller_zeroes_does_not_get_its_old_value_back(name):
    optimizer, run = pruning(name)
    params, state = run(START, optimizer.init(START), 12)
    end, _ = run(EDITS["zeros"](params), state, 28, 0.0)
    assert np.abs(end["w"][params["w"] != 0]).max() < 1e-6


@pytest.mark.parametrize("when", [3, 15])
def test_the_zeros_of_loaded_weights_are_not_filled_from_the_old_model(when):
    optimizer, run = pruning("entries")
    _, state = run(START, optimizer.init(START), when, 0.0)
    is_large = abs(LOADED["w"]) > np.median(abs(LOADED["w"]))
    loaded = LOADED | {"w": np.where(is_large, LOADED["w"] / 9, 0)}
    assert_close(run(loaded, state, 40 - when, 0.0)[0], loaded, 1e-6)


def test_keep_preserves_the_zeros_of_loaded_weights():
    optimizer = eg.sparsify(optax.sgd(0.1), "keep", steps=9)
    upper, lower = (LOADED | {"w": cut(LOADED["w"])} for cut in (np.triu, np.tril))
    end, _ = runner(optimizer)(upper, optimizer.init(lower), 9)
    np.testing.assert_array_equal(end["w"] != 0, upper["w"] != 0)
