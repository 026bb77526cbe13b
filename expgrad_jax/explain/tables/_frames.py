"""Gives pandas frames, Polars frames and arrays a common interface.

It imports neither pandas nor Polars, and uses them only if the user has imported them.
"""

import abc
import contextlib
import sys
import warnings
from collections.abc import Hashable
from typing import Any

import numpy as np

# Maps a column's name to the column, in its library's own type.
Columns = dict[Hashable, Any]
# Each block is a list of column names, and a matrix with those columns.
Blocks = list[tuple[list[Hashable], np.ndarray]]


class Frame(abc.ABC):
    """A table whose columns keep the types of their own library."""

    def __init__(self, native: Any, columns: Columns) -> None:
        self.native, self.columns, self.names = native, columns, list(columns)

    def __len__(self) -> int:
        return len(self.native)

    def numpy_column(self, name: Hashable) -> np.ndarray | None:
        """Returns a numeric or boolean column as an array, if it has a NumPy dtype."""
        dtype = self.columns[name].dtype
        has_numpy_dtype = isinstance(dtype, np.dtype) and dtype.kind in "biuf"
        return np.asarray(self.columns[name]) if has_numpy_dtype else None

    def values(self, name: Hashable) -> list[Any]:
        """Returns a column as Python values, with ``None`` for a missing one."""
        return self._to_list(self.columns[name])

    def categories(self, name: Hashable) -> tuple[bool, list[Any] | None]:
        """Returns whether a column has a categorical type, and its order if any."""
        return False, None

    def storage(self, name: Hashable) -> np.dtype:
        """Returns the NumPy dtype in which a column's values are stored."""
        dtype = self.columns[name].dtype
        dtype = getattr(dtype, "numpy_dtype", dtype)
        return dtype if isinstance(dtype, np.dtype) else np.dtype(object)

    def take(self, column: Any, indices: np.ndarray) -> Any:
        return column[indices]

    @abc.abstractmethod
    def present(self, name: Hashable) -> np.ndarray:
        """Returns the values of a column that are not missing."""

    @abc.abstractmethod
    def make(self, name: Hashable, values: list[Any]) -> Any:
        """Builds a column with the type of column ``name``, if the values fit it."""

    @abc.abstractmethod
    def build(self, blocks: Blocks, columns: Columns) -> Any:
        """Builds a new table, with its columns in the same order as this table."""

    def replaced(self, columns: Columns) -> Any:
        """Returns a copy of this table, with the given columns replaced."""
        return self.build([], self.columns | columns)

    def _to_list(self, column: Any) -> list[Any]:
        return [None if value != value else value for value in column.tolist()]

    def _in_order(self, blocks: Blocks, columns: Columns) -> Columns:
        for names, cells in blocks:
            columns = columns | dict(zip(names, cells.T, strict=True))
        return {name: columns[name] for name in self.names}


class _Pandas(Frame):
    def _to_list(self, column: Any) -> list[Any]:
        pairs = zip(column.tolist(), column.array.isna(), strict=True)
        return [None if is_missing else value for value, is_missing in pairs]

    def present(self, name: Hashable) -> np.ndarray:
        return self.columns[name].array.dropna().to_numpy()

    def categories(self, name: Hashable) -> tuple[bool, list[Any] | None]:
        dtype = self.columns[name].dtype
        ordered = getattr(dtype, "ordered", None)
        return ordered is not None, dtype.categories.tolist() if ordered else None

    def make(self, name: Hashable, values: list[Any]) -> Any:
        pd, column = sys.modules["pandas"], self.columns[name]
        dtype = column.dtype
        if self.categories(name)[0]:
            known = {None, *dtype.categories}
            new = [value for value in dict.fromkeys(values) if value not in known]
            dtype = column.cat.add_categories(new).dtype if new else dtype
        # An encoder may treat `None` and NaN as different categories, so use the one
        # that the column already has.
        missing_value = next(iter(column[column.isna()]), np.nan)
        filled = [missing_value if value is None else value for value in values]
        with contextlib.suppress(TypeError, ValueError, OverflowError):
            with warnings.catch_warnings(action="ignore"):
                made = pd.Series(filled, dtype=dtype)
            if self._to_list(made) == values:
                return made
        return pd.Series(filled)

    def take(self, column: Any, indices: np.ndarray) -> Any:
        return column.take(indices).reset_index(drop=True)

    def build(self, blocks: Blocks, columns: Columns) -> Any:
        pd = sys.modules["pandas"]
        if len(blocks) == 1 and not columns:
            return pd.DataFrame(blocks[0][1], columns=self.native.columns, copy=False)
        parts = [pd.DataFrame(x, columns=names, copy=False) for names, x in blocks]
        parts += [pd.DataFrame(columns, copy=False)] if columns else []
        return pd.concat(parts, axis=1)[self.names]

    def replaced(self, columns: Columns) -> Any:
        frame = self.native.reset_index(drop=True).copy()
        for name, column in columns.items():
            frame[name] = column
        return frame.set_axis(self.native.index)


