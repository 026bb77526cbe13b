"""Explains rows of a table by what would have to differ."""

from collections.abc import Callable, Collection, Hashable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from expgrad_jax import _checks
from expgrad_jax.explain._model import Model, Outputs, labels
from expgrad_jax.explain._oracle import Oracle
from expgrad_jax.explain._pipeline import Pipeline
from expgrad_jax.explain.tables._columns import read_columns
from expgrad_jax.explain.tables._digits import adjacent_columns, with_short_digits
from expgrad_jax.explain.tables._frames import as_frame
from expgrad_jax.explain.tables._one_hot import find_groups
from expgrad_jax.explain.tables._questions import TIE, NumberInRange, question
from expgrad_jax.explain.tables._search import RowSearch
from expgrad_jax.explain.tables._table import Table

CALL_CELLS = 2**22
CHUNK_ROWS, CHUNK_CELLS = 48, 2**14  # The rows that are searched at once.


class Counterfactual(NamedTuple):
    """One entry for each row.

    Attributes:
        input: The changed rows, with the columns, types and index of ``rows``.
        changes: A list that maps each changed column to ``(old, new)``. A missing
            value is ``None``.
        found: Whether the model, run on ``input``, confirmed the answer. Where it is
            false, the row is unchanged.
        minimal: Whether every smaller set of columns was swept, on the grid.
        label: The class of the row: an estimator's own label, or an index into a
            function's scores. For a range, the predicted number.
        new_label: The same for ``input``.
        margin: As in `Explanation`, and ±1 where an estimator decides against its
            scores. For a range, the distance to its nearer end.
        queries: As in `Explanation`.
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
    """Finds legal rows with another label: the fewest columns, and then the nearest.

    A new category counts as one change, also where one-hot columns spell it. Distance
    counts standard deviations, and 1 for a category or for filling an empty cell.
    Dates, identifiers and constant columns stay as they are.

    A sweep tries every category. Alone, a number takes its observed values, or 128
    quantiles, and 32 even steps. In pairs it takes 10 quantiles and 6 steps, and in
    larger sets 2 and 3, besides the two values that did best alone.

    Args:
        predict: A fitted estimator in the style of scikit-learn, whose scores guide
            the search, and whose ``predict`` decides. Or a function that maps a table
            like ``data`` to scores.
        rows: The rows to explain: a pandas or Polars frame, or a 2-D array, whose
            columns are named by their positions.
        data: Rows like the model's inputs. They show each column's categories, or its
            range and spread, and whether it holds whole numbers.
        target: The class to reach, for all rows or each: an estimator's own label, or
            else as in `pertinent_negative`. For a numeric output, the range
            ``(low, high)``, ends included, with ``None`` for an open end.
        frozen: The columns that stay. ``"home"`` also names the one-hot columns
            ``home_own`` and ``home_rent``.
        increasing: The columns that may only rise.
        decreasing: The columns that may only fall.
        ranges: Maps a column to the ``(low, high)`` of its new values, in place of the
            data's, or to a list of the allowed categories.
        categorical: The columns whose numbers are codes.
        outputs: As in `pertinent_negative`, for a function's classes.
        max_queries: A hard limit on ``queries``, for each row.
        key: Seeds the optimiser. By default a fixed key.
        progress: As in `pertinent_negative`.
        chunk_size: The most rows that the model gets in one call.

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
        raise TypeError("`rows` and `data` must be of one kind of table. Convert one.")
    if chunk_size is not None:
        _checks.check_count("chunk_size", chunk_size)
    width = max(len(data.names), 1)
    pipeline = Pipeline(
        max_queries=max_queries,
        chunk_size=min(CHUNK_ROWS, max(CHUNK_CELLS // width, 1)),
        key=key,
        progress=progress,
        outputs=outputs,
    )
    groups = find_groups(data)
    columns = read_columns(
        data,
        rows,
        groups,
        ranges=ranges,
        frozen=frozen,
        increasing=increasing,
        decreasing=decreasing,
        categorical=categorical,
    )
    table = Table.of(data, rows, columns, groups)
    unchanged = np.c_[np.tile(table.unchanged(0), (len(rows), 1)), table.numbers]
    asked = question(
        predict, target, outputs, len(rows), lambda: predict(table.frame(unchanged[:1]))
    )

    def model_for(table: Table) -> Model:
        return Model(
            lambda inputs: asked.predict(table.frame(inputs)),
            outputs=asked.outputs,
            black_box=True,
            largest_call=chunk_size or max(CALL_CELLS // width, 1),
            any_size=True,
            tie_break=TIE,
        )

    model = model_for(table)
    output = model.first(unchanged, "rows")
    goal = asked.goal(output)
    method = RowSearch(narrow=isinstance(asked, NumberInRange))
    verdict = pipeline.run(model, table, goal, method)

    counts, label = np.sum(verdict.candidates >= 0, axis=1), labels(output)
    found = (verdict.margin > 0) & (verdict.new_label != label) & (counts > 0)
    changes = table.changes(np.where(found[:, None], verdict.candidates, -1))
    shown = np.concatenate([unchanged[found], verdict.inputs[found]])
    starts = range(0, len(shown), model.largest_call)
    asked.review(
        (table.frame(shown[start:][: model.largest_call]) for start in starts),
        np.append(label[found], verdict.new_label[found]),
    )
    queries, confirmed = verdict.queries, set()
    adjacent, to_check = adjacent_columns(table, verdict.candidates, changes)
    if to_check:
        nearby = Table.of(data, rows, adjacent, groups)
        oracle = Oracle(model_for(nearby), nearby, goal, max_queries - queries)
        scores = oracle({row: verdict.candidates[row, None] for row in to_check})
        confirmed = {row for row, (score,) in scores.items() if score > 0}
        queries = max_queries - oracle.remaining
    return Counterfactual(
        input=table.changed_rows(changes),
        changes=with_short_digits(table, changes, confirmed),
        found=found,
        minimal=found & (counts <= [method.swept[row] + 1 for row in table.numbers]),
        label=asked.reported(label),
        new_label=asked.reported(np.where(found, verdict.new_label, label)),
        margin=asked.margin(verdict.margin),
        queries=queries,
    )
