"""What a loss may do under `pmap` and `shard_map`."""

from typing import Any

import jax

from expgrad_jax.numerics._sharding import varying_axes
from expgrad_jax.solver.programs._jaxprs import equations
from expgrad_jax.solver.programs._program import Program, or_else

COLLECTIVES = ("psum", "pmax", "pmin", "ppermute", "all_", "reduce_scatter")


def check_collectives(loss: Program, own_axes: frozenset[str]) -> None:
    """Refuses a loss whose devices would wait for each other in unequal loops.

    ``own_axes`` are those along which each shard has a problem of its own.
    """
    lines = equations(loss.code.jaxpr.eqns, skip=("shard_map", "xla_pmap"))
    for line in or_else(lambda: list(lines), list[Any]()):
        if line.primitive.name.startswith(COLLECTIVES):
            axes = jax.tree.leaves([line.params.get(k) for k in ("axes", "axis_name")])
            shared = varying_axes([v.aval for v in line.invars]) - own_axes
            if any(not isinstance(axis, int) and axis not in shared for axis in axes):
                raise ValueError(
                    f"`fun` calls `{line.primitive.name}` over a mapped axis, along "
                    "which `minimize` would solve a problem for each index. For one "
                    "fit to all data, call `minimize` outside `pmap` or `vmap`, on "
                    "data that `jax.device_put` has sharded, and use a plain mean."
                )
