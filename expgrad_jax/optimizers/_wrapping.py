"""What `proximal` and `sparsify` share: an inner optimiser, a mask and a centre."""

from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax

from expgrad_jax import _checks
from expgrad_jax._trees import Leaves, PyTree, like, mask_flags, spread, working_dtype
from expgrad_jax.numerics._landing import rounded
from expgrad_jax.numerics._sharding import placed_like


class Selection(NamedTuple):
    """Some of the leaves of the parameters.

    Attributes:
        indices: The positions of the selected leaves in the flattened parameters.
        params: The parameters, with ``optax.MaskedNode`` in the place of the others.
    """

    indices: list[int]
    params: PyTree

    @classmethod
    def of(cls, params: PyTree, indices: Iterable[int]) -> Self:
        """Selects the leaves at these positions."""
        chosen, rows = set(indices), enumerate(jax.tree.leaves(params))
        leaves = [x if k in chosen else optax.MaskedNode() for k, x in rows]
        return cls(sorted(chosen), like(params, leaves))

    @classmethod
    def by_mask(cls, params: PyTree, mask: Any) -> Self:
        """Selects as `optax.masked` does. A ``mask`` of ``None`` selects every leaf."""
        flags = mask_flags(True if mask is None else mask, params)
        if flags and not any(flags):
            raise ValueError(
                "`mask` selects nothing. Make it `True` for at least one leaf."
            )
        return cls.of(params, (k for k, flag in enumerate(flags) if flag))

    def pick(self, tree: PyTree) -> Leaves:
        """Returns the selected leaves of a tree like the parameters, as arrays."""
        leaves = jax.tree.leaves(tree)
        return [
            jnp.asarray(leaves[k], jnp.result_type(leaves[k])) for k in self.indices
        ]

    def put(self, tree: PyTree, leaves: Leaves) -> PyTree:
        """Replaces the selected leaves of a tree like the parameters."""
        return replaced(tree, dict(zip(self.indices, leaves, strict=True)))

    def centers(self, center: PyTree) -> list[Any]:
        """Returns each selected leaf's centre at the working dtype, or ``None``."""
        dtype = working_dtype(self.params)

        def fitted(center: Any, leaf: Any) -> jax.Array | None:
            if center is None:
                return None
            _checks.check_broadcasts("center", center, np.shape(leaf))
            center = jnp.broadcast_to(jnp.asarray(center, dtype), np.shape(leaf))
            # A weight can equal its centre only if its own dtype holds the centre.
            return rounded(placed_like(center, leaf), jnp.result_type(leaf))

        given = spread(center, self.params, "center")
        return list(map(fitted, given, jax.tree.leaves(self.params)))

    def check(self, center: PyTree) -> None:
        """Raises unless the selected leaves can be trained, and fit their centre."""
        _checks.check_floating(self.params)
        jax.eval_shape(lambda x: self._replace(params=x).centers(center), self.params)


def replaced(tree: PyTree, new: dict[int, Any]) -> PyTree:
    """Replaces the leaves at some positions of the flattened tree."""
    return like(tree, [new.get(*row) for row in enumerate(jax.tree.leaves(tree))])


def inner_optimizer(name: str, optimizer: Any) -> optax.GradientTransformationExtraArgs:
    """Returns the optimiser to wrap, in a form that takes extra arguments."""
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"`{name}` must be an optimiser, such as `optax.adam(1e-3)`.")
    return optax.with_extra_args_support(optimizer)


def own_center(center: PyTree) -> PyTree:
    """Copies the centre, since training may donate or overwrite its arrays."""
    _checks.check_values("center", center, np.isfinite, "finite")
    return jax.tree.map(jnp.array, center)
