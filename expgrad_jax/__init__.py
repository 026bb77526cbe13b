"""Composite optimisation as Optax optimisers: sparse, low-rank and constrained."""

from expgrad_jax import kernels, links
from expgrad_jax.optimizers._adaptive import (
    ada_ftrl,
    ada_md,
    eg_pm,
    exp_ftrl,
    exp_md,
    hu,
    pnorm,
)
from expgrad_jax.optimizers._sparse import sparse_params

__all__ = [
    "ada_ftrl",
    "ada_md",
    "eg_pm",
    "exp_ftrl",
    "exp_md",
    "hu",
    "kernels",
    "links",
    "pnorm",
    "sparse_params",
]
