"""Which units `sparsify` removes, and how many."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import expgrad_jax as eg
from tests.support import assert_close, bowl, extra, fit, follow, quick_jit, step

AXES = {"up": -1, "bias": -1, "down": -2}
UNITS = eg.Units(AXES)
SGD = optax.sgd(0.01)


def layers(*shapes, dtype="float32", seed=0):
    """Each shape is a width, or the depth and the width of a stack."""
    rng = np.random.default_rng(seed)

    def layer(*stack_and_width):
        *stack, n = stack_and_width
        shapes = {"up": (*stack, 4, n), "bias": (*stack, n), "down": (*stack, n, 4)}
        return {k: rng.normal(size=s).astype(dtype) for k, s in shapes.items()}

    return [layer(*np.atleast_1d(shape)) for shape in shapes]


def last(run):
    return jax.tree.map(lambda x: x[-1], run[0])


def widths(params, units=UNITS):
    return [layer["bias"].shape[-1] for layer in eg.shrink(params, units)]


def repeated(tree, steps):
    return jax.tree.map(lambda x: np.repeat(x[None], steps, axis=0), tree)


@pytest.mark.parametrize("stacked", [False, True])
def test_the_units_with_the_least_change_of_the_loss_go(stacked):
    shapes = [(2, 9), (2, 14)] if stacked else [9, 14, 5]
    params, grads = layers(*shapes), layers(*shapes, seed=1)
    units = eg.Units(AXES, layers=0 if stacked else None)
    optimizer = eg.sparsify(optax.sgd(0.0), 0.6, steps=1, groups=units)
    end = last(follow(optimizer, params, repeated(grads, 1), jit=quick_jit))
    scores = []
    for layer, own in zip(params, grads, strict=True):
        p = {name: np.float64(layer[name]) * own[name] for name in layer}
        scores.append(
            np.atleast_2d(p["up"].sum(-2) + p["bias"] + p["down"].sum(-1)) ** 2
        )
    tiers = [np.sort(score).mean(0) for score in scores]
    level = np.sort(np.concatenate(tiers))[round(0.6 * sum(map(len, tiers)))]
    for layer, score, tier in zip(end, scores, tiers, strict=True):
        kept = score.argsort().argsort() >= (tier < level).sum()
        np.testing.assert_array_equal(np.atleast_2d(layer["bias"] != 0), kept)


@pytest.mark.parametrize("dtype", ["float32", "bfloat16", extra("float16")])
def test_the_number_is_exact_whatever_ties_and_a_unit_never_returns(dtype):
    @quick_jit
    def run(params, slope, sparsity, steps):
        optimizer = eg.sparsify(SGD, sparsity, steps=steps, groups=UNITS)

        def body(carry, _):
            carry = step(optimizer, lambda p: slope * bowl(p), *carry)
            return carry, jnp.concatenate([x["up"].any(0) for x in carry[0]])

        return jax.lax.scan(body, (params, optimizer.init(params)), length=450)

    rng, drawn = np.random.default_rng(0), layers(7, 30, 3, dtype=dtype)
    for steps in (1, 2, 3, 7, 50, 401, 900):
        for scale, offset, slope in (1, 0, 1.0), (0, 1, 0.0), (0, 0, 0.0), (0, 0, 1.0):
            params = jax.tree.map(lambda x: x * scale + offset, drawn)  # noqa: B023
            params = jax.tree.map(lambda x: x.astype(dtype), params)
            kept = rng.integers(3, 41)
            (end, _), alive = run(params, slope, np.float32(1 - kept / 40), steps)
            assert sum(widths(end)) == kept
            assert all(layer["up"].any() for layer in end)
            assert np.all(np.diff(np.int8(alive), axis=0) <= 0)
            assert np.all(alive[max(steps // 2 - 1, 0) :] == alive[-1])


def test_uniform_layers_keep_one_fraction_and_stacks_of_two_depths_stay_even():
    uniform, stacked = eg.Units(AXES, uniform=True), eg.Units(AXES, layers=0)
    for units, shapes in (uniform, (8, 8, 20)), (stacked, ((4, 10), (2, 16))):
        optimizer = eg.sparsify(SGD, 0.75, steps=10, groups=units)
        end = last(fit(optimizer, bowl, layers(*shapes), 10, quick_jit))
        counts = [np.count_nonzero(layer["bias"], axis=-1) for layer in end]
        assert list(map(np.min, counts)) == widths(end, units)
        if units is uniform:
            assert counts == [2, 2, 5]
    assert [count.tolist() for count in counts] == [[2] * 4, [4] * 2]


def test_a_useful_small_unit_stays_and_a_large_idle_one_goes():
    rng = np.random.default_rng(0)
    x, teacher = np.float32(rng.normal(size=(200, 32, 4))), layers(6, 6)
    for layer, useful in zip(teacher, (5, 1), strict=True):
        layer["up"][:, useful:] *= 9
        layer["bias"][useful:] = -500  # These large neurons never fire.

    def outputs(params, x):
        return sum(jax.nn.relu(x @ p["up"] + p["bias"]) @ p["down"] for p in params)

    optimizer = eg.sparsify(optax.adam(0.01), 0.5, steps=200, groups=UNITS)

    def body(carry, x):
        target = outputs(teacher, x)
        return step(
            optimizer, lambda p: ((outputs(p, x) - target) ** 2).mean(), *carry
        ), 0

    start = jax.tree.map(lambda x: 1.1 * x, teacher)
    end = quick_jit(lambda p: jax.lax.scan(body, (p, optimizer.init(p)), x))(start)[0][
        0
    ]
    assert [np.flatnonzero(p["bias"]).tolist() for p in end] == [[0, 1, 2, 3, 4], [0]]


@pytest.mark.parametrize("factor", [1e12, np.nan])
def test_one_bad_gradient_that_the_inner_optimiser_skips_decides_nothing(factor):
    inner = optax.apply_if_finite(optax.set_to_zero(), 9)
    optimizer = eg.sparsify(inner, 0.5, steps=1000, groups=UNITS)
    run = functools.partial(follow, optimizer, layers(20), jit=quick_jit)
    grads = repeated(layers(20, seed=1), 500)
    expected = last(run(grads))[0]["bias"] != 0
    for name, spike in layers(20, seed=2)[0].items():
        grads[0][name][10] = factor * spike
    np.testing.assert_array_equal(last(run(grads))[0]["bias"] != 0, expected)


def test_keep_a_mask_and_loaded_weights():
    def end(params, sparsity, **options):
        optimizer = eg.sparsify(SGD, sparsity, steps=8, groups=UNITS, **options)
        return last(fit(optimizer, bowl, params, 8, quick_jit))

    first = end(layers(8, 8), 0.75, mask=[False, True])
    assert widths(first) == [8, 2]
    tuned = end(first, "keep")
    np.testing.assert_array_equal(tuned[1]["bias"] != 0, first[1]["bias"] != 0)
    assert bowl(tuned) < bowl(first)
    idle = eg.sparsify(optax.sgd(0.0), (None,), steps=8, groups=(UNITS,))
    assert widths(last(fit(idle, bowl, first, 1, quick_jit))) == [8, 2]

    optimizer = eg.sparsify(SGD, 0.375, steps=2, groups=UNITS)
    advance = quick_jit(functools.partial(step, optimizer, bowl))
    state = advance(*advance(layers(8, 8), optimizer.init(first)))[1]
    assert widths(advance(first, state)[0]) == [8, 2]
    assert sum(widths(advance(layers(8, 8, seed=5), state)[0])) == 10


def test_a_state_from_before_the_cut_is_refused():
    params = layers(8)
    optimizer = eg.sparsify(SGD, 0.5, steps=1, groups=UNITS)
    small = eg.shrink(last(fit(optimizer, bowl, params, 1, quick_jit)), UNITS)
    with pytest.raises(ValueError, match=r"8 units, but `params` has 4.*inner_state"):
        optimizer.update(small, optimizer.init(params), small)


def test_under_multisteps_in_bfloat16_with_one_number_for_each_unit():
    params = layers(16, 16, dtype="bfloat16")
    pruning = eg.sparsify(SGD, 0.75, steps=10, groups=UNITS)
    assert [x.shape for x in jax.tree.leaves(pruning.init(params))] == [(), (32,)]
    end = last(fit(optax.MultiSteps(pruning, 3), bowl, params, 30, quick_jit))
    assert sum(widths(end)) == 8
    assert eg.shrink(end, UNITS)[0]["up"].dtype == "bfloat16"


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_eight_devices_gather_nothing_and_shrink_keeps_what_shardings_fit(kind):
    if kind == AxisType.Explicit and jax.__version_info__ < (0, 7):
        pytest.skip("Groups need sharding rules that this version of JAX lacks.")
    start, units = layers((2, 16)), eg.Units(AXES, size=2, layers=0)
    optimizer = eg.sparsify(optax.adam(0.01), 0.625, steps=6, groups=units)
    specs = {"up": (None, "y", "x"), "bias": ("y",), "down": (None, ("x", "y"))}

    def loss(params):
        return sum(jnp.sin(x).sum() for x in jax.tree.leaves(params))

    mesh = jax.make_mesh((4, 2), ("x", "y"), axis_types=(kind, kind))
    shardings = [{k: NamedSharding(mesh, PartitionSpec(*s)) for k, s in specs.items()}]
    with jax.set_mesh(mesh):
        params = jax.device_put(start, shardings)
        carry = params, optimizer.init(params)
        advance = quick_jit(functools.partial(step, optimizer, loss))
        compiled = advance.lower(*carry).compile()
        for _ in range(6):
            carry = compiled(*carry)
        small = eg.shrink(carry[0], units)
    moves = r"= \w*(.*?) (?:all-gather|all-to-all|collective-permute)"
    moved = {shape.partition("{")[0] for shape in re.findall(moves, compiled.as_text())}
    # The XLA of JAX 0.6 gathers the mask, which has a number for each index of a unit.
    assert moved <= ({"[2,16]"} if jax.__version_info__ < (0, 7) else set())
    for name, leaf in carry[0][0].items():
        assert leaf.sharding.is_equivalent_to(shardings[0][name], leaf.ndim)
    assert small[0]["up"].sharding.shard_shape((2, 4, 6)) == (2, 2, 6)
    expected = last(fit(optimizer, loss, start, 6, quick_jit))
    assert_close(small, eg.shrink(expected, units))
