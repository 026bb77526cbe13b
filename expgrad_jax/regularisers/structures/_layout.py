"""The structures of all the leaves of a tree."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any, ClassVar, Self, TypeAlias

import jax
import jax.numpy as jnp

from expgrad_jax._trees import Leaves, PyTree, spread
from expgrad_jax._value import Value
from expgrad_jax.numerics._elementary import divide_or_zero
from expgrad_jax.regularisers.structures import _groups
from expgrad_jax.regularisers.structures._singular import Singular, spectral_structure
from expgrad_jax.regularisers.structures._structure import Entries
from expgrad_jax.units._units import units_in

# A geometry's `error_size` or `initial_error_norm`.
Measure = Callable[[Leaves, Any], Any]
Spectral: TypeAlias = PyTree  # A prefix that holds False, True and "stacked".


@dataclasses.dataclass(frozen=True)
class Layout(Value):
    """Applies the methods of each leaf's structure to a list of leaves.

    ``spectral`` is the set of the values that the leaves have for that option.
    """

    _static: ClassVar[tuple[str, ...]] = ("tree", "spectral")
    structures: list[Entries]
    tree: Any
    spectral: frozenset[Any]

    @property
    def entrywise(self) -> bool:
        """Whether every size is one entry."""
        return all(structure.entrywise for structure in self.structures)

    @property
    def is_spectral(self) -> bool:
        """Whether any leaf is split into singular values."""
        return any(isinstance(structure, Singular) for structure in self.structures)

    @property
    def ties(self) -> list[list[int]]:
        """The positions of the leaves that share their groups."""
        sites: dict[int, list[int]] = {}
        for k, structure in enumerate(self.structures):
            if isinstance(structure, _groups.Tied):
                sites.setdefault(structure.site, []).append(k)
        return list(sites.values())

    def dimension(self, leaves: Leaves) -> Any:
        """Counts the sizes. An empty tree counts as 1."""
        counts = [structure.count(leaf) for structure, leaf in self._pairs(leaves)]
        count = sum(counts) - sum(counts[k] for tie in self.ties for k in tie[1:])
        return count if isinstance(count, jax.Array) else max(count, 1)

    def split(self, leaves: Leaves) -> tuple[Leaves, Callable[[Leaves], Leaves]]:
        """Returns the values, and a function that puts new ones in their place."""
        parts = [structure.split(leaf) for structure, leaf in self._pairs(leaves)]
        own = [values for values, _ in parts]
        joint = self.across_ties(own, jnp.hypot)

        def rebuild(values: Leaves) -> Leaves:
            values = self.across_ties(values)
            for k in itertools.chain(*self.ties):
                values[k] *= divide_or_zero(own[k], joint[k])
            return [put(new) for (_, put), new in zip(parts, values, strict=True)]

        later = {k for tie in self.ties for k in tie[1:]}
        return [x[:0] if k in later else x for k, x in enumerate(joint)], rebuild

    def across_ties(self, by_leaf: list[Any], join: Any = lambda a, _: a) -> list[Any]:
        """Gives all the leaves of a tie one value, by default that of the first."""
        joined: dict[int, Any] = {}
        for tie in self.ties:
            joined |= dict.fromkeys(
                tie, functools.reduce(join, (by_leaf[k] for k in tie))
            )
        return [joined.get(*row) for row in enumerate(by_leaf)]

    def sizes(self, leaves: Leaves) -> Leaves:
        """Returns the absolute values."""
        return [jnp.abs(values) for values in self.split(leaves)[0]]

    def leading(self, leaves: Leaves, *, largest_only: bool = False) -> Leaves:
        """Returns the values, with only the large ones accurate, for use in norms."""
        if self.ties:
            return self.split(leaves)[0]
        return [s.leading(leaf, largest_only) for s, leaf in self._pairs(leaves)]

    def by_gram(self, floor_of: Callable[[int], Any] = lambda _: None) -> Self:
        """Lets each matrix take the Gram way, with the floor for its position."""
        structures = [
            s._with(may_square=True, floor=floor_of(k))
            if isinstance(s, Singular)
            else s
            for k, s in enumerate(self.structures)
        ]
        return self._with(structures=structures)

    def scatter(self, values: Leaves, leaves: Leaves) -> Leaves:
        """Repeats each value for its entries."""
        rows = zip(self.structures, self.across_ties(values), leaves, strict=True)
        return [structure.scatter(value, leaf) for structure, value, leaf in rows]

    def gather(self, arrays: Leaves) -> Leaves:
        """Undoes `scatter`."""
        return [structure.gather(array) for structure, array in self._pairs(arrays)]

    def measure(self, rule: Measure, leaves: Leaves) -> Any:
        """Measures the leaves by a geometry's rule, as one number or for each entry."""
        if any(self.spectral):  # The singular vectors change, so all share a step size.
            return rule(leaves, self if len(self.spectral) > 1 else max(self.spectral))
        size = rule(self.leading(leaves), False)
        return self.scatter(size, leaves) if isinstance(size, list) else size

    def _pairs(self, leaves: Leaves) -> list[tuple[Entries, jax.Array]]:
        return list(zip(self.structures, leaves, strict=True))


def layout_of(
    params: PyTree, groups: PyTree = None, spectral: Spectral = False
) -> Layout:
    """Returns the layout that the options ``groups`` and ``spectral`` stand for."""
    (leaves, tree), kinds = jax.tree.flatten(params), units_in(groups)
    tied = _groups.tied_structures(kinds, params) if kinds and leaves else {}
    given = spread(None if kinds else groups, params, "groups")
    modes = [mode or False for mode in spread(spectral, params, "spectral")]

    def structure(k: int, leaf: jax.Array) -> Entries:
        if modes[k] and (k in tied or given[k] is not None):
            raise ValueError(
                "`groups` do not combine with `spectral` on one leaf. Give each the "
                "structure of `params`, with `None` for the leaves of the other."
            )
        if modes[k]:
            return spectral_structure(leaf, modes[k])
        return tied.get(k) or _groups.group_structure(given[k], leaf)

    return Layout(
        [structure(*row) for row in enumerate(leaves)], tree, frozenset(modes)
    )


def measuring_layout(leaves: Leaves, spectral: Any) -> Layout:
    """Returns the layout for a geometry's ``spectral``, which may already be one."""
    is_mixed = isinstance(spectral, Layout)
    return spectral if is_mixed else layout_of(leaves, None, spectral)
