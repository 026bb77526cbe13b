"""The rows that one call of a lazy learner names, and the options that go with them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from expgrad_jax import _checks
from expgrad_jax._trees import Leaves, PyTree, aligned, like, spread
from expgrad_jax.numerics._sharding import whole
from expgrad_jax.optimizers.ada_exp import _table
from expgrad_jax.optimizers.ada_exp._rule import Sums
from expgrad_jax.optimizers.ada_exp._table import Packed
from expgrad_jax.regularisers._options import Options
from expgrad_jax.regularisers._regulariser import Regulariser

PADDING = -1


class Whole:
    """All of one leaf. `Rows` does the same for a part of it."""

    def __init__(self, name: str, packed: Packed) -> None:
        self.name, self.packed = name, packed
        self.shape, self.dtype = packed[0].shape[:-1], packed[0].dtype

    def sums(self) -> Sums:
        """Returns the sums, with one axis for the rows."""
        return _table.unpack(self.packed)

    def option(self, array: Any) -> Any:
        """Returns the part of an option that applies."""
        return array

    def groups(self, groups: Any) -> Any:
        """Returns the groups that apply."""
        return groups

    def shaped(self, weights: jax.Array) -> jax.Array:
        """Arranges weights as the caller asked for them."""
        return weights

    def merged(self, gradient: jax.Array) -> tuple[jax.Array, Any]:
        """Undoes `shaped` for a gradient, and says where its rows belong."""
        return gradient, None

    def written(self, sums: Sums, targets: Any) -> Packed:
        """Returns the leaf's tables with new sums."""
        return _table.pack(sums)


class Rows(Whole):
    """The rows of one leaf that ``ids`` names."""

    def __init__(self, name: str, packed: Packed, ids: Any) -> None:
        super().__init__(name, packed)
        if not self.shape or not self.shape[0]:
            raise ValueError(
                f"`ids` names rows of {name}, which has the shape {self.shape}. Give "
                "that leaf `None` in `ids`."
            )
        self.length, self.row_shape = self.shape[0], self.shape[1:]
        self.ids = _checked_ids(name, ids, self.length)
        self.rows = _table.inside(self.ids, self.length)
        self.shape = self.ids.shape + self.row_shape

    def sums(self) -> Sums:
        rows = jax.tree.map(lambda table: _table.take(table, self.rows), self.packed)
        return _table.unpack(rows)

    def option(self, array: Any) -> Any:
        by_row = np.ndim(array) > len(self.row_shape) and np.shape(array)[0] > 1
        return _table.take(jnp.asarray(array), self.rows) if by_row else array

    def groups(self, groups: Any) -> Any:
        if groups is None:
            return None
        is_axis = isinstance(groups, int | np.integer)
        if not is_axis or groups % (1 + len(self.row_shape)):
            raise ValueError(
                f"`groups` must be 0 or `None` for {self.name}, whose rows are read "
                "one by one. For other groups, give it `None` in `ids`."
            )
        return 0

    def shaped(self, weights: jax.Array) -> jax.Array:
        signed = jnp.issubdtype(self.ids.dtype, jnp.signedinteger)
        padding = (whole(self.ids).ravel() == PADDING) if signed else np.zeros(1, bool)
        missing = jnp.where(self._by_row(padding), 0, jnp.nan)
        known = self._by_row(self.rows < self.length)
        return jnp.where(known, weights, missing).reshape(self.shape)

    def merged(self, gradient: jax.Array) -> tuple[jax.Array, Any]:
        gradient = whole(gradient).reshape(self.rows.size, *self.row_shape)
        gradient = jnp.where(self._by_row(self.rows < self.length), gradient, 0)
        gradient, first = _table.merge_repeats(self.rows, gradient)
        return gradient, jnp.where(first, self.rows, self.length)

    def written(self, sums: Sums, targets: Any) -> Packed:
        return jax.tree.map(
            lambda table, rows: _table.put(table, targets, rows),
            self.packed,
            _table.pack(sums),
        )

    def _by_row(self, flags: Any) -> jax.Array:
        return flags.reshape(flags.shape + (1,) * len(self.row_shape))


