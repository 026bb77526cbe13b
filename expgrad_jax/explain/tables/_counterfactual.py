"""Finds the changes to a table's rows that alter a model's predictions."""

from collections.abc import Callable, Collection, Hashable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from expgrad_jax import _checks
from expgrad_jax.explain._model import Model, Outputs, labels
from expgrad_jax.explain._oracle import Oracle
from expgrad_jax.explain._pipeline import Pipeline
from expgrad_jax.explain.tables._adapters import TIE_MARGIN, choose_adapter
from expgrad_jax.explain.tables._columns import read_columns
from expgrad_jax.explain.tables._digits import adjacent_table, shorten
from expgrad_jax.explain.tables._frames import as_frame
from expgrad_jax.explain.tables._one_hot import find_groups
from expgrad_jax.explain.tables._search import RowSearch
from expgrad_jax.explain.tables._table import Table

# By default, one call of the model receives at most this many cells.
MAX_CELLS_PER_CALL = 2**22
# At most this many rows, and about this many cells, are explained together.
CHUNK_ROWS, CHUNK_CELLS = 48, 2**14


class Counterfactual(NamedTuple):
    """The result of `counterfactual`. Each field has one entry for each row.

    Attributes:
        input: The changed rows, with the same columns, types and index as ``rows``.
        changes: A list of dicts that map each changed column to ``(old, new)``. A
            missing value is ``None``. A new number in a float32 column has its short
            form, such as 16.2, if the model confirms that, and otherwise all its
            digits.
        found: Whether the model was run on ``input`` and confirmed the change. Where it
            is false, the row is unchanged. It is also false for a row that already
            meets ``target``.
        minimal: Whether the search tried every smaller set of columns, on its grid of
            values.
        label: The prediction for the original row. This is one of an estimator's
            classes, an index into a function's scores, or for a range the predicted
            number.
        new_label: The prediction for ``input``, in the same form.
        margin: By how much the model's output meets the goal, as in `Explanation`. It
            is 1 or -1 where an estimator's ``predict`` disagrees with its scores. For a
            range, it is the distance to the nearer end.
        queries: The number of rows on which the model was evaluated.
    """

    input: Any
    changes: list[dict[Hashable, tuple[Any, Any]]]
    found: np.ndarray
    minimal: np.ndarray
    label: np.ndarray
    new_label: np.ndarray
    margin: np.ndarray
    queries: np.ndarray


