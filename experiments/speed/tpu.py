"""Compiles steps with the real TPU compiler, which runs on a CPU."""

import functools
import importlib.util
import os
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import expgrad_jax as eg
from experiments.common.files import InputError

# With these, the compiler looks for no chip and asks no cloud host.
ENVIRONMENT = {
    "TPU_SKIP_MDS_QUERY": "1",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_WORKER_HOSTNAMES": "localhost",
}
SIDE, TABLE_ROWS = 4096, 2**24
SPECTRAL_SIDE = 256  # A larger SVD takes minutes to compile.
LABELS = np.random.default_rng(0).integers(100, size=(SIDE, 1))
ADAM = optax.adam(1e-3)
STEPS = {
    "Adam": ADAM,
    "exp_md, l1": eg.exp_md(l1=0.1),
    "exp_md, elastic net and box": eg.exp_md(l1=0.1, l2=0.1, lower=-1.0, upper=1.0),
    "exp_md, ℓ1 ball": eg.exp_md(radius=10.0),
    "exp_md, accelerated": eg.exp_md(l1=0.1, accelerate=True),
    "exp_md, groups by axis": eg.exp_md(l1=0.1, groups=0),
    "exp_md, groups by labels": eg.exp_md(l1=0.1, groups=LABELS),
    "exp_md, MCP": eg.exp_md(penalty=eg.penalties.mcp(0.1)),
    "exp_md, simplex": eg.exp_md(penalty=eg.penalties.simplex(1.0)),
    "exp_md, ℓ2 ball": eg.exp_md(penalty=eg.penalties.l2_ball(1.0)),
    "exp_md, spectral": eg.exp_md(l1=0.1, spectral=True),
    **{
        f"{name}, l1": getattr(eg, name)(l1=0.1)
        for name in ("exp_ftrl", "ada_md", "ada_ftrl", "hu", "pnorm", "ada_exp")
    },
    "eg_pm": eg.eg_pm(radius=10.0),
    "fista, l1": eg.fista(l1=0.1),
    "exp_fista, l1": eg.exp_fista(l1=0.1),
    "sparsify": eg.sparsify(ADAM, 0.9, steps=1000),
    "sparsify, channels": eg.sparsify(ADAM, 0.5, steps=1000, groups=-1),
    "sparsify, 2:4": eg.sparsify(ADAM, "2:4", steps=1000),
}


class Estimate(NamedTuple):
    """What the compiler says of a program. It counts a loop's body once.

    Attributes:
        cycles: The estimated cycles.
        scratch: A chip's scratch memory, in copies of its part of the weights.
    """

    cycles: int
    scratch: float


def mesh_of(chips: int) -> Mesh:
    """Returns TPU v5e chips that can be compiled for, and not run on."""
    if importlib.util.find_spec("libtpu") is None:
        raise InputError(
            'This needs the TPU compiler. In a new environment, run pip install . "jax[tpu]" click.'
        )
    os.environ.update(ENVIRONMENT)
    jax.config.update("jax_platforms", "cpu")
    devices = topologies.get_topology_desc("v5e:2x2", "tpu").devices
    return Mesh(np.array(devices[:chips]), ("rows",))


def programs() -> Iterator[tuple[str, Callable[[Mesh], Estimate]]]:
    """Yields the name of each program, and a function that compiles it."""
    for name, optimizer in STEPS.items():
        side = SPECTRAL_SIDE if "spectral" in name else SIDE
        yield name, functools.partial(_step, optimizer, side)
    yield "lazy_ada_exp", functools.partial(_lazy_step, (TABLE_ROWS,))
    yield "lazy_ada_exp, rows of 128", functools.partial(_lazy_step, (2**17, 128))
    for dtype in ("float32", "float64"):
        yield f"minimize, {dtype}", functools.partial(_minimize, dtype)


def _step(optimizer: Any, side: int, mesh: Mesh) -> Estimate:
    def step(params: Any, state: Any, grads: Any, value: Any) -> Any:
        updates, state = optimizer.update(
            grads, state, params, value=value, value_fn=lambda w: (w * w).sum()
        )
        return optax.apply_updates(params, updates), state

    params = jax.ShapeDtypeStruct((side, side), "float32")
    state, value = jax.eval_shape(optimizer.init, params), jnp.float32(1)
    return _compile(step, (params, state, params, value), (0, 1), mesh)


def _lazy_step(shape: tuple[int, ...], mesh: Mesh) -> Estimate:
    learner = eg.lazy_ada_exp(l1=1e-6)

    def step(_: Any, state: Any, ids: Any) -> Any:
        loss = jax.grad(lambda rows: jax.nn.softplus(rows.sum(1)).mean())
        return learner.update(loss(learner.read(state, ids)), state, ids)

    table = jax.ShapeDtypeStruct(shape, "float32")
    ids = jax.ShapeDtypeStruct((64, 50), "int32")
    return _compile(step, (table, jax.eval_shape(learner.init, table), ids), (1,), mesh)


def _minimize(dtype: str, mesh: Mesh) -> Estimate:
    def fit(start: Any, rows: Any) -> Any:
        return eg.minimize(lambda w: jax.nn.softplus(rows @ w).mean(), start, l1=0.01)

    with jax.enable_x64(dtype == "float64"):
        shapes = [jax.ShapeDtypeStruct(shape, dtype) for shape in ((128,), (1024, 128))]
        return _compile(fit, shapes, (), mesh)


def _compile(function: Any, arguments: Any, donated: Any, mesh: Mesh) -> Estimate:
    """Splits each array by its rows. The first argument is the weights."""

    def placed(leaf: Any) -> jax.ShapeDtypeStruct:
        sharding = NamedSharding(mesh, PartitionSpec(*mesh.axis_names[: leaf.ndim]))
        return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=sharding)

    lowered = jax.jit(function, donate_argnums=donated).lower(
        *jax.tree.map(placed, arguments)
    )
    compiled: Any = lowered.compile()
    cycles = re.findall(r'"estimated_cycles":"(\d+)"', compiled.as_text())
    weights = arguments[0].size * arguments[0].dtype.itemsize / mesh.size
    scratch = compiled.memory_analysis().temp_size_in_bytes / weights
    return Estimate(sum(map(int, cycles)), scratch)