class Batch:
    """Applies the methods of `Whole` or `Rows` to each leaf of a tree."""

    def __init__(self, tables: PyTree, row_tables: PyTree, ids: PyTree) -> None:
        self.tables, self.parts = tables, []
        for (path, table), row_table, rows in zip(
            jax.tree.leaves_with_path(tables),
            aligned(tables, row_tables),
            spread(ids, tables, "ids"),
            strict=True,
        ):
            name = f"params{jax.tree_util.keystr(path)}"
            packed = jax.tree.map(jnp.asarray, (table, row_table))
            self.parts.append(
                Whole(name, packed) if rows is None else Rows(name, packed, rows)
            )
        self.sums = [part.sums() for part in self.parts]

    def penalties(self, composite: Options, factors: PyTree) -> Regulariser:
        """Returns the options for these rows, with ``factors`` on ``l1`` and ``l2``."""

        def by_leaf(name: str, option: PyTree) -> list[tuple[Whole, Any]]:
            return list(zip(self.parts, spread(option, self.tables, name), strict=True))

        def weights(name: str, factor: PyTree) -> list[Any]:
            rows = zip(
                by_leaf(name, getattr(composite, name)),
                spread(factor, self.tables, name),
                strict=True,
            )
            return [_scaled(part, weight, by) for (part, weight), by in rows]

        def bounds(name: str) -> list[Any]:
            return [p.option(x) for p, x in by_leaf(name, getattr(composite, name))]

        narrowed = Options(
            weights("l1", factors[0]),
            weights("l2", factors[1]),
            lower=bounds("lower"),
            upper=bounds("upper"),
            groups=[p.groups(x) for p, x in by_leaf("groups", composite.groups)],
        )
        return narrowed.bind([leaf.start for leaf in self.sums])

    def shaped(self, weights: Leaves) -> PyTree:
        """Arranges weights as the caller asked for them."""
        rows = zip(self.parts, weights, strict=True)
        return like(self.tables, [part.shaped(leaf) for part, leaf in rows])

    def merged(self, grads: PyTree) -> tuple[Leaves, list[Any]]:
        """Returns one gradient for each distinct row, and where the rows belong."""
        wanted = like(self.tables, [str(part.shape) for part in self.parts])
        got = jax.tree.map(lambda leaf: str(np.shape(leaf)), grads)
        if jax.tree.flatten(got) != jax.tree.flatten(wanted):
            raise ValueError(
                f"`grads` must have the shapes of `read(state, ids)`, {wanted}, but "
                f"has {got}. Differentiate with respect to those rows, and call "
                "`update(grads, state, ids)` with the same ids."
            )
        rows = zip(self.parts, jax.tree.leaves(grads), strict=True)
        pairs = [part.merged(jnp.asarray(g, part.dtype)) for part, g in rows]
        return [g for g, _ in pairs], [targets for _, targets in pairs]

    def written(self, sums: list[Sums], targets: list[Any]) -> tuple[PyTree, PyTree]:
        """Returns the state's ``tables`` and ``row_tables`` with new sums."""
        rows = zip(self.parts, sums, targets, strict=True)
        return _table.as_trees(self.tables, [p.written(s, t) for p, s, t in rows])


def _scaled(part: Whole, weight: Any, factor: Any) -> Any:
    """The factor of a number, or of a list of numbers, includes the number itself."""
    if weight is None or _checks.is_off(weight):
        return 0.0
    if np.ndim(weight) and not np.ndim(factor):
        return jnp.asarray(part.option(weight), factor.dtype) * factor
    return part.option(factor)


def _checked_ids(name: str, ids: Any, length: int) -> jax.Array:
    if isinstance(ids, np.ndarray | np.integer) and ids.dtype.kind in "iu":
        # JAX would wrap a 64-bit id around, and so into the table.
        ids = np.where((ids < PADDING) | (ids >= length), length, ids.astype(np.int64))
    ids = jnp.asarray(ids)
    if not jnp.issubdtype(ids.dtype, jnp.integer):
        raise TypeError(
            f"`ids` must hold integers or `None`, but has {ids.dtype} for {name}. "
            "Cast them, and pad with -1."
        )
    return ids
