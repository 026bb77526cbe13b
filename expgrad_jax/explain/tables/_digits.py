"""Chooses the digits with which a change to a float32 or float16 cell is reported.

The float32 nearest to 16.2 is 16.200000763, and a reader would rather see 16.2. But
whoever types in 16.2 gets a float64 that is slightly smaller, and the threshold of a
tree can lie between the two numbers. So the short form is reported only if the model
confirms it. The model may accept nothing but float32, so it is asked about the adjacent
float32 value instead, such that the short form lies between two values that both work.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np

from expgrad_jax.explain.tables._columns import Column
from expgrad_jax.explain.tables._table import Changes, Table


def adjacent_columns(
    table: Table, candidates: np.ndarray, changes: Changes
) -> tuple[dict[Hashable, Column], list[int]]:
    """Moves each new number to the adjacent float on the side of its short form.

    Returns the table's columns with those values replaced, and the rows in which a new
    number differs from its short form.
    """
    columns, rows = dict(table.columns), set()
    positions = {name: position for position, name in enumerate(columns)}
    for row, change in enumerate(changes):
        for name, (_, new) in change.items():
            dtype = table.rows.storage(name)
            if columns[name].std is None or (short := _short(new, dtype)) == new:
                continue
            side = dtype.type(np.inf if short > new else -np.inf)
            values = columns[name].values.copy()
            index = candidates[row, positions[name]]
            values[index] = np.nextafter(dtype.type(new), side)
            columns[name] = columns[name]._replace(values=values)
            rows.add(row)
    return columns, sorted(rows)


def with_short_digits(table: Table, changes: Changes, confirmed: set[int]) -> Changes:
    """Shortens all old values, and the new numbers of the rows in ``confirmed``.

    A new category stays exact, because a model looks categories up by equality.
    """

    def user_labels(row: int, name: Hashable, old: Any, new: Any) -> tuple[Any, Any]:
        dtype = table.rows.storage(name)
        may_shorten = row in confirmed and table.columns[name].std is not None
        return _short(old, dtype), _short(new, dtype) if may_shorten else new

    return [
        {name: user_labels(row, name, *values) for name, values in change.items()}
        for row, change in enumerate(changes)
    ]


def _short(value: Any, dtype: np.dtype) -> Any:
    """Returns the decimal with the fewest digits that rounds to ``value``."""
    is_float = isinstance(value, float) and dtype.kind == "f"
    return float(str(dtype.type(value))) if is_float else value
