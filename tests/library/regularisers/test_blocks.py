"""Terms that differ between leaves, span them, or share them, under noisy gradients."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import expgrad_jax as eg
from expgrad_jax import penalties
from tests.support import (
    assert_close,
    bowl,
    choose,
    extra,
    fit,
    loop,
    no_compilation,
    quick_jit,
)

RNG = np.random.default_rng(0)
X = np.float32(RNG.normal(size=(600, 16)))
TRUTH = np.float32(RNG.normal(size=(16, 2)) @ RNG.normal(size=(2, 4)) / 2)
TRUTH[[1, 4, 6, 9, 12, 14]] = 0  # Rows 1, 4 and 6 are idle in both leaves.
Y = np.float32(X @ TRUTH + 0.3 * RNG.normal(size=(600, 4)))
ZEROS = {"a": np.zeros((8, 4), "float32"), "b": np.zeros((4, 8), "float32")}
UNITS, STEPS = eg.Units({"a": 0, "b": 1}), 4000


def soft(x, weight, step):
    return jax.tree.map(lambda y: y - jnp.clip(y, -step * weight, step * weight), x)


class Lasso(penalties.Penalty):
    def value(self, x):
        return 0.15 * sum(abs(leaf).sum() for leaf in jax.tree.leaves(x))

    def prox(self, x, step):
        return soft(x, 0.15, step)


def l1(*x):
    return sum(cp.sum(cp.abs(leaf)) for leaf in x)


def rows(*x):
    return sum(cp.sum(cp.norm(leaf, 2, axis=1)) for leaf in x)


OWN = penalties.from_prox(soft, 0.15, value=Lasso().value)
# The options of each problem, and its penalty and constraints in CVXPY.
IN_ANY_GEOMETRY = {
    "parts": (
        {
            "l1": {"a": 0.15, "b": 0.0},
            "penalty": {"a": None, "b": penalties.l2_ball(1.0)},
        },
        lambda a, b: (0.15 * l1(a), [cp.norm(b, "fro") <= 1]),
    ),
    "two constraints": (
        {"penalty": {"a": penalties.simplex(2.0), "b": penalties.l2_ball(0.7, axis=1)}},
        lambda a, b: (0, [a >= 0, cp.sum(a) == 2, cp.norm(b, 2, axis=1) <= 0.7]),
    ),
    "spectral part": (
        {"l1": 0.15, "spectral": {"a": True, "b": False}},
        lambda a, b: (0.15 * (cp.normNuc(a) + l1(b)), []),
    ),
    "spectral bound": (
        {"l1": 0.15, "spectral": True, "upper": 1.0},
        lambda a, b: (
            0.15 * (cp.normNuc(a) + cp.normNuc(b)),
            [cp.sigma_max(a) <= 1, cp.sigma_max(b) <= 1],
        ),
    ),
    "tied": (
        {"l1": 0.3, "groups": UNITS},
        lambda a, b: (0.3 * rows(cp.hstack([a, b.T])), []),
    ),
    "tied ball": (
        {"radius": 4.0, "l2": 0.1, "groups": UNITS},
        lambda a, b: (
            0.05 * cp.sum_squares(cp.hstack([a, b.T])),
            [rows(cp.hstack([a, b.T])) <= 4],
        ),
    ),
    "non-negative": (
        {"l1": 0.3, "groups": {"a": 0, "b": 1}, "lower": 0.0},
        lambda a, b: (0.3 * rows(a, b.T), [a >= 0, b >= 0]),
    ),
}
EUCLIDEAN = {
    "sparse groups": (
        {"l1": 0.15, "penalty": penalties.group_lasso(0.2, {"a": 0, "b": 1})},
        lambda a, b: (0.15 * l1(a, b) + 0.2 * rows(a, b.T), []),
    ),
    "sparse tied": (
        {"l1": 0.15, "l2": 0.1, "penalty": penalties.group_lasso(0.2, UNITS)},
        lambda a, b: (
            0.15 * l1(a, b)
            + 0.2 * rows(w := cp.hstack([a, b.T]))
            + 0.05 * cp.sum_squares(w),
            [],
        ),
    ),
    "ridge": (
        {"l2": 0.5, "penalty": OWN},
        lambda a, b: (
            0.15 * l1(a, b) + (cp.sum_squares(a) + cp.sum_squares(b)) / 4,
            [],
        ),
    ),
    "uneven ridge": (
        {"l2": {"a": 0.5, "b": 0.0}, "penalty": OWN},
        lambda a, b: (0.15 * l1(a, b) + cp.sum_squares(a) / 4, []),
    ),
    "subclass": (
        {"l1": {"a": 0.0, "b": 0.3}, "penalty": {"a": Lasso(), "b": None}},
        lambda a, b: (0.15 * l1(a) + 0.3 * l1(b), []),
    ),
}
PROBLEMS = IN_ANY_GEOMETRY | EUCLIDEAN
RATE = optax.cosine_decay_schedule(1.0, STEPS)
ADAM = optax.adam(lambda count: 0.02 * RATE(count))
METHODS = {
    "proximal": functools.partial(eg.proximal, ADAM),
    "exp_md": functools.partial(eg.exp_md, RATE),
    "exp_ftrl": eg.exp_ftrl,
    "ada_ftrl": functools.partial(eg.ada_ftrl, 0.3),
}


@pytest.fixture(autouse=True)
def standard_promotion(strict_promotion):
    with jax.numpy_dtype_promotion("standard"):
        yield


def loss(p, x=X, y=Y):
    return ((x[:, :8] @ p["a"] + x[:, 8:] @ p["b"].T - y) ** 2).sum() / (2 * len(x))


def train(optimizer, start=ZEROS):
    def advance(carry, picks):
        grads = jax.grad(loss)(carry[0], jnp.asarray(X)[picks], jnp.asarray(Y)[picks])
        updates, state = optimizer.update(grads, carry[1], carry[0])
        return (params := optax.apply_updates(carry[0], updates), state), params

    picks = np.random.default_rng(1).integers(len(X), size=(STEPS, 32), dtype="int32")
    run = quick_jit(lambda p: jax.lax.scan(advance, (p, optimizer.init(p)), picks)[1])
    return jax.device_get(run(start))


def last(run):
    return jax.tree.map(lambda x: x[-1], run)


@functools.cache
def optimum(name):
    a, b = cp.Variable((8, 4)), cp.Variable((4, 8))
    penalty, constraints = PROBLEMS[name][1](a, b)
    error = cp.sum_squares(X[:, :8] @ a + X[:, 8:] @ b.T - Y) / (2 * len(X))
    problem = cp.Problem(cp.Minimize(error + penalty), constraints)
    problem.solve(cp.CLARABEL)
    return problem, (a, b), problem.value, {"a": a.value, "b": b.value}


CASES = [
    *((name, method) for name in IN_ANY_GEOMETRY for method in (*METHODS, "minimize")),
    *((name, method) for name in EUCLIDEAN for method in ("proximal", "minimize")),
]


@pytest.mark.parametrize(
    ("name", "method"),
    choose(
        CASES,
        *((name, "proximal") for name in ("parts", "non-negative", "sparse groups")),
        *((name, "exp_ftrl") for name in ("spectral bound", "tied")),
        ("ridge", "minimize"),
    ),
)
def test_it_ends_at_cvxpys_optimum_with_its_zeros_or_its_rank(name, method):
    options, (problem, variables, least, best) = PROBLEMS[name][0], optimum(name)
    if method == "minimize":
        result = eg.minimize(loss, ZEROS, **options)
        assert result.converged
        assert result.value == pytest.approx(least, rel=1e-4)
    end = (
        result.params
        if method == "minimize"
        else last(train(METHODS[method](**options)))
    )
    for variable, leaf in zip(variables, end.values(), strict=True):
        variable.value = np.float64(leaf)
    assert problem.objective.value < least * (1 + 3e-3)
    assert all(np.max(c.violation()) < 1e-5 for c in problem.constraints)
    if method == "exp_md":  # Under noise, mirror descent does not hold its zeros.
        return
    for key, leaf in end.items():
        spectral = options.get("spectral", False)
        if spectral is True or (spectral and spectral[key]):
            rank = np.linalg.matrix_rank
            assert rank(leaf, tol=1e-5) == rank(best[key], tol=1e-4) < 4
        else:
            # An entry at the edge of the support may fall on either side.
            assert np.sum(np.asarray(leaf != 0) != (abs(best[key]) > 1e-5)) <= 1


@pytest.mark.parametrize(
    ("penalty", "gram"),
    [
        (penalties.sphere(axis=1), lambda w: (w * w).sum(-1) - 1),
        (penalties.orthogonal(), lambda w: np.linalg.svd(w, compute_uv=False) - 1),
    ],
    ids=["sphere", "orthogonal"],
)
def test_a_set_holds_at_every_step_and_ends_no_higher_than_a_projection(penalty, gram):
    rng = np.random.default_rng(2)
    start = jax.tree.map(lambda x: np.float32(rng.normal(size=x.shape)), ZEROS)
    run = train(eg.proximal(ADAM, penalty=penalty), start)
    assert max(abs(gram(leaf)).max() for leaf in run.values()) < 1e-5

    def project(updates, params):
        return optax.tree.sub(
            penalty.prox(optax.tree.add(params, updates), 1.0), params
        )

    projected = train(optax.chain(ADAM, optax.stateless(project)), start)
    assert loss(last(run)) <= loss(last(projected))


def test_a_penalty_covers_its_subtree_as_a_whole_and_a_prox_gets_that_subtree():
    def on_pair(x, _, step):
        return {"left": x["right"] * 0 + 1, "right": x["left"] * 0 + 2}

    part = {"left": np.zeros(2, "float32"), "right": np.zeros(2, "float32")}
    penalty = [penalties.simplex(), penalties.from_prox(on_pair), None]
    optimizer = eg.proximal(optax.sgd(0.5), penalty=penalty)
    end = last(fit(optimizer, bowl, [part] * 3, 60, quick_jit)[0])
    expected = [[0.5, 0], [0.5, 0], [1, 1], [2, 2], *[[1, np.cos(2)]] * 2]
    assert_close(jax.tree.leaves(end), list(np.float32(expected)), 1e-3)


def test_a_concave_penalty_on_one_part_and_on_tied_slices_is_stationary():
    for options, sizes in [
        ({"penalty": {"a": penalties.mcp(0.3), "b": None}}, lambda p: abs(p["a"])),
        (
            {"penalty": penalties.mcp(0.3), "groups": UNITS},
            lambda p: np.linalg.norm(np.hstack([p["a"], p["b"].T]), axis=1),
        ),
    ]:
        for end in (
            eg.minimize(loss, ZEROS, **options).params,
            last(train(eg.proximal(ADAM, **options))),
        ):
            size, pull = sizes(end), sizes(jax.grad(loss)(end))
            assert 0 < np.count_nonzero(size) < size.size
            slope = np.maximum(0.3 - size / 3, 0)
            assert np.all(np.where(size == 0, pull - slope, abs(pull - slope)) < 0.04)


@pytest.mark.parametrize("inner", [ADAM, extra(optax.sgd(0.1))], ids=["adam", "sgd"])
def test_a_euclidean_term_acts_on_a_leaf_that_starts_with_no_gradient(inner):
    start = [np.float32([[3, 4], [0.3, 0.4]])] * 2
    optimizer = eg.proximal(inner, penalty=penalties.group_lasso(1.0, 0))
    run, _ = fit(
        optimizer, lambda p: ((p[0] - start[0]) ** 2).sum() / 2, start, STEPS, quick_jit
    )
    assert_close(last(run), [np.float32([[2.4, 3.2], [0, 0]]), 0 * start[0]], 1e-3)


def test_a_constraint_does_not_move_a_leaf_that_has_no_gradient():
    box = penalties.from_projection(optax.projections.projection_linf_ball, 9.0)
    start = [np.float32([0.6, -0.8])] * 3
    optimizer = eg.proximal(optax.adam(0.01), penalty=[None, box, penalties.sphere()])
    run, _ = fit(optimizer, lambda p: bowl(p[0]), start, 300, quick_jit)
    assert_close(run[1:], [np.broadcast_to(start[0], (300, 2))] * 2, 1e-6)


def test_the_solver_needs_no_scaling_for_the_sparse_group_lasso():
    x = np.float32(X[:40, :8] * np.logspace(-3, 3, 8))
    w = cp.Variable((8, 4))
    error = cp.sum_squares(x @ w - Y[:40]) / 80
    least = cp.Problem(cp.Minimize(error + 1e-3 * (l1(w) + rows(w)))).solve(cp.CLARABEL)
    result = eg.minimize(
        lambda w: ((x @ w - Y[:40]) ** 2).sum() / 80,
        ZEROS["a"],
        l1=1e-3,
        penalty=penalties.group_lasso(1e-3, 0),
    )
    assert result.converged
    assert result.value == pytest.approx(least, rel=1e-4)


def test_a_frozen_slice_stays_and_counts_in_the_norm_of_its_group():
    inner = optax.partition(
        {"a": optax.set_to_zero(), "b": optax.sgd(0.1)}, {k: k for k in "ab"}
    )
    optimizer = eg.proximal(inner, l1=1.0, groups=eg.Units({"a": 0, "b": 0}))
    start = {"a": np.float32([3]), "b": np.float32([0])}
    run, _ = fit(
        optimizer, lambda p: ((p["b"] - 4.8) ** 2).sum() / 2, start, 500, quick_jit
    )
    assert np.all(run["a"] == 3)
    assert_close(run["b"][-1], 4, 1e-3)  # There the penalty's slope is 4/5.


def test_a_curved_set_on_one_leaf_costs_another_leaf_no_zero():
    rng = np.random.default_rng(1)
    target = np.float32(np.arange(200) < 10)
    noise = np.float32(0.5 * rng.normal(size=(1000, 200)))
    adam = optax.adam(optax.cosine_decay_schedule(0.02, 1000))

    def nonzeros(**options):
        optimizer = eg.proximal(adam, **options)

        def advance(carry, noise):
            grads = [carry[0][0] - target + noise, carry[0][1] - jnp.arange(3.0)]
            updates, state = optimizer.update(grads, carry[1], carry[0])
            return (optax.apply_updates(carry[0], updates), state), None

        run = quick_jit(lambda p: jax.lax.scan(advance, (p, optimizer.init(p)), noise))
        return np.count_nonzero(run([0 * target, np.ones(3, "float32")])[0][0][0])

    assert nonzeros(l1=[0.1, 0.0], penalty=[None, penalties.sphere()]) <= 12
    assert nonzeros(penalty=penalties.group_lasso(0.1, [0, None])) <= 12


def test_a_prox_gets_the_array_of_an_nnx_variable():
    class Clipped(penalties.Penalty):
        def prox(self, x, step):
            return jnp.clip(x, -0.1, 0.1)

    params = nnx.state(nnx.Linear(2, 2, rngs=nnx.Rngs(0)))
    penalty = {"kernel": Clipped(), "bias": None}
    run, _ = fit(
        eg.proximal(optax.sgd(0.5), penalty=penalty), bowl, params, 30, quick_jit
    )
    bias, kernel = jax.tree.leaves(last(run))
    assert_close((abs(kernel), bias[0]), (0.1, 1.0))


def test_a_mask_must_not_split_the_arrays_of_a_unit():
    mask = [True, {"a": True, "b": False}]
    with pytest.raises(ValueError, match="leaves out `1/b`, but not the other"):
        eg.proximal(ADAM, l1=0.1, groups=UNITS, mask=mask).init([ZEROS] * 2)


def test_the_solver_compiles_once_for_tied_groups_and_shrink_cuts_them():
    eg.minimize(loss, ZEROS, l1=0.2, groups=UNITS)
    with no_compilation():
        result = eg.minimize(loss, ZEROS, l1=0.3, groups=UNITS)
    assert eg.shrink(result.params, UNITS)["b"].shape == (4, 5)


@pytest.mark.parametrize("name", ["tied", "two constraints", "sparse tied"])
def test_blocks_keep_the_shardings_of_an_explicit_mesh(name):
    if jax.__version_info__ < (0, 7):
        pytest.skip("Groups need sharding rules that this version of JAX lacks.")
    optimizer = eg.proximal(optax.sgd(0.1), **PROBLEMS[name][0])

    def run(params):
        def advance(_, carry):
            grads = jax.tree.map(jnp.cos, carry[0])
            updates, state = optimizer.update(grads, carry[1], carry[0])
            return optax.apply_updates(carry[0], updates), state

        return jax.lax.fori_loop(0, 3, advance, (params, optimizer.init(params)))[0]

    start = {"a": TRUTH[:8] + 0.1, "b": TRUTH[8:].T}
    mesh = jax.make_mesh((4, 2), ("x", "y"), axis_types=(AxisType.Explicit,) * 2)
    with jax.set_mesh(mesh):
        sharding = NamedSharding(mesh, PartitionSpec("x", "y"))
        end = quick_jit(run)(jax.device_put(start, sharding))
    assert_close(end, quick_jit(run)(start))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": (UNITS, eg.Units({"a": 1}))}, "entry of `a` in two groups"),
        ({"groups": UNITS, "l1": {"a": 0.1, "b": 0.0}}, "`l1` differs within a group"),
        ({"groups": UNITS, "l1": np.ones((1, 1))}, "`l1` differs within a group"),
        (
            {"groups": UNITS, "penalty": {"a": penalties.l2_ball(1.0), "b": None}},
            "`penalty` differs between arrays",
        ),
        (
            {"groups": UNITS, "penalty": dict.fromkeys("ab", penalties.l2_ball(1.0))},
            "`penalty` differs between arrays",
        ),
        ({"penalty": penalties.sphere(axis=2)}, "`axis` of `penalty` is"),
        ({"l1": 0.1, "penalty": {"a": OWN, "b": None}}, "not combine with `l1`"),
        (
            {"radius": 1.0, "penalty": {"a": OWN, "b": None}},
            "not combine with `radius`",
        ),
        ({"l2": {"a": 0.1, "b": 0.0}, "penalty": OWN}, "`l2` must be one number"),
        ({"penalty": {"a": [OWN, OWN], "b": None}}, "one value for each leaf"),
    ],
)
def test_what_has_no_right_result_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        eg.ada_md(**options).init(ZEROS)


@pytest.mark.parametrize(
    "options",
    [
        lambda t: {"groups": 0, "lower": t},
        lambda t: {"groups": UNITS, "l1": {"a": t, "b": 0.0}},
        lambda t: {"l2": {"a": t, "b": 0.0}, "penalty": OWN},
    ],
)
def test_the_same_mistakes_give_nan_if_they_are_traced(options):
    run = quick_jit(lambda t: loop(eg.ada_md(**options(t)), bowl, ZEROS, 1))
    assert np.isfinite(run(0.0)[0]["a"]).all()
    assert np.isnan(run(0.1)[0]["a"]).all()
