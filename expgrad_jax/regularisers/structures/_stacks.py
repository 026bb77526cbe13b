"""Joins small leaves of one shape, so that XLA compiles their kernels only once.

A model has hundreds of leaves but few shapes, and the time to compile grows with the
number of arrays. The stacks exist only inside a step, and never in a state.
"""

import collections
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType

from expgrad_jax._trees import Leaves
from expgrad_jax.numerics._elementary import stored_on_cpu
from expgrad_jax.regularisers.structures._layout import Layout

# Larger leaves stay apart, since copying them would cost time and memory in each step.
LARGEST = 2**15
NEVER_SHARDED = 32  # To exchange so few entries would cost what a scalar does.


class Stacks(NamedTuple):
    """Which leaves form each stack. A leaf that stays apart gets no new axis.

    Attributes:
        members: The positions of each stack's leaves.
        ndims: The number of axes of each stack's leaves.
    """

    members: list[list[int]]
    ndims: list[int]

    @classmethod
    def of(cls, layout: Layout, leaves: Leaves, options: Sequence[Any]) -> Self:
        """Joins leaves whose types agree, and whose structures and options do too."""
        groups = collections.defaultdict(list)
        rows = zip(layout.structures, leaves, options, strict=True)
        for k, (structure, leaf, option) in enumerate(rows):
            arrays, tree = jax.tree.flatten((structure, leaf, option))
            may_join = structure.can_join and not structure.joined and _may_join(leaf)
            groups[(tree, *map(jax.typeof, arrays)) if may_join else k].append(k)
        members = list(groups.values())
        return cls(members, [leaves[first].ndim for first, *_ in members])

    def layout(self, layout: Layout) -> Layout:
        """Returns the layout of the stacks."""
        structures = [
            layout.structures[first]._with(joined=True)
            if others
            else layout.structures[first]
            for first, *others in self.members
        ]
        return layout._with(structures=structures)

    def join(self, by_leaf: Sequence[Any]) -> list[Any]:
        """Stacks an array or a pytree for each leaf. Numbers broadcast to the stack."""

        def stacked(indices: list[int], ndim: int) -> Any:
            def stack(*arrays: jax.Array) -> jax.Array:
                array = jnp.stack(arrays)
                return array if array.ndim > 1 else array.reshape(-1, *[1] * ndim)

            first, *others = (by_leaf[k] for k in indices)
            return jax.tree.map(stack, first, *others) if others else first

        return list(map(stacked, self.members, self.ndims))

    def split(self, by_stack: Sequence[Any]) -> list[Any]:
        """Undoes `join` for arrays with the axes of the leaves."""
        # XLA compiles identical kernels once, but a constant position makes each slice
        # a kernel of its own. So the positions are counted at run time.
        positions = [jax.lax.optimization_barrier(np.float32(0))]
        while len(positions) < max(map(len, self.members), default=0):
            positions.append(stored_on_cpu(positions[-1] + 1))
        by_leaf = {}
        for indices, stack in zip(self.members, by_stack, strict=True):
            for k, position in zip(indices, positions, strict=False):
                by_leaf[k] = _layer(stack, position) if len(indices) > 1 else stack
        return [by_leaf[k] for k in sorted(by_leaf)]


@jax.jit
def _layer(stack: Any, position: jax.Array) -> Any:
    index = position.astype("uint32")
    return jax.tree.map(
        lambda x: jax.lax.dynamic_index_in_dim(x, index, keepdims=False), stack
    )


def _may_join(leaf: jax.Array) -> bool:
    """Leaves that are sharded differently must not, and their types may not show it."""
    mesh = jax.typeof(leaf).sharding.mesh
    if mesh.empty:  # The `in_shardings` of `jax.jit` may still bring one.
        is_hidden = jax.device_count() > 1 and leaf.size > NEVER_SHARDED
    else:
        is_hidden = mesh.size > 1 and AxisType.Auto in mesh.axis_types
    return 0 < leaf.size <= LARGEST and not is_hidden
