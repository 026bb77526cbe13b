"""Compiles steps with the real TPU compiler, which runs on a CPU."""

import functools
import importlib.util
import math
import os
import re
from collections.abc import Iterator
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
SIDE = 4096
TABLES = {"lazy_ada_exp": (2**24,), "lazy_ada_exp, rows of 128": (2**17, 128)}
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
    "proximal, l1": eg.proximal(ADAM, l1=0.1),
    "proximal, groups": eg.proximal(ADAM, l1=0.1, groups=0),
    "proximal, ℓ1 ball": eg.proximal(ADAM, radius=10.0),
    "proximal, ℓ2 ball for each row": eg.proximal(
        ADAM, penalty=eg.penalties.l2_ball(1.0, axis=1)
    ),
    "sparsify": eg.sparsify(ADAM, 0.9, steps=1000),
    "sparsify, channels": eg.sparsify(ADAM, 0.5, steps=1000, groups=-1),
    "sparsify, 2:4": eg.sparsify(ADAM, "2:4", steps=1000),
}


class Estimate(NamedTuple):
    """What the compiler says of one chip. It counts a loop's body once."""

    cycles: int
    scratch_bytes: int


def mesh_of(chips: int) -> Mesh:
    """Returns TPU v5e chips that can be compiled for, and not run on."""
    if importlib.util.find_spec("libtpu") is None:
        raise InputError(
            "This needs the TPU compiler. In an environment of its own, run "
            'pip install . "jax[tpu]" click.'
        )
    os.environ.update(ENVIRONMENT)
    devices = topologies.get_topology_desc("v5e:2x2", "tpu").devices
    return Mesh(np.array(devices[:chips]), ("rows",))


def estimates(mesh: Mesh) -> Iterator[dict[str, Any]]:
    """Compiles each program. A step stands beside Adam's on the same weights."""

    def row(name: str, shape: tuple[int, ...], estimate: Estimate) -> dict[str, Any]:
        return (
            {"program": name}
            | estimate._asdict()
            | {
                "over_adam": estimate.cycles / _step(ADAM, shape, mesh).cycles,
                "copies": estimate.scratch_bytes * mesh.size / (4 * math.prod(shape)),
            }
        )

    for name, optimizer in STEPS.items():
        shape = (SPECTRAL_SIDE if "spectral" in name else SIDE,) * 2
        yield row(name, shape, _step(optimizer, shape, mesh))
    for name, table in TABLES.items():
        yield row(name, table, _lazy_step(table, mesh))
    for dtype in ("float32", "float64"):
        yield {"program": f"minimize, {dtype}"} | _minimize(dtype, mesh)._asdict()


@functools.cache
def _step(optimizer: Any, shape: tuple[int, ...], mesh: Mesh) -> Estimate:
    def step(params: Any, state: Any, grads: Any, value: Any) -> Any:
        updates, state = optimizer.update(
            grads, state, params, value=value, value_fn=lambda w: (w * w).sum()
        )
        return optax.apply_updates(params, updates), state

    params = jax.ShapeDtypeStruct(shape, "float32")
    state, value = jax.eval_shape(optimizer.init, params), jnp.float32(1)
    return _compile(step, (params, state, params, value), (0, 1), mesh)


def _lazy_step(shape: tuple[int, ...], mesh: Mesh) -> Estimate:
    learner = eg.lazy_ada_exp(l1=1e-6)

    def step(state: Any, ids: Any) -> Any:
        loss = jax.grad(lambda rows: jax.nn.softplus(rows.sum(1)).mean())
        return learner.update(loss(learner.read(state, ids)), state, ids)

    table = jax.ShapeDtypeStruct(shape, "float32")
    ids = jax.ShapeDtypeStruct((64, 50), "int32")
    return _compile(step, (jax.eval_shape(learner.init, table), ids), (0,), mesh)


def _minimize(dtype: str, mesh: Mesh) -> Estimate:
    def fit(start: Any, rows: Any) -> Any:
        return eg.minimize(lambda w: jax.nn.softplus(rows @ w).mean(), start, l1=0.01)

    with jax.enable_x64(dtype == "float64"):
        shapes = [jax.ShapeDtypeStruct(shape, dtype) for shape in ((128,), (1024, 128))]
        return _compile(fit, shapes, (), mesh)


def _compile(function: Any, arguments: Any, donated: Any, mesh: Mesh) -> Estimate:
    """Splits each array by its rows."""

    def placed(leaf: Any) -> jax.ShapeDtypeStruct:
        sharding = NamedSharding(mesh, PartitionSpec(*mesh.axis_names[: leaf.ndim]))
        return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=sharding)

    lowered = jax.jit(function, donate_argnums=donated).lower(
        *jax.tree.map(placed, arguments)
    )
    compiled: Any = lowered.compile()
    cycles = re.findall(r'"estimated_cycles":"(\d+)"', compiled.as_text())
    scratch = compiled.memory_analysis().temp_size_in_bytes
    return Estimate(sum(map(int, cycles)), scratch)
