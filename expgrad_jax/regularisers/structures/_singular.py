"""Singular values as sizes.

The tree is one block-diagonal matrix. A 2-D leaf is a block, a higher one is
reshaped to ``(-1, last)``, and a lower one is a diagonal. With ``spectral="stacked"``,
each matrix in the last two axes of a leaf is a block.
"""

import functools
import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from expgrad_jax.numerics import _gram
from expgrad_jax.numerics._elementary import divide_or_zero
from expgrad_jax.numerics._loops import cond
from expgrad_jax.numerics._norms import unit_sized
from expgrad_jax.numerics._sharding import placed_like, whole, with_automatic_axes
from expgrad_jax.regularisers.structures._structure import Entries, Rebuild

SMALLEST_FOR_GRAM = 1000  # With fewer entries, an SVD is no slower.


class Factors(NamedTuple):
    """What `split` returns, and the singular vectors of the shorter side as rows."""

    values: jax.Array
    rebuild: Rebuild
    basis: jax.Array


class Diagonal(Entries):
    """A vector or scalar with ``spectral=True``, treated as a diagonal matrix."""

    monotone: ClassVar[bool] = False

    def check_weight(self, name: str, weight: Any, leaf: jax.Array) -> None:
        raise ValueError(
            f"`{name}` cannot differ by entry with `spectral`. "
            "Give one number for each leaf."
        )


class Singular(Diagonal):
    """The singular values of a block, largest first.

    Attributes:
        may_square: Whether `split` may use the Gram matrix. It can err by 300 eps of
            the largest value, which suits a stochastic step, but not a solver.
        floor: If given, the values below it are treated alike, and need not be exact.
    """

    _static: ClassVar[tuple[str, ...]] = ("joined", "may_square")
    entrywise: ClassVar[bool] = False
    can_join: ClassVar[bool] = False
    may_square = False
    floor: Any = None

    def count(self, leaf: jax.Array) -> int:
        *stack, rows, columns = self.block_shape(leaf)
        return math.prod(stack) * min(rows, columns)

    def block_shape(self, leaf: jax.Array) -> tuple[int, ...]:
        """Returns the shape of the leaf as a matrix, or as a stack of them."""
        return math.prod(leaf.shape[:-1]), leaf.shape[-1]

    def rows(self, leaf: jax.Array) -> jax.Array:
        """Returns the blocks, transposed if they are tall."""
        blocks = leaf.reshape(self.block_shape(leaf))
        return blocks.mT if self._is_tall(leaf) else blocks

    def combined(self, left: jax.Array, right: jax.Array, leaf: jax.Array) -> jax.Array:
        """Returns the array like ``leaf`` whose `rows` are a product."""

        def multiply(left: jax.Array, right: jax.Array) -> jax.Array:
            if self._is_tall(leaf):
                left, right = right.mT, left.mT
            return _gram.product(left, right).reshape(leaf.shape)

        return with_automatic_axes(multiply, leaf)(left, right)

    def suits_gram(self, leaf: jax.Array) -> bool:
        """Those who choose float64 want its digits, so they keep the SVD."""
        size = math.prod(self.block_shape(leaf)[-2:])
        return leaf.dtype == jnp.float32 and size >= SMALLEST_FOR_GRAM

    def split(self, leaf: jax.Array) -> tuple[jax.Array, Rebuild]:
        if self.may_square and self.suits_gram(leaf):
            return self.by_gram(leaf, 2)[:2]
        return self.by_svd(leaf)[:2]

    def by_svd(self, leaf: jax.Array) -> Factors:
        """Decomposes the leaf on every device."""
        blocks, scale = unit_sized(whole(leaf).reshape(self.block_shape(leaf)))
        left, values, right = jnp.linalg.svd(blocks, full_matrices=False)

        def rebuild(new: jax.Array) -> jax.Array:
            matrix = _gram.product(left, new[..., None] * right)
            return placed_like(matrix.reshape(leaf.shape), leaf)

        return Factors(
            values * scale, rebuild, right if self._is_tall(leaf) else left.mT
        )

    def by_gram(self, leaf: jax.Array, passes: int) -> Factors:
        """Takes one or two passes, but skips a second that `floor` makes needless."""

        def decompose(leaf: jax.Array, floor: Any) -> _gram.Spectrum:
            rows, scale = unit_sized(self.rows(leaf))
            spectrum = first = _gram.first_pass(rows)
            again = functools.partial(_gram.second_pass, self.rows(leaf), scale, *first)
            if passes == 2 and floor is not None:
                needed = jnp.maximum(first[0][..., -1:], floor / scale)
                is_coarse = (needed < _gram.resolution(first[0])).any()
                spectrum = cond(is_coarse, again, lambda: first)
            elif passes == 2:
                spectrum = again()
            return spectrum[0] * scale, spectrum[1]

        everywhere = with_automatic_axes(decompose, leaf, replicated=True)
        values, basis = everywhere(leaf, self.floor)

        def rescaled(leaf: jax.Array, left: jax.Array) -> jax.Array:
            return self.combined(left, self.rows(leaf), leaf)

        def rebuild(new: jax.Array) -> jax.Array:
            left = _gram.rescaling(basis, divide_or_zero(new, values))
            return with_automatic_axes(rescaled, leaf)(leaf, left)

        return Factors(values, rebuild, basis)

    def pool(self, array: jax.Array) -> jax.Array:
        return array.max()

    def repeat(self, weight: jax.Array, leaf: jax.Array) -> jax.Array:
        return jnp.broadcast_to(weight.max(), leaf.shape)

    def leading(self, leaf: jax.Array, largest_only: bool = False) -> jax.Array:
        is_large = min(self.block_shape(leaf)[-2:]) > 4 * _gram.BLOCK
        iterates = largest_only and is_large and self.suits_gram(leaf)

        def measured(leaf: jax.Array) -> jax.Array:
            rows, scale = unit_sized(self.rows(leaf))
            measure = _gram.largest_value if iterates else _gram.rough_values
            return measure(rows) * scale

        return with_automatic_axes(measured, leaf, replicated=True)(leaf)

    def _is_tall(self, leaf: jax.Array) -> bool:
        *_, rows, columns = self.block_shape(leaf)
        return rows > columns


class Stacked(Singular):
    """The singular values of each matrix in the last two axes."""

    def block_shape(self, leaf: jax.Array) -> tuple[int, ...]:
        return leaf.shape


def spectral_structure(leaf: jax.Array, spectral: Any) -> Diagonal:
    """Returns the structure of a leaf, for a true value of the option ``spectral``."""
    if np.ndim(leaf) < 2 or not np.size(leaf):
        return Diagonal()
    return Stacked() if spectral == "stacked" else Singular()
