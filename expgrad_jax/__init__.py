"""Composite optimisation as Optax optimisers: sparse, low-rank and constrained."""

from expgrad_jax import explain, kernels, links
from expgrad_jax.applications._minimize import MinimizeResult, minimize
from expgrad_jax.applications._two_point import two_point_grad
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

__all__ = [
    "MinimizeResult",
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
    "links",
    "minimize",
    "pnorm",
    "sparse_params",
    "two_point_grad",
]
