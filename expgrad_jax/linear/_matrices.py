"""A model whose columns are all numbers, as weights for the columns of a matrix."""

import weakref
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from expgrad_jax.learner.model import _features
from expgrad_jax.learner.model._model import Model
from expgrad_jax.learner.model._notices import far_limits

CELLS = 2**20  # So many are scored at once.
ONE_BASED = (
    "The model's svmlight file had no index 0, but the first column of X is taken for "
    "that index. If X comes from such a file, load it with zero_based=True."
)


class Layout(NamedTuple):
    """For each column that a model reads, what scoring it takes."""

    places: np.ndarray  # Its position in the matrix.
    centres: np.ndarray
    scales: np.ndarray
    rows: np.ndarray  # The vocabulary's row of its value, and that of its being empty.
    means: np.ndarray  # The mean of its scaled values.
    limits: np.ndarray  # A scaled value is unusual beyond this distance from the mean.


# An estimator's model never changes, since learning replaces it.
_layouts: weakref.WeakKeyDictionary[Model, Layout | None] = weakref.WeakKeyDictionary()
_ranges: weakref.WeakKeyDictionary[Model, tuple[int, int]] = weakref.WeakKeyDictionary()


def decide(model: Model, names: list[str], numbers: np.ndarray) -> np.ndarray | None:
    """Gives the result of `Model.decide`, without the cost of a table's columns.

    It returns ``None`` for anything unusual, which the general way then reports.
    """
    if (layout := _layout(model, names)) is None:
        return None
    scores, length = [], max(CELLS // numbers.shape[1], 1)
    for first in range(0, len(numbers), length):
        cells = numbers[first : first + length, layout.places]
        with np.errstate(over="ignore"):
            values = ((cells - layout.centres) / layout.scales).astype(np.float32)
        if (np.abs(values - layout.means) > layout.limits).any():
            return None
        is_empty = np.isnan(values)
        rows = np.where(is_empty, layout.rows[1], layout.rows[0]).ravel()
        values = np.where(rows < 0, 0, np.where(is_empty, 1, values).ravel())
        starts = np.arange(len(cells) + 1) * cells.shape[1]
        scores.append(model.scores_of(model.matrix(values, rows, starts)))
    return np.concatenate(scores)


def linear_form(
    model: Model, names: list[str], width: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """Returns a row of weights and an intercept for each score, in raw units."""
    table = model.coefficients() * model.target.scale
    intercepts = table[0] + model.target.centre
    if model.schema.is_sparse:
        first, last = _index_range(model)
        first = 0 if width else first
        width = width or model.schema.width or last + 1 - first
        indices = pa.array(first + np.arange(width)).cast(pa.string())
        keys = model.schema.keys(indices, np.zeros(width, int), model.settings.bits)
        rows = model.vocabulary.rows(keys)
        return np.where(rows < 0, 0, table[rows + 1].T), intercepts
    if (layout := _layout(model, names)) is None:
        raise AttributeError(
            "Only a model whose columns are all numbers, with no cross, has coef_ and "
            "intercept_. For any other, strongest() lists the weights."
        )
    weights, rows = np.zeros((table.shape[1], len(names))), layout.rows[0]
    own = np.where(rows < 0, 0, table[rows + 1].T) / layout.scales
    weights[:, layout.places] = own
    return weights, intercepts - own @ layout.centres


def first_index(model: Model, width: int) -> tuple[int, list[str]]:
    """Returns a model's index for a matrix's first column, and any doubt about it.

    `load_svmlight_file` takes a file with no index 0 to count from 1. Its matrix is
    then too narrow for the file's last index.
    """
    first, last = _index_range(model)
    is_old = model.schema.version < 3  # Such a model must predict as it did.
    if first and width <= last:
        return (0, [ONE_BASED]) if is_old else (1, [])
    return 0, [ONE_BASED] if first and width > last + 1 and not is_old else []


def _index_range(model: Model) -> tuple[int, int]:
    """Returns 1 if the model's files had no index 0, and their largest index."""
    if model.schema.width or not model.schema.is_sparse:
        return 0, -1
    if model not in _ranges:
        names = model.vocabulary.names
        indices = names.filter(pc.match_substring_regex(names, r"^\d{1,18}$"))
        used = indices.cast(pa.int64()).to_numpy()
        _ranges[model] = int(used.all()), int(used.max(initial=-1))
    return _ranges[model]


def _layout(model: Model, names: list[str]) -> Layout | None:
    if model not in _layouts:
        _layouts[model] = _new_layout(model, names)
    return _layouts[model]


def _new_layout(model: Model, names: list[str]) -> Layout | None:
    schema, columns = model.schema, model.schema.columns
    kinds = {column.kind.name for column in columns.values()}
    if schema.crosses or not kinds <= {"number", "empty"}:
        return None
    features = [name for column in columns for name in _features.number_names(column)]
    owners = np.arange(len(columns)).repeat(2)
    keys = schema.keys(pa.array(features), owners, model.settings.bits)
    rows = model.vocabulary.rows(keys).reshape(-1, 2).T
    means, limits = far_limits(model, rows[0])
    # A column that was always empty is read as empty, whatever it holds.
    limits[[column.kind.name == "empty" for column in columns.values()]] = -1
    places = {name: k for k, name in enumerate(names)}
    centres, scales = np.array([column[1:] for column in columns.values()]).T
    return Layout(
        np.array([places[n] for n in columns]), centres, scales, rows, means, limits
    )
