"""Each link, wrapper and schedule that the manual allows solves a lasso with ours."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from optax import contrib

import expgrad_jax as eg
from tests.support import ROOT, assert_close, extra, quick_jit, step

TARGET, SOLUTION = np.float32([[2, -1, 0.05]]), np.array([[1.9, -0.9, 0]])
OURS = {
    "m": functools.partial(eg.exp_md, l1=0.1),
    "f": functools.partial(eg.ada_ftrl, l1=0.1),
    "a": functools.partial(eg.exp_md, l1=0.1, accelerate=True),
    "s": functools.partial(eg.exp_fista, l1=0.1),
    "e": functools.partial(eg.ada_exp, l1=0.1),
}
ALL, STEPS = "mfase", 1000
# The arguments of each link, and those of ours that it may precede and follow.
LINKS = {
    "identity": ((), ALL, ALL),
    "zero_nans": ((), ALL, ALL),
    "snapshot": (("largest", jnp.max), ALL, ALL),
    "stateless": ((lambda updates, _: updates,), ALL, ALL),
    "stateless_with_tree_map": ((lambda updates, _: updates,), ALL, ALL),
    "clip": ((1.0,), ALL, ALL),
    "clip_by_block_rms": ((1.0,), ALL, ALL),
    "clip_by_global_norm": ((1.0,), ALL, ALL),
    "scale": ((0.5,), ALL, ALL),
    "add_noise": ((1e-4, 2.0, jax.random.key(0)), ALL, ALL),
    "ema": ((0.9,), "mfse", ALL),
    "apply_every": ((2,), "mfe", "s"),
    "add_decayed_weights": ((0.1,), "mfae", ""),
    "keep_params_nonnegative": ((), "", "mfe"),
    "scale_by_schedule": ((optax.cosine_decay_schedule(1.0, STEPS),), "", ALL),
    "trace": ((0.9,), "", ALL),
    "reduce_on_plateau": ((0.1, 3), "", "mfs"),
}
# These links change the problem, as they are meant to.
CHANGED = {
    ("scale", "before"): np.array([[1.8, -0.8, 0]]),
    ("add_decayed_weights", "before"): SOLUTION / 1.1,
    ("keep_params_nonnegative", "after"): SOLUTION.clip(0),
}
WRAPPERS = {
    "chain": optax.chain,
    "named_chain": lambda o: optax.named_chain(("clip", optax.clip(1.0)), ("ours", o)),
    "with_extra_args_support": optax.with_extra_args_support,
    "apply_if_finite": lambda o: optax.apply_if_finite(o, 3),
    "MultiSteps": lambda o: optax.MultiSteps(o, 2),
    "masked": lambda o: optax.masked(o, True),
    "partition": lambda o: optax.partition({0: o}, 0),
    "selective_transform": lambda o: optax.transforms.selective_transform(
        o, freeze_mask=False
    ),
    "flatten": optax.flatten,
    "conditionally_mask": lambda o: optax.conditionally_mask(
        o, lambda n, **_: n % 2 == 0, True
    ),
    "conditionally_transform": lambda o: optax.conditionally_transform(
        o, lambda n, **_: n >= 0, True
    ),
    "split_real_and_imaginary": contrib.split_real_and_imaginary,
    "lookahead": lambda o: optax.lookahead(o, 5, 0.5),
    "schedule_free": lambda o: contrib.schedule_free(o, 0.1),
    "sam": lambda o: optax.GradientTransformation(*contrib.sam(o, optax.sgd(0.01))),
}
# Those of ours that a wrapper does not suit.
UNFIT = {"lookahead": "s", "split_real_and_imaginary": "s"}
UNFIT |= {"sam": "as"}
SCHEDULES = {
    "constant_schedule": (0.5,),
    "cosine_decay_schedule": (1.0, 500),
    "cosine_onecycle_schedule": (500, 1.0),
    "exponential_decay": (1.0, 100, 0.5),
    "join_schedules": ([optax.constant_schedule(r) for r in (1.0, 0.1)], [100]),
    "linear_onecycle_schedule": (500, 1.0),
    "linear_schedule": (1.0, 0.0, 500),
    "piecewise_constant_schedule": (1.0, {100: 0.1}),
    "piecewise_interpolate_schedule": ("linear", 1.0, {300: 0.1}),
    "polynomial_schedule": (1.0, 0.0, 2, 500),
    "sgdr_schedule": (
        [{"init_value": 0.0, "peak_value": 1.0, "warmup_steps": 9, "decay_steps": 300}]
        * 2,
    ),
    "warmup_constant_schedule": (0.0, 1.0, 50),
    "warmup_cosine_decay_schedule": (0.0, 1.0, 50, 500),
    "warmup_exponential_decay_schedule": (0.0, 1.0, 50, 100, 0.5),
}
each_kind = pytest.mark.parametrize("kind", ["a", *(extra(k) for k in "mfs")])


@pytest.fixture(autouse=True)
def standard_promotion(strict_promotion):
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


def loss(w):
    return ((w.reshape(1, 3) - TARGET) ** 2).sum() / 2


def solve(optimizer, start=0 * TARGET, **more):
    """Returns the sparse iterate after many steps."""

    def own(params):
        return getattr(params, "fast", params)

    def advance(_, carry):
        value, grads = jax.value_and_grad(loss)(own(carry[0]))
        extra = {"value": value, "value_fn": loss, "grad": grads} | more
        updates, state = optimizer.update(grads, carry[1], carry[0], **extra)
        return optax.apply_updates(carry[0], updates), state

    if not isinstance(optimizer, optax.MultiSteps):
        optimizer = optax.with_extra_args_support(optimizer)
    run = quick_jit(
        lambda w: jax.lax.fori_loop(0, STEPS, advance, (w, optimizer.init(w)))
    )
    params, state = run(start)
    return eg.sparse_params(state, own(params))


def chained(link, ours, side):
    return optax.chain(*((link, ours) if side == "before" else (ours, link)))


@pytest.mark.parametrize(
    ("name", "side", "kind"),
    [
        (name, side, kind) if kind == "f" else extra(name, side, kind)
        for name, (_, *allowed) in LINKS.items()
        for side, kinds in zip(("before", "after"), allowed, strict=True)
        for kind in kinds
    ],
)
def test_a_link(name, side, kind):
    make = getattr(optax, name, None) or getattr(contrib, name, None)
    if make is None:
        pytest.skip("This version of Optax lacks it.")
    optimizer = chained(make(*LINKS[name][0]), OURS[kind](), side)
    assert_close(solve(optimizer), CHANGED.get((name, side), SOLUTION), 0.03)


@each_kind
@pytest.mark.parametrize(
    "links",
    [
        [optax.scale(-1), optax.stateless(lambda updates, _: -updates)],
        [optax.trace(0.0)],
        [optax.adaptive_grad_clip(1.0, eps=1.0)],
    ],
)
def test_a_link_that_leaves_the_gradient_near_the_solution_alone_runs(links, kind):
    assert_close(solve(optax.chain(*links, OURS[kind]())), SOLUTION, 0.03)


@each_kind
@pytest.mark.parametrize("side", ["before", "after"])
@pytest.mark.skipif(not hasattr(optax, "monitor"), reason="This Optax lacks it.")
def test_a_monitor_and_the_links_inside_it(side, kind):
    link = optax.monitor({"largest": optax.measure_with_ema(jnp.max, 0.9)})
    optimizer = chained(link, OURS[kind](), side)
    # Its state has no measurements before the first update, so a loop starts after it.
    start, state = step(optimizer, loss, 0 * TARGET, optimizer.init(0 * TARGET))
    assert_close(solve(optimizer._replace(init=lambda _: state), start), SOLUTION, 0.03)


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        (n, kind) if kind == "a" else extra(n, kind)
        for n in WRAPPERS
        for kind in ALL
        if kind not in UNFIT.get(n, "")
    ],
)
def test_a_wrapper(name, kind):
    start = 0 * TARGET
    if name == "lookahead":
        start = optax.LookaheadParams.init_synced(start)
    assert_close(solve(WRAPPERS[name](OURS[kind]()), start), SOLUTION, 0.03)


@pytest.mark.parametrize("kind", ["f", *(extra(k) for k in "ma")])
@pytest.mark.parametrize("name", SCHEDULES)
def test_a_schedule(name, kind):
    schedule = getattr(optax.schedules, name)(*SCHEDULES[name])
    assert_close(solve(OURS[kind](schedule)), SOLUTION, 0.03)


def test_a_frozen_leaf_stays_in_the_order_that_works():
    start, mask = {"a": jnp.ones(2), "b": jnp.ones(2)}, {"a": True, "b": False}
    for right in (
        optax.transforms.selective_transform(OURS["m"](), freeze_mask=mask),
        optax.chain(OURS["m"](), optax.transforms.freeze(mask)),
        optax.chain(
            optax.masked(OURS["m"](), {"a": False, "b": True}),
            optax.masked(optax.sgd(0.0), mask),
        ),
    ):
        updates, _ = quick_jit(right.update)(start, right.init(start), start)
        assert not updates["a"].any()
        assert updates["b"].all()


def test_the_manual_lists_every_pairing():
    page = (ROOT / "docs" / "optax.md").read_text("utf-8")
    assert [name for name in [*LINKS, *WRAPPERS] if f"`{name}`" not in page] == []
    assert {n for n in dir(optax.schedules) if n.endswith("_schedule")} - {
        "_schedule"
    } <= set(SCHEDULES)
