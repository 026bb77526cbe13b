"""Explains rows of a table by what would have to differ."""

from collections.abc import Callable, Collection, Hashable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from expgrad_jax.explain._model import Model, Outputs, labels
from expgrad_jax.explain._oracle import Goal
from expgrad_jax.explain._pipeline import Pipeline
from expgrad_jax.explain.tables._columns import read_columns
from expgrad_jax.explain.tables._frames import as_frame
from expgrad_jax.explain.tables._search import RowSearch
from expgrad_jax.explain.tables._table import Table

CALL_CELLS = 2**20
CHUNK_ROWS = 48
TIE = 1e-4


class Counterfactual(NamedTuple):
    """One entry for each row.

    Attributes:
        input: The changed rows, with the columns, types and index of ``rows``.
        changes: A list that maps each changed column to ``(old, new)``. A missing
            value is ``None``.
        found: Whether the model, run on ``input``, confirmed the answer. Where it is
            false, the row is unchanged.
        minimal: Whether every smaller set of columns was swept, on the grid.
        label: The class of the row, as an index into the output of ``predict``.
        new_label: The class of ``input``.
        margin: As in `Explanation`.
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
    predict: Callable[[Any], Any],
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
) -> Counterfactual:
    """Finds legal rows with another label: the fewest columns, and then the nearest.

    A new category counts as one change. Distance counts standard deviations, and 1 for
    a category or for filling an empty cell. Dates, identifiers and constant columns
    stay as they are.

    A sweep tries every category. Alone, a number takes its observed values, or 128
    quantiles, and 32 even steps. In pairs it takes 10 quantiles and 6 steps, and in
    larger sets 2 and 3, besides the two values that did best alone.

    Args:
        predict: Maps a table like ``data`` to scores, as a pipeline's
            ``predict_proba``.
        rows: The rows to explain: a pandas or Polars frame, or a 2-D array, whose
            columns are named by their positions.
        data: Rows like the model's inputs. They show each column's categories, or its
            range and spread, and whether it holds whole numbers.
        target: The class to reach, as in `pertinent_negative`. The text labels of a
            scikit-learn model serve too.
        frozen: The columns that stay.
        increasing: The columns that may only rise.
        decreasing: The columns that may only fall.
        ranges: Maps a column to the ``(low, high)`` of its new values, in place of the
            data's, or to a list of the allowed categories.
        categorical: The columns whose numbers are codes.
        outputs: As in `pertinent_negative`.
        max_queries: A hard limit on ``queries``, for each row.
        key: Seeds the optimiser. By default a fixed key.
        progress: As in `pertinent_negative`.

    Examples:
        >>> import numpy as np
        >>> data = np.array([[20, 0], [35, 1], [60, 4]])
        >>> def predict(table):
        ...     return 1 / (1 + np.exp(2.5 - table[:, 1] - table[:, 0] / 100))
        >>> print(eg.explain.counterfactual(predict, data[:1], data=data).changes)
        [{1: (0, 3)}]
    """
    pipeline = Pipeline(
        max_queries=max_queries, chunk_size=CHUNK_ROWS, key=key, progress=progress
    )
    rows, data = as_frame("rows", rows), as_frame("data", data)
    if type(rows) is not type(data):
        raise TypeError("`rows` and `data` must be of one kind of table. Convert one.")
    columns = read_columns(
        data,
        rows,
        ranges=ranges,
        frozen=frozen,
        increasing=increasing,
        decreasing=decreasing,
        categorical=categorical,
    )
    table = Table.of(data, rows, columns)
    model = Model(
        lambda inputs: predict(table.frame(inputs)),
        outputs=outputs,
        black_box=True,
        largest_call=max(CALL_CELLS // len(data.names), 1),
        any_size=True,
        tie_break=TIE,
    )
    unchanged = np.tile(table.unchanged(0), (len(rows), 1))
    output = model.first(np.c_[unchanged, table.numbers], "rows")
    goal = Goal.of(
        output, _indices(target, predict, output), target is not None, "target"
    )
    # Legal values lie on a grid, so a wider safety could cost a whole column.
    goal, method = goal._replace(safety=np.minimum(goal.safety, TIE / 10)), RowSearch()
    verdict = pipeline.run(model, table, goal, method)

    label = labels(output)
    found = (verdict.margin > 0) & (verdict.new_label != label)
    changes = table.changes(np.where(found[:, None], verdict.candidates, -1))
    enough = [len(c) <= method.swept[row] + 1 for row, c in enumerate(changes)]
    return Counterfactual(
        input=table.changed_rows(changes),
        changes=changes,
        found=found,
        minimal=found & enough,
        label=label,
        new_label=np.where(found, verdict.new_label, label),
        margin=verdict.margin,
        queries=verdict.queries,
    )


def _indices(target: Any, predict: Any, output: np.ndarray) -> Any:
    """Looks up text or boolean labels among the classes of a scikit-learn model."""
    classes = getattr(getattr(predict, "__self__", None), "classes_", None)
    given = np.asarray(target)
    if (
        classes is None
        or output.ndim == 1
        or target is None
        or given.dtype.kind in "iu"
    ):
        return target
    places = {name: place for place, name in enumerate(classes)}
    if not all(name in places for name in given.flat):
        raise ValueError(f"`target` must be among {classes}, but got {target!r}.")
    return np.reshape([places[name] for name in given.flat], given.shape)
