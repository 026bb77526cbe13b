"""Recognises a smooth loss, for which the stage for kinks need not be compiled.

Only equations count. The name of a function says nothing about what it computes.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp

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
