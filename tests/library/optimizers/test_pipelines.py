"""What Optax users do with an optimiser gives the right result, or an error."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import expgrad_jax as eg
from tests.support import (
    EVERY_KIND,
    LINE_SEARCHES,
    NAMED,
    VECTOR,
    assert_close,
    each,
    fit,
    loop,
    offered,
    quick_jit,
    step,
)

TARGET, SOLUTION = np.float32([2, -1, 0.05]), np.array([1.9, -0.9, 0])
START = np.zeros(3, "f4")
FTRL = {
    f"{name}{'-accelerated' * fast}": functools.partial(NAMED[name], accelerate=fast)
    for name in ("exp_ftrl", "ada_ftrl")
    for fast in (False, True)
}


def loss(w):
    return ((w - TARGET) ** 2).sum() / 2


def until(switch, first, then):
    return lambda count: jnp.where(count < switch, first, then)


@each(FTRL, plain=["exp_ftrl"])
@pytest.mark.parametrize("inject", [False, True])
def test_a_lower_rate_slows_ftrl_and_undoes_nothing(make, inject):
    def run(schedule, steps):
        build = optax.inject_hyperparams(make) if inject else make
        with jax.numpy_dtype_promotion("standard"):
            return fit(build(schedule, l1=0.1), loss, START, steps, quick_jit)[0]

    assert_close(run(optax.cosine_decay_schedule(1.0, 200), 200)[-1], SOLUTION, 0.02)
    dropped = run(until(100, 1.0, 0.1), 300)
    assert np.abs(dropped[99:] - SOLUTION).max() < 0.02
    stopped = run(until(100, 1.0, 0.0), 300)
    assert np.abs(stopped[99:] - stopped[99]).max() < 0.005
    slow, plain = run(until(1, 0.1, 0.01), 8), run(0.1, 8)
    assert slow[0, 0] < slow[-1, 0] < (slow[0, 0] + plain[-1, 0]) / 2


@each(FTRL)
def test_a_constant_rate_is_the_same_in_every_form_and_their_states_mix(x64, make):
    forms = [make(rate, l1=0.1) for rate in (0.3, jnp.array(0.3), lambda _: 0.3)]

    def run(optimizers):
        carry = jnp.zeros(3), optimizers[0].init(jnp.zeros(3))
        for optimizer in optimizers:
            carry = step(optimizer, lambda w: ((w - SOLUTION) ** 2).sum(), *carry)
        return carry[0]

    mixed = [forms[k] for k in (0, 1, 2, 0)]
    assert_close(*quick_jit(lambda: (run(mixed), run(forms[:1] * 4)))(), 1e-12)


def test_links_of_ftrl_with_a_schedule_need_its_rule():
    geometry = eg.kernels.Entropic()
    chain = optax.chain(
        eg.links.optimism(),
        eg.links.adaptive_step(geometry, until(3, 1.0, 0.1)),
        eg.links.composite_prox(geometry, "ftrl"),
    )
    with pytest.raises(ValueError, match='rule="ftrl"'):
        chain.update(TARGET, chain.init(START), START)


@each(LINE_SEARCHES)
def test_any_keywords_reach_a_value_function_that_takes_them(make):
    def value_fn(w, **batch):
        return ((w - batch.get("target", 0)) ** 2).sum() / 2

    optimizer = make(l1=0.1)

    def advance(_, carry):
        value, grads = jax.value_and_grad(loss)(carry[0])
        extra = {"value": value, "value_fn": value_fn, "target": TARGET}
        updates, state = optimizer.update(grads, carry[1], carry[0], **extra)
        return carry[0] + updates, state

    end = quick_jit(lambda w: jax.lax.fori_loop(0, 50, advance, (w, optimizer.init(w))))
    assert_close(eg.sparse_params(*end(START)[::-1]), SOLUTION, 1e-3)


@each(VECTOR, taking=["beta"])
def test_an_injected_beta_stays_what_it_was_at_init(make):
    with jax.numpy_dtype_promotion("standard"):
        raised = optax.inject_hyperparams(make)(l1=0.1, beta=until(20, 0.1, 1.0))
        run = fit(raised, loss, START, 30, quick_jit)
    assert_close(run, fit(make(l1=0.1, beta=0.1), loss, START, 30, quick_jit))


@each(EVERY_KIND)
def test_init_on_shapes_gives_the_layout_and_shardings_of_init_on_arrays(make):
    mesh = jax.make_mesh((2,), ("x",), axis_types=(AxisType.Explicit,))
    sharding = NamedSharding(mesh, PartitionSpec("x"))
    with jax.set_mesh(mesh):
        shapes = make().init([jax.ShapeDtypeStruct((4, 2), "f4", sharding=sharding)])
        arrays = make().init([jax.device_put(np.ones((4, 2), "f4"), sharding)])
    assert jax.tree.map(jax.typeof, shapes) == jax.tree.map(jax.typeof, arrays)


@each({name: VECTOR[name] for name in ("exp_md-accelerated", "ada_md")})
def test_sparse_params_undoes_flatten(make):
    def of_tree(tree):
        return loss(jnp.append(tree["a"], tree["b"]))

    start = {"a": np.zeros((1, 2), "f4"), "b": np.float32(0)}
    runs = [
        fit(o, of_tree, start, 5, quick_jit)
        for o in (optax.flatten(make(l1=0.1)), make(l1=0.1))
    ]
    assert_close(*runs)


@each(NAMED)
@pytest.mark.parametrize("radius", [None, 1.0])
def test_shard_map_over_the_parameters_is_right_or_refused(make, radius):
    optimizer = make(l1=0.1, **(offered(make, radius=radius) if radius else {}))

    def first_update(w):
        extra = {"value": 0.0, "value_fn": jnp.sum}
        return optimizer.update(w * w, optimizer.init(w), w, **extra)[0]

    mesh, spec = (
        jax.make_mesh((2,), ("x",), axis_types=(AxisType.Auto,)),
        PartitionSpec("x"),
    )
    mapped = quick_jit(
        jax.shard_map(first_update, mesh=mesh, in_specs=spec, out_specs=spec)
    )
    if make in (eg.ada_md, eg.ada_ftrl) and not radius:
        assert_close(mapped(jnp.arange(4.0)), quick_jit(first_update)(jnp.arange(4.0)))
    else:
        with pytest.raises(ValueError, match="Call `update` outside `shard_map`"):
            mapped(jnp.arange(4.0))


@each(NAMED, taking=["hint"])
def test_derivatives_at_zero_are_one_sided_and_finite(x64, make):
    def end(l1, start):
        target = np.array([2.0, -1, 0])
        return loop(make(l1=l1), lambda w: ((w - target) ** 2).sum() / 2, start, 20)[0][
            -1
        ]

    both = quick_jit(lambda *x: (end(*x), jax.jacfwd(end, (0, 1))(*x)))
    (at_zero, (in_l1, _)), (above, _) = (both(l1, np.zeros(3)) for l1 in (0.0, 1e-8))
    assert_close(in_l1, (above - at_zero) / 1e-8, 1e-3)
    assert np.isfinite(both(0.0, np.array([0.5, 0, -0.3]))[1][1]).all()


def test_the_p_norm_has_a_finite_derivative_in_a_start_with_zeros():
    def end(start):
        return follow_gradient(eg.pnorm(), start).sum()

    def follow_gradient(optimizer, w):
        return w + optimizer.update(jnp.sin(w), optimizer.init(w), w)[0]

    assert np.isfinite(
        quick_jit(jax.grad(end))(jnp.tile(jnp.array([0.5, 0, -0.3]), 9))
    ).all()
