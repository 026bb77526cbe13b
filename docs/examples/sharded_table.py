"""A table of clicks, with its rows split between processes.

Run it twice at once: ``python sharded_table.py 127.0.0.1:PORT 0``, and with ``1``.
With no arguments, it runs alone.
"""

import sys

import jax
import numpy as np
import optax
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import expgrad_jax as eg

if sys.argv[1:]:
    address, process = sys.argv[1], int(sys.argv[2])
    jax.distributed.initialize(address, 2, process, coordinator_bind_address=address)
mesh = jax.make_mesh((jax.device_count(),), ("rows",), (AxisType.Auto,))
by_row = NamedSharding(mesh, PartitionSpec("rows"))
table = jax.numpy.zeros(4096, device=by_row)
learner = eg.lazy_ada_exp(l1=5e-5)


def loss(rows: jax.Array, clicks: jax.Array) -> jax.Array:
    """The mean log loss of a batch."""
    return optax.sigmoid_binary_cross_entropy(rows.sum(-1), clicks).mean()


def step(state: tuple, ids: jax.Array, clicks: jax.Array) -> tuple:
    """Learns from one batch, which every process is given."""
    grads = jax.grad(loss)(learner.read(state, ids), clicks)
    return learner.update(grads, state, ids)


state, advance = learner.init(table), jax.jit(step, donate_argnums=0)
batches = np.random.default_rng(0).integers(4096, size=(50, 64, 8))
for ids in batches:
    state = advance(state, ids, np.float32(ids[:, 0] < 2048))
weights = jax.jit(learner.read)(state)
print(len(state.tables.addressable_shards[0].data), abs(weights).sum())
jax.distributed.shutdown()
