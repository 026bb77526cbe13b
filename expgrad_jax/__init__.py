"""Optax optimisers for sparse, low-rank and constrained problems.

`exp_md` and `exp_ftrl` implement the optimistic exponentiated update of Shao, Sivrikaya
and Albayrak (2022). `proximal` adds the same penalties and constraints to your own
optimiser. `minimize` solves a problem in one call, `ada_exp` learns from sparse or
unscaled features, and `sparsify` trains networks to a given sparsity. If it removes
whole `Units`, `shrink` cuts them out of the arrays.
"""

from expgrad_jax import explain, kernels, links, penalties
from expgrad_jax._two_point import two_point_grad
from expgrad_jax.compat._states import upgrade_state
from expgrad_jax.optimizers._adaptive import (
    ada_ftrl,
    ada_md,
    eg_pm,
    exp_ftrl,
    exp_md,
    hu,
    pnorm,
)
from expgrad_jax.optimizers._fista import exp_fista, fista
from expgrad_jax.optimizers._sparse import sparse_params
from expgrad_jax.optimizers.ada_exp._dense import ada_exp
from expgrad_jax.optimizers.ada_exp._lazy import lazy_ada_exp
from expgrad_jax.optimizers.proximal._proximal import proximal
from expgrad_jax.optimizers.sparsify._sparsify import sparsify
from expgrad_jax.solver._minimize import MinimizeResult, minimize
from expgrad_jax.units._shrink import shrink
from expgrad_jax.units._units import Units

__all__ = [
    "MinimizeResult",
    "Units",
    "ada_exp",
    "ada_ftrl",
    "ada_md",
    "eg_pm",
    "exp_fista",
    "exp_ftrl",
    "exp_md",
    "explain",
    "fista",
    "hu",
    "kernels",
    "lazy_ada_exp",
    "links",
    "minimize",
    "penalties",
    "pnorm",
    "proximal",
    "shrink",
    "sparse_params",
    "sparsify",
    "two_point_grad",
    "upgrade_state",
]
