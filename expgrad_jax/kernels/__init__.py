"""The paper's formulas as pure functions, and the classes of the geometries.

The functions work with ``jax.jit``, ``jax.vmap`` and ``jax.grad``.
"""

from expgrad_jax.kernels._entropy import (
    bregman_divergence,
    entropy,
    entropy_conjugate,
    inverse_mirror_map,
    mirror_map,
)
from expgrad_jax.kernels._geometry import (
    Entropic,
    Euclidean,
    Exponentiated,
    Geometry,
    Hyperbolic,
)
from expgrad_jax.kernels._lambert import lambert_w, lambert_w_exp
from expgrad_jax.kernels._operators import project_l1_ball, prox_elastic_net

__all__ = [
    "Entropic",
    "Euclidean",
    "Exponentiated",
    "Geometry",
    "Hyperbolic",
    "bregman_divergence",
    "entropy",
    "entropy_conjugate",
    "inverse_mirror_map",
    "lambert_w",
    "lambert_w_exp",
    "mirror_map",
    "project_l1_ball",
    "prox_elastic_net",
]