class _Polars(Frame):
    def _to_list(self, column: Any) -> list[Any]:
        return [None if value != value else value for value in column.to_list()]

    def numpy_column(self, name: Hashable) -> np.ndarray | None:
        pl, column = sys.modules["polars"], self.columns[name]
        dtype = column.dtype
        is_plain = dtype.is_float() or dtype.is_integer() or dtype == pl.Boolean
        return column.to_numpy() if is_plain and not column.null_count() else None

    def present(self, name: Hashable) -> np.ndarray:
        values = self.columns[name].drop_nulls().to_numpy()
        return values[~np.isnan(values)] if values.dtype.kind == "f" else values

    def categories(self, name: Hashable) -> tuple[bool, list[Any] | None]:
        pl, dtype = sys.modules["polars"], self.columns[name].dtype
        if dtype == pl.Enum:
            return True, dtype.categories.to_list()
        return dtype == pl.Categorical, None

    def storage(self, name: Hashable) -> np.dtype:
        return self.columns[name].clear().to_numpy().dtype

    def make(self, name: Hashable, values: list[Any]) -> Any:
        pl, column = sys.modules["polars"], self.columns[name]
        dtype = column.dtype
        if (order := self.categories(name)[1]) is not None:
            dtype = pl.Enum([v for v in dict.fromkeys(order + values) if v is not None])
        nan = dtype.is_float() and not column.null_count() and column.is_nan().any()
        filled = [np.nan if nan and value is None else value for value in values]
        made = pl.Series(name, filled, strict=False)
        with contextlib.suppress(pl.exceptions.PolarsError):
            if self._to_list(cast := made.cast(dtype)) == values:
                return cast
        return made

    def build(self, blocks: Blocks, columns: Columns) -> Any:
        return sys.modules["polars"].DataFrame(self._in_order(blocks, columns))


class _Array(Frame):
    def present(self, name: Hashable) -> np.ndarray:
        column = self.columns[name]
        if column.dtype == object:
            return column[[value is not None for value in self.values(name)]]
        return column[column == column]

    def make(self, name: Hashable, values: list[Any]) -> Any:
        filled = [np.nan if value is None else value for value in values]
        made = np.array(filled, object if self.native.dtype == object else None)
        with np.errstate(invalid="ignore"):
            cast = made.astype(self.native.dtype)
        return cast if self._to_list(cast) == values else made

    def build(self, blocks: Blocks, columns: Columns) -> Any:
        if len(blocks) == 1 and not columns:
            return blocks[0][1]
        return np.stack(list(self._in_order(blocks, columns).values()), axis=1)


def as_frame(name: str, table: Any) -> Frame:
    """Checks and wraps a table. ``name`` is its argument, for error messages."""
    pd, pl = sys.modules.get("pandas"), sys.modules.get("polars")
    if pd and isinstance(table, pd.DataFrame):
        frame: Frame = _Pandas(table, dict(table.items()))
    elif pl and isinstance(table, pl.DataFrame):
        frame = _Polars(table, table.to_dict())
    elif not hasattr(table, "collect") and np.ndim(table) == 2:
        table = np.asarray(table)
        frame = _Array(table, dict(enumerate(table.T)))
    else:
        raise TypeError(
            f"`{name}` must be a pandas or Polars frame, or a 2-D array, but is a "
            f"{type(table).__name__}. For one row pass `frame[i : i + 1]`, and for a "
            "lazy frame `frame.collect()`."
        )
    if not len(frame) or len(frame.names) != table.shape[1]:
        raise ValueError(
            f"`{name}` must have at least one row, and no two columns of the same name."
        )
    return frame
