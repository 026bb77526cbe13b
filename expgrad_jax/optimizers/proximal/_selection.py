"""The options ``mask`` and ``center`` of `proximal`: what the penalty applies to."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax

from expgrad_jax import _checks
from expgrad_jax._trees import (
    Leaves,
    PyTree,
    cast,
    like,
    mask_flags,
    spread,
    working_dtype,
)
from expgrad_jax.numerics._elementary import clip
from expgrad_jax.numerics._landing import rounded
from expgrad_jax.regularisers._regulariser import Regulariser


class Weights(NamedTuple):
    """The selected parameters, and the centre of each, or ``None`` if that is 0."""

    params: Leaves
    centers: list[Any]

    def point(self) -> Leaves:
        """Returns ``params - center``, at the working dtype."""
        rows = zip(
            cast(self.params, working_dtype(self.params)), self.centers, strict=True
        )
        return [leaf if center is None else leaf - center for leaf, center in rows]

    @property
    def is_narrow(self) -> bool:
        """Whether some parameters have fewer digits than the working dtype."""
        return any(leaf.dtype != working_dtype(self.params) for leaf in self.params)

    def after(self, updates: Leaves) -> Leaves:
        """Returns `point` once the updates are applied."""
        wide = (cast(x, working_dtype(self.params)) for x in (self.params, updates))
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
        dtype = working_dtype(self.params)
        return [
            float(jnp.finfo(x.dtype).eps) * abs(x.astype(dtype)) for x in self.params
        ]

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
        inward = regulariser.beyond_ball(nearest)
        return regulariser.updates(self.params, target, self.centers, inward)


class Part(NamedTuple):
    """The selected leaves of one tree.

    Attributes:
        flags: Whether each leaf of the tree is selected.
        params: The tree, with ``optax.MaskedNode`` in the place of the other leaves.
        weights: The selected leaves as arrays, with their centres.
    """

    flags: list[bool]
    params: PyTree
    weights: Weights

    def pick(self, tree: PyTree) -> Leaves:
        """Returns the selected leaves of a tree like the parameters."""
        rows = zip(jax.tree.leaves(tree), self.flags, strict=True)
        return [leaf for leaf, flag in rows if flag]

    def put(self, tree: PyTree, leaves: Leaves) -> PyTree:
        """Replaces the selected leaves of a tree like the parameters."""
        rows, new = zip(jax.tree.leaves(tree), self.flags, strict=True), iter(leaves)
        return like(tree, [next(new) if flag else leaf for leaf, flag in rows])


class Selection(NamedTuple):
    """The options, before they are fitted to a tree."""

    mask: Any
    center: PyTree

    @classmethod
    def of(cls, mask: Any, center: PyTree) -> Self:
        """Copies the centre, since training may donate or overwrite its arrays."""
        _checks.check_values("center", center, np.isfinite, "finite")
        return cls(True if mask is None else mask, jax.tree.map(jnp.array, center))

    def checked(self, params: PyTree) -> PyTree:
        """Returns the selected parameters, and raises if there are none."""
        chosen = self._chosen(params)[1]
        _checks.check_floating(chosen)
        jax.eval_shape(lambda tree: self.part(tree).weights, params)
        if jax.tree.leaves(params) and not jax.tree.leaves(chosen):
            raise ValueError(
                "`mask` selects nothing, so no penalty would apply. Make it `True` "
                "for at least one leaf."
            )
        return chosen

    def part(self, params: PyTree) -> Part:
        """Fits the options to a tree."""
        flags, chosen = self._chosen(params)
        dtype = working_dtype(chosen)

        def fitted(center: Any, leaf: Any) -> jax.Array | None:
            if center is None:
                return None
            _checks.check_broadcasts("center", center, np.shape(leaf))
            # A weight can equal its centre only if its own dtype holds the centre.
            return rounded(
                jnp.broadcast_to(jnp.asarray(center, dtype), leaf.shape), leaf.dtype
            )

        given = spread(self.center, chosen, "center")
        arrays = [jnp.asarray(x, jnp.result_type(x)) for x in jax.tree.leaves(chosen)]
        return Part(flags, chosen, Weights(arrays, list(map(fitted, given, arrays))))

    def _chosen(self, params: PyTree) -> tuple[list[bool], PyTree]:
        flags = mask_flags(self.mask, params)
        rows = zip(jax.tree.leaves(params), flags, strict=True)
        return flags, like(
            params, [x if flag else optax.MaskedNode() for x, flag in rows]
        )