def counterfactual(
    predict: Any,
    rows: Any,
    *,
    data: Any,
    target: Any = None,
    frozen: Collection[Hashable] = (),
    increasing: Collection[Hashable] = (),
    decreasing: Collection[Hashable] = (),
    ranges: Mapping[Any, Any] | None = None,
    categorical: Collection[Hashable] = (),
    outputs: Outputs = "probabilities",
    max_queries: int = 200_000,
    key: jax.Array | None = None,
    progress: bool | Callable[[int, int], None] = False,
    chunk_size: int | None = None,
) -> Counterfactual:
    """Finds the fewest changes to each row that alter the model's prediction.

    Among the changes to equally many columns, it prefers the smallest distance.
    Distance is measured in standard deviations for a number, and is 1 for a new
    category or for filling in a missing value. A group of one-hot columns counts as one
    column. Dates, identifiers and constant columns never change.

    The search tries single columns, then pairs, and so on. It tries every category. A
    numeric column alone takes its observed values, or 128 quantiles if there are more,
    and 32 evenly spaced values. In a pair it takes 10 quantiles and 6 evenly spaced
    values, and in a larger set 2 and 3. In both cases it also takes the two values that
    scored best alone.

    Args:
        predict: A fitted estimator in the style of scikit-learn, or a function that
            maps a table like ``data`` to scores. An estimator's ``predict`` method
            decides the class, and its scores only guide the search.
        rows: The rows to explain, as a pandas frame, a Polars frame or a 2-D array. The
            columns of an array are named by their indices.
        data: Typical inputs of the model, without the label column. They determine each
            column's categories, or its range, standard deviation and decimal places.
        target: The class to reach, either one for all rows or one for each. It is one
            of an estimator's classes, or an index into a function's scores. By default
            any other class will do. For a numeric prediction, it is the range ``(low,
            high)``, which includes its ends, with ``None`` for an open end. A row that
            already meets the target is returned unchanged, with ``found`` false.
            Compare ``label`` with the target to tell it from a failed search.
        frozen: The columns that must not change. A prefix such as ``"home"`` names the
            one-hot columns ``home_own`` and ``home_rent``.
        increasing: The columns that may only rise.
        decreasing: The columns that may only fall.
        ranges: Maps a numeric column to the range ``(low, high)`` that replaces its
            range in ``data``, or a categorical column to a list of the allowed
            categories.
        categorical: The numeric columns whose values are codes for categories.
        outputs: What a function returns, as in `pertinent_negative`.
        max_queries: A hard limit on ``queries`` for each row.
        key: The random key for the search. The default is a fixed key.
        progress: Whether or how to report progress, as in `pertinent_negative`.
        chunk_size: The largest number of rows that the model receives in one call.

    Returns:
        A `Counterfactual`.

    Examples:
        >>> import numpy as np
        >>> data = np.array([[20, 0], [35, 1], [60, 4]])
        >>> def predict(table):
        ...     return 1 / (1 + np.exp(2.5 - table[:, 1] - table[:, 0] / 100))
        >>> print(eg.explain.counterfactual(predict, data[:1], data=data).changes)
        [{1: (0, 3)}]
    """
    rows, data = as_frame("rows", rows), as_frame("data", data)
    if type(rows) is not type(data):
        raise TypeError(
            "`rows` and `data` must be of one kind of table: both pandas frames, both "
            "Polars frames, or both arrays."
        )
    if chunk_size is not None:
        _checks.check_count("chunk_size", chunk_size)
    width = max(len(data.names), 1)
    batch_size = chunk_size or max(MAX_CELLS_PER_CALL // width, 1)
    rows_together = min(CHUNK_ROWS, max(CHUNK_CELLS // width, 1))
    pipeline = Pipeline(outputs, max_queries, key, rows_together, progress)
    groups = find_groups(data)
    columns = read_columns(
        data, rows, groups, frozen, increasing, decreasing, ranges, categorical
    )
    table = Table(data, rows, columns, groups)
    unchanged = np.c_[np.tile(table.unchanged(), (len(rows), 1)), np.arange(len(rows))]
    adapter = choose_adapter(
        predict, target, outputs, len(rows), lambda: predict(table.frame(unchanged[:1]))
    )

    def model_for(table: Table) -> Model:
        def on_inputs(inputs: np.ndarray) -> Any:
            return adapter.predict(table.frame(inputs))

        return Model(on_inputs, adapter.outputs, batch_size, tie_break=TIE_MARGIN)

    model, search = model_for(table), RowSearch()
    output = model.call_on_originals(unchanged, "rows")
    goal, label = adapter.goal(output), labels(output)
    candidates, inputs, new_label, margin, queries = pipeline.run(
        model, table, goal, search
    )
    counts = np.sum(candidates >= 0, axis=1)
    found = (margin > 0) & (new_label != label) & (counts > 0)
    enumerated = np.array([search.enumerated_size[row] for row in range(len(rows))])
    minimal = found & (counts <= enumerated + 1)
    changes = table.changes(np.where(found[:, None], candidates, -1))
    changed = table.changed_rows(changes)

    checked = np.concatenate([unchanged[found], inputs[found]])
    starts = range(0, len(checked), batch_size)
    adapter.warn_if_estimator_disagrees(
        (table.frame(checked[start : start + batch_size]) for start in starts),
        np.append(label[found], new_label[found]),
    )

    # Ask the model whether new float32 values may be shown in short form.
    adjacent, to_check = adjacent_table(table, candidates, changes)
    oracle = Oracle(model_for(adjacent), adjacent, goal, max_queries - queries)
    shorten(table, changes, oracle.valid(to_check))
    queries = max_queries - oracle.remaining

    new_label = np.where(found, new_label, label)
    label, new_label, margin = adapter.for_user(label, new_label, margin)
    return Counterfactual(
        changed, changes, found, minimal, label, new_label, margin, queries
    )
