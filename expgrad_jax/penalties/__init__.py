"""Penalties and constraints to pass to an optimiser or `minimize` as ``penalty``."""

from expgrad_jax.penalties._concave import mcp, scad
from expgrad_jax.penalties._custom import from_projection, from_prox
from expgrad_jax.penalties._group_lasso import group_lasso
from expgrad_jax.penalties._l2_ball import l2_ball
from expgrad_jax.penalties._orthogonal import orthogonal
from expgrad_jax.penalties._simplex import simplex
from expgrad_jax.penalties._sphere import sphere
from expgrad_jax.regularisers._penalty import Concave, Penalty

__all__ = [
    "Concave",
    "Penalty",
    "from_projection",
    "from_prox",
    "group_lasso",
    "l2_ball",
    "mcp",
    "orthogonal",
    "scad",
    "simplex",
    "sphere",
]
