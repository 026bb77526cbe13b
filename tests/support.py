"""The table of optimisers, and loops that drive any of them."""

import contextlib
import functools
import inspect
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import expgrad_jax as eg

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"
SHARED = ROOT.parent / "shared" / "data"
# Left out of a plain run of the tests, and run by `pytest --exhaustive`.
exhaustive = pytest.mark.exhaustive
needs_shared = pytest.mark.skipif(not SHARED.exists(), reason="no ../shared/data")

NAMED = {
    name: getattr(eg, name)
    for name in [
        "exp_md",
        "exp_ftrl",
        "ada_md",
        "ada_ftrl",
        "hu",
        "pnorm",
        "fista",
        "exp_fista",
        "ada_exp",
    ]
} | {"eg_pm": functools.partial(eg.eg_pm, radius=10.0)}
LINE_SEARCHES = {name: NAMED[name] for name in ("fista", "exp_fista")}
VECTOR = NAMED | {
    "exp_md-accelerated": functools.partial(eg.exp_md, accelerate=True),
    "ada_ftrl-learned": functools.partial(eg.ada_ftrl, hint="learned"),
}
OPTIMIZERS = VECTOR | {
    "exp_ftrl-spectral": functools.partial(eg.exp_ftrl, spectral=True, accelerate=True)
}


def variant(make, refuses="", **fixed):
    """An optimiser with some options fixed, which rules out some others."""
    partial = functools.partial(make, **fixed)
    partial.refuses = refuses.split()
    return partial


def shrink(tree, weight, scaling):
    return jax.tree.map(lambda leaf: leaf / (1 + weight * scaling), tree)


def sparse_share(sparsity, groups=None, center=None):
    options = {"mask": True, "groups": groups, "center": center}
    return eg.sparsify(optax.sgd(0.1, 0.5), sparsity, steps=5, **options)


def sparse_units(sparsity):
    """Takes the first axis of the first leaf for the units, whatever the tree."""

    def optimizer(params):
        paths = [path for path, _ in jax.tree.leaves_with_path(params)] or [()]
        name = jax.tree_util.keystr(paths[0], simple=True, separator="/")
        inner, units = optax.sgd(0.1, 0.5), eg.Units({name: 0})
        return eg.sparsify(inner, sparsity, steps=5, groups=units)

    return optax.GradientTransformationExtraArgs(
        lambda params: optimizer(params).init(params),
        lambda grads, state, params, **extra: optimizer(params).update(
            grads, state, params, **extra
        ),
    )


def around_sgd(
    *, l1=0.0, l2=0.0, radius=None, lower=None, upper=None, groups=None, penalty=None
):
    options = {"radius": radius, "lower": lower, "upper": upper, "groups": groups}
    return eg.proximal(optax.sgd(0.2, 0.5), l1=l1, l2=l2, penalty=penalty, **options)


def sparse_pattern(*, rows=False):
    return eg.sparsify(
        optax.sgd(0.1, 0.5), "1:2", steps=5, mask=True, axis=0 if rows else -1
    )


# `proximal` joins the tests that hold for any Optax optimiser, whatever its step size.
ANY_LASSO = OPTIMIZERS | {"proximal": around_sgd}
# These have other solutions than the lasso's, so they join the tests that need none.
EVERY_KIND = ANY_LASSO | {
    "exp_md-groups": variant(eg.exp_md, "lower upper", groups=0, accelerate=True),
    "ada_ftrl-groups": variant(eg.ada_ftrl, "lower upper", groups=-1),
    "ada_exp-groups": variant(eg.ada_exp, "lower upper", groups=0),
    "exp_fista-groups": variant(eg.exp_fista, "lower upper", groups=0),
    "exp_ftrl-mcp": variant(eg.exp_ftrl, penalty=eg.penalties.mcp(0.02)),
    "fista-scad": variant(eg.fista, penalty=eg.penalties.scad(0.02)),
    "exp_md-simplex": variant(eg.exp_md, "radius", penalty=eg.penalties.simplex(2.0)),
    "ada_md-l2_ball": variant(eg.ada_md, "radius", penalty=eg.penalties.l2_ball(0.8)),
    "proximal-groups": variant(around_sgd, "lower upper radius", groups=0),
    "proximal-mcp": variant(around_sgd, "radius", penalty=eg.penalties.mcp(0.02)),
    "proximal-slices": variant(
        around_sgd, "radius", penalty=eg.penalties.l2_ball(0.8, axis=0)
    ),
    "exp_md-slices": variant(
        eg.exp_md, "radius lower upper", penalty=eg.penalties.simplex(axis=0)
    ),
    "sparsify": variant(sparse_share, sparsity=0.5),
    "sparsify-groups": variant(sparse_share, sparsity=0.5, groups=-1),
    "sparsify-units": variant(sparse_units, sparsity=0.5),
    "sparsify-center": variant(sparse_share, sparsity=0.5, center=0.25),
    "sparsify-pattern": sparse_pattern,
    "ada_md-prox": variant(
        eg.ada_md,
        "l1 l2 radius lower upper",
        penalty=eg.penalties.from_prox(shrink, 0.1),
    ),
}


