"""Reads from a function's equations what the solver must know about it.

Only equations count. The name of a function says nothing about what it computes.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp

from expgrad_jax.numerics._sharding import varying_axes
from expgrad_jax.solver.programs import _jaxprs

if TYPE_CHECKING:
    from jax.extend.core import Jaxpr, JaxprEqn

SMOOTH_PRIMITIVES = {
    *("add", "add_any", "sub", "neg", "mul", "div", "integer_pow", "square"),
    *("exp", "expm1", "log", "log1p", "logistic", "tanh", "sin", "cos", "erf"),
    *("dot_general", "bcoo_dot_general", "bcsr_dot_general", "conv_general_dilated"),
    *("reduce_sum", "cumsum", "convert_element_type", "broadcast_in_dim", "reshape"),
    *("squeeze", "transpose", "slice", "gather", "concatenate", "pad", "copy"),
}
COLLECTIVES = ("psum", "pmax", "pmin", "ppermute", "all_", "reduce_scatter")


def is_smooth(jaxpr: Jaxpr, inputs: Sequence[Any]) -> bool:
    """Whether the gradient of a flattened jaxpr passes through smooth steps only."""
    # `log_softmax` subtracts a maximum, but stops the gradient there.
    lines = [line for line in jaxpr.eqns if line.primitive.name != "stop_gradient"]
    varying = _jaxprs.reached(lines, inputs)
    kinks = [
        output
        for line in lines
        if not varying.isdisjoint(line.outvars)
        and not (line.primitive.name in SMOOTH_PRIMITIVES or _is_logaddexp(line))
        for output in line.outvars
    ]
    return _jaxprs.reached(lines, kinks).isdisjoint(_jaxprs.variables(jaxpr.outvars))


def _is_logaddexp(line: JaxprEqn) -> bool:
    """JAX writes it with kinks that cancel, and gives it the right derivative."""
    if line.primitive.name != "custom_jvp_call" or len(line.invars) != 2:
        return False
    body = line.params["call_jaxpr"]
    kinds = [variable.aval for variable in body.jaxpr.invars]
    if not all(jnp.issubdtype(kind.dtype, jnp.floating) for kind in kinds):
        return False
    try:
        own = jax.make_jaxpr(jnp.logaddexp)(*kinds).eqns[-1].params["call_jaxpr"]
    except (TypeError, ValueError):  # The two inputs do not even broadcast.
        return False
    return _jaxprs.fingerprint(body) == _jaxprs.fingerprint(own)


def check_collectives(loss: Jaxpr, own_axes: frozenset[str]) -> None:
    """Refuses a loss whose devices would wait for each other in unequal loops.

    ``own_axes`` are those along which each shard has a problem of its own.
    """
    lines = _jaxprs.equations(loss.eqns, skip=("shard_map", "xla_pmap"))
    for line in _jaxprs.or_else(lambda: list(lines), list[Any]()):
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


def widest_array(function: Callable[[jax.Array], Any], argument: jax.Array) -> int:
    """Returns the size of the largest array that it computes, or a huge bound."""
    lines = _jaxprs.equations(jax.make_jaxpr(function)(argument).eqns)
    sizes = (getattr(v.aval, "size", 1) for line in lines for v in line.outvars)
    return _jaxprs.or_else(lambda: max([argument.size, *sizes]), sys.maxsize)
