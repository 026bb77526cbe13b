"""What differs between `fista` and `exp_fista`: the geometry and the momentum."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp

from expgrad_jax._trees import Leaves, total, working_dtype
from expgrad_jax.kernels._geometry import Entropic, Euclidean, Geometry
from expgrad_jax.numerics._elementary import as_count
from expgrad_jax.numerics._norms import max_norm
from expgrad_jax.regularisers._penalty import Solution
from expgrad_jax.regularisers._regulariser import Regulariser
from expgrad_jax.regularisers.structures._layout import Layout

# The length of the first trial step, as a multiple of max(largest starting size, 1).
FIRST_REACH = 2.0**10


@dataclasses.dataclass(frozen=True)
class Pace:
    """The geometry and momentum of `fista`, which has no ``β``."""

    beta: Any

    @classmethod
    def first(cls, layout: Layout, start: Leaves) -> Self:
        """Returns the pace of the first step."""
        return cls(None)

    @property
    def geometry(self) -> Geometry:
        """The geometry of this step."""
        return Euclidean()

    @property
    def unit(self) -> Any:
        """How far a point near 0 moves when its dual point moves by 1."""
        return 1.0

    def momentum(self, count: jax.Array) -> Any:
        """Returns the momentum coefficient."""
        return 1.0

    def projected(self, regulariser: Regulariser, dual: Leaves) -> Leaves:
        """Returns the feasible point that a dual point stands for."""
        if not regulariser.has_constraints:
            return dual  # The prox would decompose each matrix, only to rebuild it.
        return regulariser.project(self.geometry, dual)

    def following(self, layout: Layout, solution: Solution) -> Self:
        """Returns the pace of the step after this one."""
        return self


class EntropicPace(Pace):
    """The geometry and momentum of `exp_fista`, whose ``β`` adapts to the iterate."""

    @classmethod
    def first(cls, layout: Layout, start: Leaves) -> Self:
        # With so large a β the first step is Euclidean. Its result shows the scale of
        # the solution, from which the next β is set.
        return cls(FIRST_REACH**2 * _reach(layout, start))

    @property
    def geometry(self) -> Geometry:
        return Entropic(self.beta)

    @property
    def unit(self) -> jax.Array:
        return self.beta

    def momentum(self, count: jax.Array) -> jax.Array:
        # The exponentiated step overshoots unless its momentum builds up gradually.
        return 1 - 3 / (count + 7)

    def projected(self, regulariser: Regulariser, dual: Leaves) -> Leaves:
        return regulariser.project(self.geometry, dual)

    def following(self, layout: Layout, solution: Solution) -> Self:
        # β is about the mean size of the non-zero values, and larger if few are zero.
        dtype = self.beta.dtype
        norm = total([jnp.abs(leaf) for leaf in solution.values])
        nonzeros = total([(leaf != 0).astype(dtype) for leaf in solution.values])
        dimension = as_count(layout.dimension(solution.primal), dtype)
        size = norm * (0.6 / jnp.maximum(nonzeros, 1) + 0.5 / dimension)
        usable = size > jnp.finfo(dtype).tiny ** 0.5
        return type(self)(jnp.where(usable, size, self.beta))


def first_step(layout: Layout, start: Leaves, grads: Leaves) -> jax.Array:
    """Returns a generous first step size, which backtracking then reduces."""
    steepness = max_norm(layout.leading(grads))
    return FIRST_REACH * _reach(layout, start) / jnp.where(steepness > 0, steepness, 1)


def _reach(layout: Layout, point: Leaves) -> jax.Array:
    return jnp.maximum(max_norm(layout.leading(point)), 1).astype(working_dtype(point))