def fast_compilation():
    options = {"xla_backend_optimization_level": 0}
    older_emitters = options | {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(jnp.negative, compiler_options=older_emitters)(1.0)
    except jax.errors.JaxRuntimeError:  # Newer versions of XLA lack the option.
        return options
    return older_emitters


# For tests in which compiling takes far longer than running.
quick_jit = functools.partial(jax.jit, compiler_options=fast_compilation())


def minimize(fun, params, **options):
    """`eg.minimize`, compiled quickly."""
    return jax.device_get(quick_jit(lambda x: eg.minimize(fun, x, **options))(params))


@contextlib.contextmanager
def no_compilation():
    events = []

    def listen(event, *_, **__):
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield
    assert not [event for event in events if "backend_compile" in event]


def takes(make, option):
    if option in getattr(make, "refuses", ()):
        return False
    if option in ("lower", "upper") and getattr(make, "keywords", {}).get("spectral"):
        return False
    return option in inspect.signature(make).parameters


def extra(*values):
    """A case that only the exhaustive run includes."""
    return pytest.param(*values, marks=exhaustive)


def choose(cases, *plain):
    """Marks every case as exhaustive, except those named for the plain run."""
    assert set(plain) <= set(cases)
    return [
        case if case in plain else extra(*case if isinstance(case, tuple) else [case])
        for case in cases
    ]


def each(table=OPTIMIZERS, *, taking=(), lacking=(), plain=None):
    """Runs a test for each optimiser that takes some options and lacks others.

    If ``plain`` names some of them, the others are marked as exhaustive.
    """
    chosen = {
        name: make
        for name, make in table.items()
        if all(takes(make, option) for option in taking)
        and not any(takes(make, option) for option in lacking)
    }
    plain = chosen if plain is None else plain
    assert set(plain) <= set(chosen)
    cases = [make if name in plain else extra(make) for name, make in chosen.items()]
    return pytest.mark.parametrize("make", cases, ids=chosen)


def offered(make, **options):
    """Keeps the options that an optimiser takes."""
    return {name: value for name, value in options.items() if takes(make, name)}


def bowl(params):
    """A smooth loss for any tree, with a different optimum for each entry."""
    total = jnp.zeros((), "float32")
    for leaf in jax.tree.leaves(params):
        centre = np.cos(2.0 * np.arange(leaf.size)).reshape(leaf.shape).astype("f4")
        total += ((leaf.astype("float32") - centre) ** 2).sum() / 2
    return total


def linear(gradient):
    return lambda x: (x.astype(gradient.dtype) * gradient).sum()


def step(optimizer, loss, params, state, **extra):
    value, grads = jax.value_and_grad(loss)(params)
    updates, state = optimizer.update(
        grads, state, params, value=value, value_fn=loss, **extra
    )
    return optax.apply_updates(params, updates), state


def loop(optimizer, loss, params, steps):
    """Returns the parameters and the sparse iterate after each step."""

    def body(carry, _):
        params, state = step(optimizer, loss, *carry)
        return (params, state), (params, eg.sparse_params(state, params))

    return jax.lax.scan(body, (params, optimizer.init(params)), length=steps)[1]


def fit(optimizer, loss, params, steps, jit=jax.jit):
    return jax.device_get(jit(lambda p: loop(optimizer, loss, p, steps))(params))


def follow(optimizer, params, grads, hints=None, jit=jax.jit):
    """Like `fit`, for a given sequence of gradients."""

    def body(carry, given):
        params, state = carry
        updates, state = optimizer.update(given[0], state, params, hint=given[1])
        params = optax.apply_updates(params, updates)
        return (params, state), (params, eg.sparse_params(state, params))

    run = jit(lambda p, *xs: jax.lax.scan(body, (p, optimizer.init(p)), xs)[1])
    return jax.device_get(run(params, grads, hints))


def assert_close(actual, expected, atol=2e-5):
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, 0, atol, equal_nan=False),
        actual,
        expected,
    )
