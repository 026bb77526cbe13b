"""Joining leaves of one shape shortens the program, and changes no result."""

import functools

import jax
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import expgrad_jax as eg
from expgrad_jax.regularisers.structures import _stacks
from tests.support import assert_close, bowl, each, extra, fit, quick_jit, step

INNER = optax.sgd(0.1, 0.5)


def model(layers):
    rng = np.random.default_rng(0)
    shapes = {"kernel": (8, 4), "bias": (4,), "scale": ()}
    return [
        {k: np.float32(rng.normal(size=shape) * 2.0**-n) for k, shape in shapes.items()}
        for n in range(layers)
    ]


def columns(params):
    return jax.tree.map(lambda x: -1 if x.ndim == 2 else None, params)


def weights(params):
    return [0.02 * (1 + n) for n in range(len(params))]


OPTIMIZERS = {
    "ada_exp": lambda p: eg.ada_exp(l1=weights(p), upper=0.9),
    "exp_md-ball": lambda p: eg.exp_md(l1=weights(p), radius=5.0),
    "ada_exp-groups": lambda p: eg.ada_exp(l1=0.1, groups=columns(p)),
    "sparsify": lambda p: eg.sparsify(INNER, 0.7, steps=8),
    "sparsify-groups": lambda p: eg.sparsify(INNER, 0.5, steps=8, groups=-1),
    "exp_ftrl-groups": lambda p: eg.exp_ftrl(l1=weights(p), groups=columns(p)),
    "ada_md-simplex": lambda p: eg.ada_md(penalty=eg.penalties.simplex(3.0)),
    "proximal-groups": lambda p: eg.proximal(INNER, l1=weights(p), groups=columns(p)),
    "proximal-rows": lambda p: eg.proximal(
        INNER,
        penalty=eg.penalties.l2_ball(0.5, axis=1),
        mask=jax.tree.map(lambda x: x.ndim == 2, p),
    ),
}
optimizers = each(OPTIMIZERS, plain=["exp_md-ball", "proximal-groups"])


@optimizers
def test_joined_leaves_follow_the_path_of_leaves_that_stay_apart(make, monkeypatch):
    params = model(3)
    joined = fit(make(params), bowl, params, 8, quick_jit)
    monkeypatch.setattr(_stacks, "LARGEST", 0)
    assert_close(joined, fit(make(params), bowl, params, 8, quick_jit))


def test_sparsify_breaks_ties_in_the_order_of_the_leaves(monkeypatch):
    params = [np.ones(shape, "float32") for shape in [(4, 6), (6, 4)] * 2]

    def zeros():
        optimizer = eg.sparsify(optax.sgd(0.0), 0.4, steps=2)
        return [leaf[-1] == 0 for leaf in fit(optimizer, bowl, params, 2, quick_jit)[0]]

    joined = zeros()
    monkeypatch.setattr(_stacks, "LARGEST", 0)
    jax.tree.map(np.testing.assert_array_equal, joined, zeros())


@optimizers
def test_more_layers_add_no_reduction_to_the_program(make):
    def maxima(params):
        optimizer = make(params)
        state = jax.eval_shape(optimizer.init, params)
        advance = jax.jit(lambda p, s: optimizer.update(p, s, p))
        return str(advance.trace(params, state).jaxpr).count("reduce_max")

    few, many = maxima(model(2)), maxima(model(12))
    # The step size of the paper's optimisers reads each of the 30 new leaves once.
    assert many <= few + 30


@pytest.mark.parametrize("kind", [extra(AxisType.Auto), AxisType.Explicit])
@pytest.mark.parametrize("name", ["exp_md-ball", extra("ada_exp"), extra("sparsify")])
def test_leaves_of_one_shape_keep_their_own_shardings(kind, name):
    if kind == AxisType.Explicit and jax.__version_info__ < (0, 7):
        pytest.skip("This version of JAX lacks the sharding rules of a stack.")
    mesh = jax.make_mesh((8,), ("x",), axis_types=(kind,))
    specs = [PartitionSpec("x", None), PartitionSpec(None, "x")] * 2
    start = list(np.float32(np.random.default_rng(0).normal(size=(4, 8, 8))))
    optimizer = OPTIMIZERS[name](start)
    advance = quick_jit(functools.partial(step, optimizer, bowl))
    with jax.set_mesh(mesh):
        params = jax.device_put(start, [NamedSharding(mesh, spec) for spec in specs])
        state = optimizer.init(params)
        lowered = advance.lower(params, state)
        compiled = lowered.compile()
        after, _ = compiled(params, state)
    for old, new in zip(params, after, strict=True):
        assert new.sharding.is_equivalent_to(old.sharding, 2)
    assert "all-gather" not in compiled.as_text()
    assert "tensor<4x8x8x" not in lowered.as_text()  # No stack mixes the shardings.
    if jax.__version_info__ >= (0, 7):  # An older XLA exchanges constants, even in SGD.
        assert "all-to-all" not in compiled.as_text()
    assert_close(after, advance(start, optimizer.init(start))[0])
