"""Matrices with orthonormal columns or rows, whose singular values are all 1."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from expgrad_jax._trees import Leaves, PyTree
from expgrad_jax.kernels._geometry import Geometry
from expgrad_jax.numerics._loops import cond
from expgrad_jax.regularisers._block import Block
from expgrad_jax.regularisers._penalty import Penalty, Solution
from expgrad_jax.regularisers.structures._singular import Factors, Singular

CONDITION = 4.0  # The Gram matrix's error grows with the square of this.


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
            if not (self.matrices.may_square and self.matrices.suits_gram(leaf)):
                return _polar(self.matrices.by_svd(leaf))
            values, *_ = factors = self.matrices.by_gram(leaf, 1)
            return cond(
                (values[..., 0] < CONDITION * values[..., -1]).all(),
                lambda: _polar(factors),
                lambda: _polar(self.matrices.by_svd(leaf)),
            )

        return jax.tree.map(nearest, x)

    def _solve(
        self, block: Block, geometry: Geometry, z: Leaves, step: Any, guess: Any
    ) -> Solution:
        (given,) = block.layout.structures
        matrices = given if isinstance(given, Singular) else self.matrices
        term = _Orthogonal(matrices._with(may_square=block.may_square))
        return Penalty._solve(term, block, geometry, z, step, guess)


def _polar(factors: Factors) -> jax.Array:
    return factors.rebuild(jnp.ones_like(factors.values))
