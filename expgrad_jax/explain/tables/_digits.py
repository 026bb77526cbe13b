"""Chooses the digits with which a change to a float32 or float16 cell is reported.

The float32 nearest to 16.2 is 16.200000763, and a reader would rather see 16.2. But
whoever types in 16.2 gets a float64 that is slightly smaller, and the threshold of a
tree can lie between the two numbers. So the short form is reported only if the model
confirms it. The model may accept nothing but float32, so it is asked about the adjacent
float32 value instead, such that the short form lies between two values that both work.
"""

import dataclasses
from typing import Any

import numpy as np

from expgrad_jax.explain._oracle import CandidatesByRow
from expgrad_jax.explain.tables._table import Changes, Table


def adjacent_table(
    table: Table, candidates: np.ndarray, changes: Changes
) -> tuple[Table, CandidatesByRow]:
    """Moves each new number to the adjacent float on the side of its short form.

    Returns the table with those values, and the candidates to check on it.
    """
    columns, to_check = dict(table.columns), {}
    for row, change in enumerate(changes):
        for name, (_, new) in change.items():
            dtype = table.rows.storage(name)
            if columns[name].std is not None and (short := _short(new, dtype)) != new:
                side = dtype.type(np.inf if short > new else -np.inf)
                values = columns[name].values.copy()
                index = candidates[row, table.builder.slots[name]]
                values[index] = np.nextafter(dtype.type(new), side)
                columns[name] = columns[name]._replace(values=values)
                to_check[row] = candidates[row]
    return dataclasses.replace(table, columns=columns) if to_check else table, to_check


def shorten(table: Table, changes: Changes, confirmed: CandidatesByRow) -> None:
    """Shortens all old values in place, and the new numbers of the confirmed rows.

    A new category stays exact, because a model looks categories up by equality.
    """
    for row, change in enumerate(changes):
        for name, (old, new) in change.items():
            dtype = table.rows.storage(name)
            is_safe = row in confirmed and table.columns[name].std is not None
            change[name] = _short(old, dtype), _short(new, dtype) if is_safe else new


def _short(value: Any, dtype: np.dtype) -> Any:
    """Returns the decimal with the fewest digits that rounds to ``value``."""
    is_float = isinstance(value, float) and dtype.kind == "f"
    return float(str(dtype.type(value))) if is_float else value
