"""The parameters that `proximal` acts on, measured from their centre."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from expgrad_jax._trees import Leaves, cast, working_dtype
from expgrad_jax.numerics._elementary import clip
from expgrad_jax.numerics._landing import rounded
from expgrad_jax.penalties._simplex import Simplex
from expgrad_jax.regularisers._block import Block
from expgrad_jax.regularisers._joint import Ball
from expgrad_jax.regularisers._regulariser import Regulariser


class Weights(NamedTuple):
    """The selected parameters, and the centre of each, or ``None`` if that is 0."""

    params: Leaves
    centers: list[Any]

    @property
    def dtype(self) -> jnp.dtype:
        return working_dtype(self.params)

    def point(self) -> Leaves:
        """Returns ``params - center``, at the working dtype."""
        rows = zip(cast(self.params, self.dtype), self.centers, strict=True)
        return [leaf if center is None else leaf - center for leaf, center in rows]

    @property
    def is_narrow(self) -> bool:
        """Whether some parameters have fewer digits than the working dtype."""
        return any(leaf.dtype != self.dtype for leaf in self.params)

    def after(self, updates: Leaves) -> Leaves:
        """Returns `point` once the updates are applied."""
        wide = (cast(x, self.dtype) for x in (self.params, updates))
        rows = zip(*wide, self.params, strict=True)
        landed = [rounded(x + update, leaf.dtype) for x, update, leaf in rows]
        return self._replace(params=landed).point()

    def unrounded(self, x: Leaves, errors: Leaves) -> Leaves:
        """Adds to ``x`` as much of the errors as rounding can explain."""
        if not self.is_narrow:
            return x
        rows = zip(x, errors, self.spacing(), strict=True)
        return [leaf + clip(error, -most, most) for leaf, error, most in rows]

    def spacing(self) -> Leaves:
        """Returns a bound on the rounding error of each parameter."""
        rows = zip(self.params, cast(self.params, self.dtype), strict=True)
        return [abs(float(jnp.finfo(leaf.dtype).eps) * x) for leaf, x in rows]

    def updates(self, regulariser: Regulariser, target: Leaves) -> Leaves:
        """Returns the updates that make `point` the target, and keep it feasible."""
        if not self.is_narrow:
            return regulariser.updates(self.params, target, self.centers)
        # In a narrow dtype, rounding towards the centre at each step would act as a
        # strong weight decay. So it is done only where the nearest is infeasible.
        nearest = [
            rounded(x, p.dtype) if c is None else rounded(x + c, p.dtype) - c
            for x, p, c in zip(target, self.params, self.centers, strict=True)
        ]
        inward = regulariser.merged(
            _beyond_ball(b, b.pick(nearest)) for b in regulariser.blocks
        )
        return regulariser.updates(self.params, target, self.centers, inward)


def _beyond_ball(block: Block, x: Leaves) -> list[Any]:
    """Returns, for each leaf, which entries belong to a ball that ``x`` exceeds."""
    if not isinstance(ball := block.term, Ball) or isinstance(ball, Simplex):
        return [False] * len(x)
    return [norm > ball.bound for norm in ball._norms(block, x)]
