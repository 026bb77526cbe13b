"""Turns what an estimator is given into Arrow tables."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import scipy.sparse
from sklearn.utils import check_array, column_or_1d
from sklearn.utils.multiclass import check_classification_targets

from expgrad_jax.learner.reader._cells import tidy
from expgrad_jax.learner.reader._layout import check_names
from expgrad_jax.learner.reader._types import plain_table

MOST_COLUMNS = 100_000


def as_matrix(X: Any) -> Any:
    """Returns a named table as an Arrow table, and else a 2-d array or a CSR matrix."""
    if isinstance(X, pd.DataFrame):
        X = plain_table(pa.table([_column(c) for _, c in X.items()], own_names(X)))
    elif is_named(X):
        X = plain_table(pa.table(X))
    elif scipy.sparse.issparse(X):
        X = check_array(X, accept_sparse="csr", input_name="X")
        return scipy.sparse.csr_array(X)
    else:
        if isinstance(X, list) and np.asarray(X).dtype.kind == "U":
            X = np.array(X, object)  # So that numbers beside strings stay numbers.
        return check_array(X, dtype=None, ensure_all_finite=False, input_name="X")
    if not X.num_rows or not X.num_columns:
        raise ValueError(f"X needs a row and a column, but its shape is {X.shape}.")
    names = [tidy(name) for name in X.column_names]
    check_names("X", names, MOST_COLUMNS)
    return X.rename_columns(names)


def is_named(X: Any) -> bool:
    """Whether X names its columns. As in scikit-learn, numbers are no names."""
    if isinstance(X, pd.DataFrame):
        return any(isinstance(name, str | tuple) for name in X.columns)
    return hasattr(X, "__arrow_c_stream__") and hasattr(X, "columns")


def own_names(X: Any) -> list[str]:
    """Returns the names of a table's columns, as the table spells them."""
    names = X.column_names if isinstance(X, pa.Table | pa.RecordBatch) else X.columns
    return [*map(str, names)]


def names_of(matrix: Any) -> list[str]:
    """Returns a new model's names for the columns of a table or an array."""
    if isinstance(matrix, pa.Table):
        return matrix.column_names
    return [f"x{k}" for k in range(matrix.shape[1])]


def plain_numbers(X: Any, names: np.ndarray | None) -> np.ndarray | None:
    """Returns X as an array, if it holds only numbers, under exactly these names."""
    if names is not None:
        if not isinstance(X, pd.DataFrame) or X.columns.tolist() != names.tolist():
            return None
        if not all(isinstance(t, np.dtype) and t.kind in "fiu" for t in set(X.dtypes)):
            return None
        X = X.to_numpy()
    is_plain = type(X) is np.ndarray and X.ndim == 2 and X.dtype.kind in "fiub"
    return X if is_plain and X.size else None


def named(option: str, columns: Any, names: list[str]) -> Any:
    """Replaces the positions of columns, or a boolean mask, by their names."""
    if isinstance(columns, str):
        return columns
    if isinstance(columns, int | np.integer):
        if not names:
            return str(columns)  # A sparse matrix, for which the option is refused.
        if not -len(names) <= columns < len(names):
            raise ValueError(f"X has {len(names)} columns, so none is {columns}.")
        return names[columns]
    if not np.iterable(columns):
        raise ValueError(f"{option} must list columns, but has {columns!r}.")
    columns = list(columns)
    are_flags = [isinstance(column, bool | np.bool_) for column in columns]
    if not any(are_flags):
        return [named(option, column, names) for column in columns]
    if not all(are_flags) or len(columns) != len(names):
        raise ValueError(
            f"As a mask, {option} needs True or False for each of {len(names)} columns."
        )
    return [name for name, is_chosen in zip(names, columns, strict=True) if is_chosen]


def as_labels(y: Any, are_classes: bool) -> np.ndarray:
    """Returns a class or a number for each row, or refuses them."""
    if y is None:
        raise ValueError(
            "The estimator requires y to be passed, but the target y is None."
        )
    y, dtype = column_or_1d(y, warn=True), None if are_classes else float
    y = check_array(y, ensure_2d=False, dtype=dtype, input_name="y")
    if are_classes:  # Repeats keep scikit-learn from warning of many rare classes.
        values = np.unique(y)
        check_classification_targets(np.tile(values, 3) if len(values) > 1 else values)
    return y


def as_weights(sample_weight: Any, count: int, may_be_zero: bool) -> np.ndarray:
    """Returns a weight for each row, or refuses them."""
    if sample_weight is None:
        return np.ones(count)
    if np.isscalar(sample_weight):
        sample_weight = np.full(count, sample_weight)
    weights = check_array(
        sample_weight, ensure_2d=False, dtype=float, input_name="sample_weight"
    )
    is_enough = may_be_zero or weights.any()
    if weights.shape != (count,) or weights.min() < 0 or not is_enough:
        raise ValueError(
            f"sample_weight needs one weight for each of the {count} rows. None may be "
            "negative, and for a new model they may not all be zero."
        )
    return weights


def as_table(
    matrix: Any, names: list[str], is_sparse: bool, first_index: int = 0
) -> pa.Table:
    """Returns the result of `as_matrix` in the form that a model reads.

    Its columns get ``names``. With ``is_sparse``, it has one column, in which each row
    is a list of indices and values. The indices count from ``first_index``.
    """
    if is_sparse:
        if isinstance(matrix, pa.Table):
            matrix = np.column_stack(matrix.columns)
        rows = scipy.sparse.csr_array(matrix, dtype=float)
        pairs = pa.StructArray.from_arrays(
            [rows.indices + first_index, rows.data], ["index", "value"]
        )
        lists = pa.LargeListArray.from_arrays(rows.indptr.astype(np.int64), pairs)
        return pa.table({"features": lists})
    if isinstance(matrix, pa.Table):
        return matrix.rename_columns(names)
    check_names("X", names, MOST_COLUMNS)
    matrix = matrix.toarray() if scipy.sparse.issparse(matrix) else matrix
    return pa.table([_column(column) for column in matrix.T], names)


def _column(values: Any) -> pa.Array:
    if isinstance(values.dtype, pd.SparseDtype):
        values = np.asarray(values)
    elif isinstance(values.dtype, pd.PeriodDtype):
        values = values.dt.start_time
    elif isinstance(values.dtype, pd.CategoricalDtype | pd.IntervalDtype):
        values = values.astype("str").astype("category")  # As `pd.cut` returns.
    try:
        return pa.array(values, from_pandas=True)
    except (pa.ArrowException, OverflowError):
        pass  # Numbers beside strings are read as the cells of a file would be.
    for value in values:
        if isinstance(value, dict | list | set | tuple):
            raise TypeError(
                "Each cell of the X argument must be a string, a date or a number, "
                f"not {value!r}."
            )
    return pa.array([None if pd.isna(value) else str(value) for value in values])
