"""What a step and an `init` may cost on a large model, and on an accelerator."""

import collections
import functools
import tracemalloc

import jax
import jax.extend
import numpy as np
import optax
import pytest
from jax.interpreters.partial_eval import dce_jaxpr
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import expgrad_jax as eg
from tests.support import choose, quick_jit

pytestmark = pytest.mark.usefixtures("standard_promotion")
proximal = functools.partial(eg.proximal, optax.adam(1e-2))
penalties = eg.penalties
# Each takes the number of leaves.
OPTIMIZERS = {
    "l1": lambda n: proximal(l1=0.1),
    "centred box": lambda n: proximal(upper=0.1, center=0.5),
    "groups": lambda n: proximal(l1=0.1, groups=0),
    "ball": lambda n: proximal(radius=1.0),
    "rows": lambda n: proximal(penalty=penalties.simplex(axis=1)),
    "rows by leaf": lambda n: eg.exp_md(
        penalty=[penalties.l2_ball(1.0, axis=1) for _ in range(n)]
    ),
    "sphere": lambda n: proximal(penalty=penalties.sphere(axis=1)),
    "group lasso": lambda n: proximal(penalty=penalties.group_lasso(0.1, 0)),
    "exp_ftrl": lambda n: eg.exp_ftrl(l1=0.1, l2=0.1, groups=0, accelerate=True),
    "ada_exp": lambda n: eg.ada_exp(l1=0.1, groups=0),
    "sparsify": lambda n: eg.sparsify(optax.adam(1e-2), 0.5, steps=1000),
}
SPECTRAL = {
    "low rank": lambda n: proximal(l1=0.1, spectral=True),
    "bound": lambda n: proximal(upper=0.1, spectral=True),
    "orthogonal": lambda n: proximal(penalty=penalties.orthogonal()),
    "exp_md": lambda n: eg.exp_md(radius=1.0, spectral=True),
}


def primitives(jaxpr):
    counts = collections.Counter(equation.primitive.name for equation in jaxpr.eqns)
    # A choice by platform is a `cond` too, but it is made while compiling.
    counts["cond"] -= counts["platform_index"]
    for equation in jaxpr.eqns:
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            counts.update(primitives(inner))
    return counts


def growth(make, shape):
    """Returns the conditionals, loops and barriers that one more leaf adds."""

    def control_flow(n):
        optimizer, params = make(n), [jax.ShapeDtypeStruct(shape, "float32")] * n
        state = jax.eval_shape(optimizer.init, params)
        jaxpr = jax.make_jaxpr(optimizer.update)(params, state, params).jaxpr
        counts = primitives(dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[0])
        return np.array([counts[k] for k in ("cond", "while", "optimization_barrier")])

    return (control_flow(3) - control_flow(2)).tolist()


@pytest.mark.parametrize("name", choose(OPTIMIZERS, "groups", "rows"))
@pytest.mark.parametrize("shape", [(4, 4), (600, 500)], ids=["joined", "apart"])
def test_control_flow_does_not_grow_with_the_leaves(name, shape):
    assert growth(OPTIMIZERS[name], shape) == [0, 0, 0]


@pytest.mark.parametrize("name", choose(SPECTRAL, "low rank"))
def test_a_matrix_has_one_conditional(name):
    assert growth(SPECTRAL[name], (600, 500)) == [1, 0, 0]


@pytest.mark.parametrize("name", choose(OPTIMIZERS, "l1"))
def test_leaves_that_only_in_shardings_shards_stay_on_their_devices(name):
    mesh = jax.make_mesh((8,), ("x",), axis_types=(AxisType.Auto,))
    specs = [PartitionSpec("x", None), PartitionSpec(None, "x")] * 2
    placed = [NamedSharding(mesh, spec) for spec in specs]
    optimizer = OPTIMIZERS[name](4)
    params = [jax.ShapeDtypeStruct((64, 64), "float32")] * 4
    state = jax.eval_shape(optimizer.init, params)
    update = quick_jit(
        optimizer.update,
        in_shardings=(placed, None, placed),
        out_shardings=(placed, None),
    )
    assert "all-to-all" not in update.lower(params, state, params).compile().as_text()


ROWS = np.linspace(1, 2, 4096, dtype="float32")[:, None]


@pytest.mark.parametrize(
    "optimizer",
    [
        proximal(penalty=penalties.l2_ball(1.0, axis=1), lower=-1.0),
        proximal(penalty=penalties.simplex(), upper=0.5),
        eg.exp_md(radius=1.0, upper=ROWS),
        eg.exp_ftrl(l1=ROWS, groups=0),
    ],
    ids=["l2_ball", "simplex", "ball", "groups"],
)
def test_an_abstract_init_builds_no_large_array(optimizer):
    tracemalloc.start()
    try:
        jax.eval_shape(optimizer.init, jax.ShapeDtypeStruct((4096, 4096), "float32"))
        assert tracemalloc.get_traced_memory()[1] < 4096**2
    finally:
        tracemalloc.stop()
