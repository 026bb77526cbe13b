"""Tells a loss that is surely smooth, which spares compiling the remedies for kinks."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from expgrad_jax.solver.programs._jaxprs import CALLS, core, reached

if TYPE_CHECKING:
    from jax.extend.core import Jaxpr

SMOOTH_PRIMITIVES = {
    *("add", "add_any", "sub", "neg", "mul", "div", "integer_pow", "square"),
    *("exp", "expm1", "log", "log1p", "logistic", "tanh", "sin", "cos", "erf"),
    *("dot_general", "bcoo_dot_general", "bcsr_dot_general", "conv_general_dilated"),
    *("reduce_sum", "cumsum", "convert_element_type", "broadcast_in_dim", "reshape"),
    *("squeeze", "transpose", "slice", "gather", "concatenate", "pad", "copy"),
}
# JAX writes these with kinks, and gives them right derivatives.
SMOOTH_FUNCTIONS = {"softplus", "logaddexp", "log_sigmoid", "log_softmax"}


def is_smooth(jaxpr: Jaxpr, inputs: Sequence[Any]) -> bool:
    """Whether all that depends on the inputs is on the lists."""
    varying = reached(jaxpr.eqns, inputs)
    for line in jaxpr.eqns:
        name = line.primitive.name
        if varying.isdisjoint(line.outvars) or name in SMOOTH_PRIMITIVES:
            continue
        if name not in CALLS:
            return False
        body = line.params[CALLS[name]].jaxpr
        pairs = zip(body.invars, line.invars, strict=True)
        moving = [
            v
            for v, given in pairs
            if isinstance(given, core().Var) and given in varying
        ]
        if line.params.get("name") not in SMOOTH_FUNCTIONS and not is_smooth(
            body, moving
        ):
            return False
    return True
