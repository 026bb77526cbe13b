"""Penalties and constraints to pass to an optimiser or `minimize` as ``penalty``."""

from expgrad_jax.penalties._concave import Concave, mcp, scad
from expgrad_jax.penalties._custom import from_projection, from_prox
from expgrad_jax.penalties._l2_ball import l2_ball
from expgrad_jax.penalties._simplex import simplex
from expgrad_jax.regularisers._penalty import Penalty

__all__ = [
    "Concave",
    "Penalty",
    "from_projection",
    "from_prox",
    "l2_ball",
    "mcp",
    "scad",
    "simplex",
]
