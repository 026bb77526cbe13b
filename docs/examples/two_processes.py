"""One lasso, with its columns and weights split between two processes.

Run it twice at once: ``python two_processes.py 127.0.0.1:PORT 0``, and with ``1``.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import expgrad_jax as eg

address, process = sys.argv[1], int(sys.argv[2])
jax.distributed.initialize(address, 2, process, coordinator_bind_address=address)
mesh = jax.make_mesh((jax.device_count(),), ("features",), (AxisType.Auto,))


def split(array: np.ndarray, *axes: str | None) -> jax.Array:
    """Gives each device its own part of the array."""
    sharding = NamedSharding(mesh, PartitionSpec(*axes))
    return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)


rows = np.random.default_rng(0).normal(size=(100, 400)).astype("float32")
targets = 2 * rows[:, 0] - rows[:, -1]


@jax.jit
def fit(rows: jax.Array, start: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Returns the objective and the number of non-zeros."""
    result = eg.minimize(
        lambda w: jnp.mean((rows @ w - targets) ** 2) / 2, start, l1=0.1
    )
    return result.value, jnp.count_nonzero(result.params)


start = split(np.zeros(400, "float32"), "features")
print(*fit(split(rows, None, "features"), start))
jax.distributed.shutdown()
