"""The structures of all the leaves of a tree."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Literal

import jax
import jax.numpy as jnp

from expgrad_jax._trees import Leaves, PyTree, spread
from expgrad_jax._value import Value
from expgrad_jax.regularisers.structures._groups import group_structure
from expgrad_jax.regularisers.structures._singular import (
    Singular,
    Stacked,
    spectral_structure,
)
from expgrad_jax.regularisers.structures._structure import Entries

# A geometry's `error_size` or `initial_error_norm`.
Measure = Callable[[Leaves, Any], Any]
Spectral = bool | Literal["stacked"]


@dataclasses.dataclass(frozen=True)
class Layout(Value):
    """Applies the methods of each leaf's structure to a list of leaves."""

    _static: ClassVar[tuple[str, ...]] = ("tree",)
    structures: list[Entries]
    tree: Any

    @property
    def entrywise(self) -> bool:
        """Whether every size is one entry."""
        return all(structure.entrywise for structure in self.structures)

    @property
    def is_spectral(self) -> bool:
        """Whether any leaf is split into singular values."""
        return any(isinstance(structure, Singular) for structure in self.structures)

    def dimension(self, leaves: Leaves) -> Any:
        """Counts the sizes. An empty tree counts as 1."""
        count = sum(structure.count(leaf) for structure, leaf in self._pairs(leaves))
        return count if isinstance(count, jax.Array) else max(count, 1)

    def split(self, leaves: Leaves) -> tuple[Leaves, Callable[[Leaves], Leaves]]:
        """Returns the values, and a function that puts new ones in their place."""
        parts = [structure.split(leaf) for structure, leaf in self._pairs(leaves)]

        def rebuild(values: Leaves) -> Leaves:
            return [put(new) for (_, put), new in zip(parts, values, strict=True)]

        return [values for values, _ in parts], rebuild

    def sizes(self, leaves: Leaves) -> Leaves:
        """Returns the absolute values."""
        return [jnp.abs(values) for values in self.split(leaves)[0]]

    def leading(self, leaves: Leaves) -> Leaves:
        """Returns the values, with only the large ones accurate, for use in norms."""
        return [structure.leading(leaf) for structure, leaf in self._pairs(leaves)]

    def scatter(self, values: Leaves, leaves: Leaves) -> Leaves:
        """Repeats each value for its entries."""
        rows = zip(self.structures, values, leaves, strict=True)
        return [structure.scatter(value, leaf) for structure, value, leaf in rows]

    def gather(self, arrays: Leaves) -> Leaves:
        """Undoes `scatter`."""
        return [structure.gather(array) for structure, array in self._pairs(arrays)]

    def measure(self, rule: Measure, leaves: Leaves) -> Any:
        """Measures the leaves by a geometry's rule, as one number or for each entry."""
        size = rule(self.leading(leaves), False)
        return self.scatter(size, leaves) if isinstance(size, list) else size

    def map(self, function: Callable[..., Any], *columns: list[Any]) -> list[Any]:
        """Calls ``function(structure, *arguments)`` for each leaf.

        The leaves of a stack take turns in a loop, so they share one compiled body and
        its temporary arrays.
        """

        def call(structure: Entries, *arguments: Any) -> Any:
            if not structure.joined:
                return function(structure, *arguments)
            single = structure._with(joined=False)
            return jax.lax.map(lambda row: function(single, *row), arguments)

        return [call(*row) for row in zip(self.structures, *columns, strict=True)]

    def _pairs(self, leaves: Leaves) -> list[tuple[Entries, jax.Array]]:
        return list(zip(self.structures, leaves, strict=True))


class SpectralLayout(Layout):
    """Uses a single step size, because the singular vectors change in every round."""

    def measure(self, rule: Measure, leaves: Leaves) -> Any:
        is_stacked = any(isinstance(s, Stacked) for s in self.structures)
        return rule(leaves, "stacked" if is_stacked else True)


def layout_of(
    params: PyTree, groups: PyTree = None, spectral: Spectral = False
) -> Layout:
    """Returns the layout that the options ``groups`` and ``spectral`` stand for."""
    leaves, tree = jax.tree.flatten(params)
    if spectral:
        return SpectralLayout([spectral_structure(x, spectral) for x in leaves], tree)
    given = spread(groups, params, "groups")
    return Layout(list(map(group_structure, given, leaves)), tree)
