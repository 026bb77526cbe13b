"""Applies a function to each leaf, also where leaves are joined in a stack."""

from collections.abc import Callable
from typing import Any

import jax

from expgrad_jax.regularisers.structures._layout import Layout
from expgrad_jax.regularisers.structures._structure import Entries


def each_leaf(
    layout: Layout, function: Callable[..., Any], *columns: list[Any]
) -> list[Any]:
    """Calls ``function(structure, *arguments)`` for each leaf.

    The leaves of a stack take turns in a loop, so they share one compiled body and
    its temporary arrays.
    """

    def call(structure: Entries, *arguments: Any) -> Any:
        if not structure.joined:
            return function(structure, *arguments)
        single = structure._with(joined=False)
        return jax.lax.map(lambda row: function(single, *row), arguments)

    return [call(*row) for row in zip(layout.structures, *columns, strict=True)]
