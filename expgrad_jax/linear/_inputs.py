"""Turns what an estimator is given into Arrow tables."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import scipy.sparse
from sklearn.utils import check_array

from expgrad_jax.files._blocks import without_views
from expgrad_jax.files._cells import tidy
from expgrad_jax.files._layout import check_names


def as_matrix(X: Any) -> Any:
    """Returns a named table as an Arrow table, and else a 2-d array or a CSR matrix."""
    if isinstance(X, pd.DataFrame) and not all(isinstance(n, str) for n in X.columns):
        X = X.set_axis([*map(str, X.columns)], axis=1)
    if isinstance(X, pd.DataFrame):
        columns = [_column(column) for _, column in X.items()]
        X = pa.table(columns, list(X.columns))
    elif hasattr(X, "__arrow_c_stream__") and hasattr(X, "columns"):
        X = without_views(pa.table(X))
    elif scipy.sparse.issparse(X):
        return scipy.sparse.csr_array(
            check_array(X, accept_sparse="csr", input_name="X")
        )
    else:
        if isinstance(X, list) and np.asarray(X).dtype.kind == "U":
            X = np.array(X, object)  # So that numbers beside strings stay numbers.
        return check_array(X, dtype=None, ensure_all_finite=False, input_name="X")
    if not X.num_rows or not X.num_columns:
        raise ValueError(f"X needs a row and a column, but its shape is {X.shape}.")
    names = [tidy(name) for name in X.column_names]
    check_names("X", names)
    return X.rename_columns(names)


def as_table(matrix: Any, names: list[str], is_sparse: bool) -> pa.Table:
    """Returns the result of `as_matrix` in the form that a model reads.

    Columns that have no names get ``names``. With ``is_sparse``, the table has one
    column, in which each row is a list of indices and values.
    """
    if is_sparse:
        if isinstance(matrix, pa.Table):
            matrix = np.column_stack(matrix.columns)
        rows = scipy.sparse.csr_array(matrix, dtype=float)
        pairs = pa.StructArray.from_arrays(
            [rows.indices, rows.data], ["index", "value"]
        )
        lists = pa.LargeListArray.from_arrays(rows.indptr.astype(np.int64), pairs)
        return pa.table({"features": lists})
    if isinstance(matrix, pa.Table):
        return matrix
    check_names("X", names)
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
