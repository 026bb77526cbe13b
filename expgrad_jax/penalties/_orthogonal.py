"""Matrices with orthonormal columns or rows, whose singular values are all 1."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp

from expgrad_jax._trees import PyTree
from expgrad_jax.regularisers._block import Block
from expgrad_jax.regularisers._penalty import Penalty
from expgrad_jax.regularisers.structures._singular import Singular


def orthogonal() -> Penalty:
    """The constraint that each matrix has orthonormal columns, or rows if fewer.

    Leaves count as matrices as they do for ``spectral=True``, so a convolution's kernel
    is reshaped to ``(-1, shape[-1])``. For stacked layers, also pass
    ``spectral="stacked"``. The set is not convex, so `proximal` finds a stationary
    point on it.

    Examples:
        >>> x = eg.penalties.orthogonal().prox(jnp.array([[0.0, 3], [-2, 0]]), 1.0)
        >>> print(x.round() + 0)
        [[ 0.  1.]
         [-1.  0.]]
    """
    return _Orthogonal(Singular())


@dataclasses.dataclass(frozen=True)
class _Orthogonal(Penalty):
    _by_leaf: ClassVar[bool] = True
    _takes: ClassVar[tuple[str, ...]] = ("l2", "spectral")
    matrices: Singular

    def value(self, x: PyTree, /) -> float:
        return 0.0

    def prox(self, x: PyTree, step: jax.Array, /) -> PyTree:
        def nearest(leaf: jax.Array) -> jax.Array:
            if leaf.ndim < 2:
                raise ValueError(
                    f"`orthogonal` needs matrices, but a leaf has shape {leaf.shape}. "
                    "Select the kernels, with `mask` or with a pytree as `penalty`."
                )
            values, rebuild = self.matrices.split(leaf)
            return rebuild(jnp.ones_like(values))

        return jax.tree.map(nearest, x)

    def _bind(self, block: Block, dtype: jnp.dtype) -> Block:
        (given,) = block.layout.structures
        return (
            block._with(term=_Orthogonal(given))
            if isinstance(given, Singular)
            else block
        )
