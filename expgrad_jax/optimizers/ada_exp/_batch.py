"""The rows that one call of a lazy learner names, and the options that go with them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from expgrad_jax import _checks
from expgrad_jax._trees import PyTree, aligned, like, spread
from expgrad_jax.numerics._sharding import whole
from expgrad_jax.optimizers.ada_exp import _table
from expgrad_jax.optimizers.ada_exp._rule import Sums
from expgrad_jax.optimizers.ada_exp._table import Packed
from expgrad_jax.regularisers._options import Options
from expgrad_jax.regularisers._regulariser import Regulariser

PADDING = -1


class Part:
    """The rows of one leaf that ``ids`` names, or all of the leaf if that is ``None``.

    Attributes:
        shape: The shape in which the caller reads the weights.
        sums: Their sums, with one axis for the rows.
    """

    def __init__(self, name: str, packed: Packed, ids: Any) -> None:
        self.name, self.packed, self.ids = name, packed, ids
        self.shape, self.dtype = packed[0].shape[:-1], packed[0].dtype
        if ids is not None:
            if not self.shape or not self.shape[0]:
                raise ValueError(
                    f"`ids` names rows of {name}, which has the shape {self.shape}. "
                    "Give that leaf `None` in `ids`."
                )
            self.length, self.row_shape = self.shape[0], self.shape[1:]
            self.ids = _checked_ids(name, ids, self.length)
            self.rows = _table.inside(self.ids, self.length)
            self.shape = self.ids.shape + self.row_shape
            packed = jax.tree.map(lambda table: _table.take(table, self.rows), packed)
        self.sums = _table.unpack(packed)

    def option(self, array: Any) -> Any:
        """Returns the part of an option that applies."""
        has_rows = self.ids is not None and np.ndim(array) > len(self.row_shape)
        by_row = has_rows and np.shape(array)[0] > 1
        return _table.take(jnp.asarray(array), self.rows) if by_row else array

    def weight(self, given: Any, factor: Any) -> Any:
        """The factor of a number, or of a list of numbers, includes the number."""
        if given is None or _checks.is_off(given):
            return 0.0
        if np.ndim(given) and not np.ndim(factor):
            return jnp.asarray(self.option(given), factor.dtype) * factor
        return self.option(factor)

    def groups(self, groups: Any) -> Any:
        """Returns the groups that apply."""
        if self.ids is None or groups is None:
            return groups
        is_axis = isinstance(groups, int | np.integer)
        if not is_axis or groups % (1 + len(self.row_shape)):
            raise ValueError(
                f"`groups` must be 0 or `None` for {self.name}, whose rows are read "
                "one by one. For other groups, give it `None` in `ids`."
            )
        return 0

    def shaped(self, weights: jax.Array) -> jax.Array:
        """Arranges weights as the caller asked for them."""
        if self.ids is None:
            return weights
        signed = jnp.issubdtype(self.ids.dtype, jnp.signedinteger)
        padding = (whole(self.ids).ravel() == PADDING) if signed else np.zeros(1, bool)
        missing = jnp.where(self._by_row(padding), 0, jnp.nan)
        known = self._by_row(self.rows < self.length)
        return jnp.where(known, weights, missing).reshape(self.shape)

    def merged(self, gradient: Any) -> tuple[jax.Array, Any]:
        """Returns one gradient for each distinct row, and where the rows belong."""
        gradient = jnp.asarray(gradient, self.dtype)
        if self.ids is None:
            return gradient, None
        gradient = whole(gradient).reshape(self.rows.size, *self.row_shape)
        gradient = jnp.where(self._by_row(self.rows < self.length), gradient, 0)
        gradient, first = _table.merge_repeats(self.rows, gradient)
        return gradient, jnp.where(first, self.rows, self.length)

    def written(self, sums: Sums, targets: Any) -> Packed:
        """Returns the leaf's tables with new sums."""
        new = _table.pack(sums)
        if self.ids is None:
            return new
        return jax.tree.map(lambda x, y: _table.put(x, targets, y), self.packed, new)

    def _by_row(self, flags: Any) -> jax.Array:
        return flags.reshape(flags.shape + (1,) * len(self.row_shape))


class Batch:
    """The `Part` of each leaf of a tree."""

    def __init__(self, tables: PyTree, row_tables: PyTree, ids: PyTree) -> None:
        paths = [path for path, _ in jax.tree.leaves_with_path(tables)]
        names = [f"params{jax.tree_util.keystr(path)}" for path in paths]
        pairs = zip(jax.tree.leaves(tables), aligned(tables, row_tables), strict=True)
        packed = jax.tree.map(jnp.asarray, list(pairs))
        self.parts = list(map(Part, names, packed, spread(ids, tables, "ids")))
        self.tables, self.sums = tables, [part.sums for part in self.parts]

    def penalties(self, composite: Options, factors: PyTree) -> Regulariser:
        """Returns the options for these rows, with ``factors`` on ``l1`` and ``l2``."""

        def narrowed(name: str, method: Callable[..., Any], *more: PyTree) -> list[Any]:
            options = getattr(composite, name), *more
            columns = [spread(option, self.tables, name) for option in options]
            return list(map(method, self.parts, *columns))

        return Options(
            narrowed("l1", Part.weight, factors[0]),
            narrowed("l2", Part.weight, factors[1]),
            lower=narrowed("lower", Part.option),
            upper=narrowed("upper", Part.option),
            groups=narrowed("groups", Part.groups),
        ).bind([leaf.start for leaf in self.sums])

    def check(self, grads: PyTree) -> None:
        """Raises unless the gradients are those of the rows that were read."""
        wanted = like(self.tables, [str(part.shape) for part in self.parts])
        got = jax.tree.map(lambda leaf: str(np.shape(leaf)), grads)
        if jax.tree.flatten(got) != jax.tree.flatten(wanted):
            raise ValueError(
                f"`grads` must have the shapes of `read(state, ids)`, {wanted}, but "
                f"has {got}. Differentiate with respect to those rows, and call "
                "`update(grads, state, ids)` with the same ids."
            )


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
