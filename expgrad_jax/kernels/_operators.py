"""The proximal operator and the projection, as functions of a primal point."""

import jax
from jax.typing import ArrayLike

from expgrad_jax._trees import PyTree, like, widened_copy, working_dtype
from expgrad_jax.kernels._geometry import Entropic, Geometry
from expgrad_jax.numerics._elementary import as_float
from expgrad_jax.regularisers.structures._layout import Spectral


def prox_elastic_net(
    y: PyTree,
    l1: PyTree = 0.0,
    l2: PyTree = 0.0,
    *,
    radius: ArrayLike | None = None,
    lower: PyTree = None,
    upper: PyTree = None,
    geometry: Geometry | None = None,
    spectral: Spectral = False,
) -> PyTree:
    """The Bregman proximal operator of the elastic net.

    Returns the ``x`` that minimises ``l1·‖x‖₁ + l2/2·‖x‖₂² + B(x, y)`` subject to the
    box and the ℓ1 ball. ``B`` is the Bregman divergence of ``geometry``. The default
    geometry is ``Entropic(1/d)``, where ``d`` is the number of entries of ``y``. The
    other arguments are described in `exp_md`.

    Examples:
        >>> y = jnp.array([3.0, -0.5])
        >>> geometry = eg.kernels.Entropic(beta=1.0)
        >>> x = eg.kernels.prox_elastic_net(y, jnp.log(2), geometry=geometry)
        >>> print(jnp.array_str(x, precision=2))
        [1. 0.]
    """
    # Imported here, since the regularisers are built on the other kernels.
    from expgrad_jax.regularisers._options import Options

    y = jax.tree.map(as_float, y)
    composite = Options(l1, l2, radius, lower, upper, spectral)
    composite.check(y)
    leaves, regulariser = jax.tree.leaves(widened_copy(y)), composite.bind(y)
    geometry = composite.adapt(geometry or Entropic())
    geometry = geometry.sized(regulariser.layout.dimension(leaves), working_dtype(y))
    solution = regulariser.prox(geometry, geometry.mirror(leaves, regulariser.layout))
    return jax.tree.map(lambda x, y: x.astype(y.dtype), like(y, solution.primal), y)


def project_l1_ball(
    y: PyTree,
    radius: ArrayLike = 1.0,
    *,
    geometry: Geometry | None = None,
    spectral: Spectral = False,
) -> PyTree:
    """The Bregman projection onto an ℓ1 ball, computed without sorting.

    Returns the ``x`` that minimises ``B(x, y)`` subject to ``‖x‖₁ ≤ radius``. This is
    `prox_elastic_net` with no penalty, and has the same default geometry.

    Examples:
        >>> y = jnp.array([3.0, -2.0, 0.5])
        >>> x = eg.kernels.project_l1_ball(y, 2.0, geometry=eg.kernels.Euclidean())
        >>> print(jnp.array_str(x, precision=2))
        [ 1.5 -0.5  0. ]
    """
    return prox_elastic_net(y, radius=radius, geometry=geometry, spectral=spectral)
