"""A data matrix, and some of its columns, at a cost that follows their entries.

How many columns there are is known only at run time, so products loop over blocks.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp

from expgrad_jax.numerics._loops import cond, while_loop
from expgrad_jax.numerics._sharding import vary_over, varying_axes

BLOCK_COLUMNS = 64  # Enough columns for a fast product, and few enough to waste little.
GATHERED_SHARE = 1 / 4  # With more of its columns in use, a dense matrix is used whole.
# A block of sparse entries must outweigh the cost of one iteration of the loop.
SMALLEST_BLOCK, MOST_BLOCKS = 2048, 64
LANES = 8  # Additions into one row wait for each other, so rows are interleaved.

Function = Callable[[jax.Array], jax.Array]


class Columns(NamedTuple):
    """Products with a matrix ``A``, in which columns that are not in use may be 0."""

    times: Function  # A·v
    transposed: Function  # Aᵀ·u
    squares: Function  # (A∘A)ᵀ·u, for a vector.


@dataclasses.dataclass(frozen=True)
class DenseMatrix:
    """A matrix whose columns are indexed along ``axis``."""

    array: jax.Array
    axis: int
    precision: Any

    def times(self, v: jax.Array) -> jax.Array:
        """Returns ``A·v``."""
        return self._contract(self.array, self.axis, v)

    def transposed(self, u: jax.Array) -> jax.Array:
        """Returns ``Aᵀ·u``."""
        return self._contract(self.array, 1 - self.axis, u)

    def take(self, columns: jax.Array) -> Self:
        """Returns the matrix of a fixed number of columns."""
        array = jnp.take(self.array, columns, self.axis, mode="clip")
        return dataclasses.replace(self, array=array)

    def columns(self, used: jax.Array) -> Columns:
        """Gathers the flagged columns."""
        width, height = self.array.shape[self.axis], self.array.shape[1 - self.axis]
        room = math.ceil(width * GATHERED_SHARE / BLOCK_COLUMNS)
        places, needed = _flagged(used, room, BLOCK_COLUMNS)
        count = jnp.where(needed <= room, needed, 0)

        def gather(k: jax.Array, blocks: jax.Array) -> jax.Array:
            block = self.take(places[k]).array
            return blocks.at[k].set(block.T if self.axis else block)

        empty = jnp.zeros((room, BLOCK_COLUMNS, height), self.array.dtype)
        blocks = _over_blocks(count, gather, empty)

        def times(v: jax.Array) -> jax.Array:
            def add(k: jax.Array, z: jax.Array) -> jax.Array:
                part = v.at[places[k]].get(mode="fill", fill_value=0)
                return z + self._contract(blocks[k], 0, part)

            return _over_blocks(count, add, jnp.zeros((height, *v.shape[1:]), v.dtype))

        def transposed(power: int, u: jax.Array) -> jax.Array:
            def put(k: jax.Array, g: jax.Array) -> jax.Array:
                part = self._contract(blocks[k] ** power, 1, u)
                return g.at[places[k]].set(part, mode="drop")

            return _over_blocks(count, put, jnp.zeros((width, *u.shape[1:]), u.dtype))

        def all_squares(u: jax.Array) -> jax.Array:
            # Under `vmap`, XLA on a CPU writes only the first result of this sum if all
            # share its inputs. So `u` is made to depend on the mapped working set.
            u = jnp.where(needed > room, u, 0)
            return (self.array**2 * jnp.expand_dims(u, self.axis)).sum(1 - self.axis)

        def either(few: Function, every: Function) -> Function:
            return lambda v: cond(needed <= room, lambda: few(v), lambda: every(v))

        return Columns(
            either(times, self.times),
            either(lambda u: transposed(1, u), self.transposed),
            either(lambda u: transposed(2, u), all_squares),
        )

    def _contract(self, array: jax.Array, axis: int, v: jax.Array) -> jax.Array:
        return jnp.tensordot(array, v, (axis, 0), precision=self.precision)


@dataclasses.dataclass(frozen=True)
class SparseMatrix:
    """The entries of a matrix, in blocks along the first axis, and padded by zeros."""

    values: jax.Array
    row: jax.Array
    column: jax.Array
    shape: tuple[int, ...]

    @classmethod
    def of(
        cls,
        values: jax.Array,
        row: jax.Array,
        column: jax.Array,
        shape: tuple[int, ...],
    ) -> Self:
        """Takes entries in any order. Those outside the shape are padding."""
        share = values.size / MOST_BLOCKS
        length = max(SMALLEST_BLOCK, LANES * math.ceil(share / LANES))
        row, column = row.astype("int32"), column.astype("int32")
        # As in JAX's own product, a negative index counts from the end.
        row = jnp.where(row < 0, row + shape[0], row)
        column = jnp.where(column < 0, column + shape[1], column)
        inside = (row >= 0) & (row < shape[0]) & (column >= 0) & (column < shape[1])

        def arranged(array: jax.Array) -> jax.Array:
            padded = jnp.pad(jnp.where(inside, array, 0), (0, -array.size % length))
            return padded.reshape(LANES, -1).T.reshape(-1, length)

        return cls(arranged(values), arranged(row), arranged(column), shape)

    def times(self, v: jax.Array) -> jax.Array:
        """Returns ``A·v``."""
        z = jnp.zeros((self.shape[0], *v.shape[1:]), v.dtype)
        return _once(_add(z, self.row, self.values, v, self.column))

    def transposed(self, u: jax.Array) -> jax.Array:
        """Returns ``Aᵀ·u``."""
        g = jnp.zeros((self.shape[1], *u.shape[1:]), u.dtype)
        return _add(g, self.column, self.values, _once(u), self.row)

    def columns(self, used: jax.Array) -> Columns:
        """Gathers the entries of the flagged columns."""
        entries = [array.ravel() for array in (self.values, self.row, self.column)]
        places, count = _flagged(_take(used, entries[2]), *self.values.shape)

        def gather(k: jax.Array, blocks: list[jax.Array]) -> list[jax.Array]:
            parts = (e.at[places[k]].get(mode="fill", fill_value=0) for e in entries)
            return [b.at[k].set(part) for b, part in zip(blocks, parts, strict=True)]

        empty = list(map(jnp.zeros_like, (self.values, self.row, self.column)))
        values, row, column = _over_blocks(count, gather, empty)

        def product(length: int, to: Any, by: Any, power: int = 1) -> Function:
            return lambda v: _over_blocks(
                count,
                lambda k, total: _add(total, to[k], values[k] ** power, v, by[k]),
                jnp.zeros((length, *v.shape[1:]), v.dtype),
            )

        return Columns(
            product(self.shape[0], row, column),
            product(self.shape[1], column, row),
            product(self.shape[1], column, row, power=2),
        )


Matrix: TypeAlias = DenseMatrix | SparseMatrix


def _take(array: jax.Array, index: jax.Array) -> jax.Array:
    return array.at[index.view("uint32")].get(mode="promise_in_bounds")


def _add(
    total: jax.Array, to: jax.Array, values: jax.Array, v: jax.Array, by: jax.Array
) -> jax.Array:
    """Adds ``values·v[by]`` to ``total[to]``."""
    terms = _take(v, by.ravel()) * values.reshape((-1,) + (1,) * (v.ndim - 1))
    return total.at[to.ravel().view("uint32")].add(terms, mode="promise_in_bounds")


def _once(array: jax.Array) -> jax.Array:
    """Returns the array, but keeps XLA from computing it anew for each entry."""
    return array / jax.lax.optimization_barrier(jnp.ones(array.shape, array.dtype))


def _flagged(flags: jax.Array, blocks: int, length: int) -> tuple[jax.Array, jax.Array]:
    """Returns the flagged indices in padded blocks, and the number of blocks used."""
    ends = jnp.cumsum(flags, dtype="int32")
    ranks = jnp.where(flags, ends - 1, blocks * length)
    places = jnp.full(blocks * length, flags.size, "int32")
    places = places.at[ranks].set(jnp.arange(flags.size, dtype="int32"), mode="drop")
    return places.reshape(blocks, length), (ends[-1] + length - 1) // length


def _over_blocks(count: jax.Array, step: Callable[[Any, Any], Any], start: Any) -> Any:
    start = vary_over((jnp.zeros((), "int32"), start), varying_axes(count))
    return while_loop(lambda c: c[0] < count, lambda c: (c[0] + 1, step(*c)), start)[1]
