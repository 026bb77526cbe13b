"""Gives pandas frames, Polars frames and arrays a common interface.

It imports neither pandas nor Polars, and uses them only if the user has imported them.
"""

import abc
import contextlib
import functools
import sys
import warnings
from collections.abc import Hashable
from typing import Any

import numpy as np

# Each block is a list of column names, and a matrix with those columns.
Blocks = list[tuple[list[Hashable], np.ndarray]]


class Frame(abc.ABC):
    """A table whose columns keep the types of their own library."""

    def __init__(self, native: Any) -> None:
        self.native = native
        self.column = functools.cache(self._column)
        self.numpy_column = functools.cache(self._numpy_column)

    def __len__(self) -> int:
        return len(self.native)

    @functools.cached_property
    def names(self) -> list[Hashable]:
        """The names of the columns."""
        return list(self.native.columns)

    def _column(self, name: Hashable) -> Any:
        """Returns a column in its library's own type."""
        return self.native[name]

    def _numpy_column(self, name: Hashable) -> np.ndarray | None:
        """Returns a numeric or boolean column as an array, if it has a NumPy dtype."""
        dtype = self.column(name).dtype
        has_numpy_dtype = isinstance(dtype, np.dtype) and dtype.kind in "biuf"
        return np.asarray(self.column(name)) if has_numpy_dtype else None

    def values(self, name: Hashable) -> list[Any]:
        """Returns a column as Python values, with ``None`` for a missing one."""
        if (numpy_column := self.numpy_column(name)) is None:
            return self._values(name)
        return _or_none(numpy_column.tolist(), numpy_column != numpy_column)

    def present(self, name: Hashable) -> np.ndarray:
        """Returns the values of a column that are not missing."""
        numpy_column = self.numpy_column(name)
        return (
            self._present(name)
            if numpy_column is None
            else numpy_column[numpy_column == numpy_column]
        )

    @abc.abstractmethod
    def _values(self, name: Hashable) -> list[Any]:
        """Implements `values` for a column that has no NumPy dtype."""

    @abc.abstractmethod
    def _present(self, name: Hashable) -> np.ndarray:
        """Implements `present` for a column that has no NumPy dtype."""

    def categories(self, name: Hashable) -> tuple[bool, list[Any] | None]:
        """Returns whether a column has a categorical type, and its order if any."""
        return False, None

    @abc.abstractmethod
    def storage(self, name: Hashable) -> np.dtype:
        """Returns the NumPy dtype in which a column's values are stored."""

    @abc.abstractmethod
    def make(self, name: Hashable, values: list[Any]) -> Any:
        """Builds a column with the type of column ``name``, if the values fit it."""

    @abc.abstractmethod
    def take(self, column: Any, indices: np.ndarray) -> Any:
        """Returns the entries of a column at the given indices."""

    @abc.abstractmethod
    def build(self, blocks: Blocks, columns: dict[Hashable, Any]) -> Any:
        """Builds a new table, with its columns in the same order as this table."""

    @abc.abstractmethod
    def replaced(self, columns: dict[Hashable, Any]) -> Any:
        """Returns a copy of this table, with the given columns replaced."""

    def _in_order(
        self, blocks: Blocks, columns: dict[Hashable, Any]
    ) -> dict[Hashable, Any]:
        for names, cells in blocks:
            columns = columns | dict(zip(names, cells.T, strict=True))
        return {name: columns[name] for name in self.names}


class _Pandas(Frame):
    def _values(self, name: Hashable) -> list[Any]:
        return _or_none(self.column(name).tolist(), self.column(name).isna())

    def _present(self, name: Hashable) -> np.ndarray:
        return self.column(name).dropna().to_numpy()

    def categories(self, name: Hashable) -> tuple[bool, list[Any] | None]:
        dtype = self.column(name).dtype
        ordered = getattr(dtype, "ordered", None)
        return ordered is not None, dtype.categories.tolist() if ordered else None

    def storage(self, name: Hashable) -> np.dtype:
        dtype = self.column(name).dtype
        dtype = getattr(dtype, "numpy_dtype", dtype)
        return dtype if isinstance(dtype, np.dtype) else np.dtype(object)

    def make(self, name: Hashable, values: list[Any]) -> Any:
        pd, column = sys.modules["pandas"], self.column(name)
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
            if _or_none(made.tolist(), made.isna()) == values:
                return made
        return pd.Series(filled)

    def take(self, column: Any, indices: np.ndarray) -> Any:
        return column.take(indices).reset_index(drop=True)

    def build(self, blocks: Blocks, columns: dict[Hashable, Any]) -> Any:
        pd = sys.modules["pandas"]
        if len(blocks) == 1 and not columns:
            return pd.DataFrame(blocks[0][1], columns=self.native.columns, copy=False)
        parts = [pd.DataFrame(x, columns=names, copy=False) for names, x in blocks]
        parts += [pd.DataFrame(columns, copy=False)] if columns else []
        return pd.concat(parts, axis=1)[self.names]

    def replaced(self, columns: dict[Hashable, Any]) -> Any:
        frame = self.native.reset_index(drop=True).copy()
        for name, column in columns.items():
            frame[name] = column
        return frame.set_axis(self.native.index)


class _Polars(Frame):
    def _numpy_column(self, name: Hashable) -> np.ndarray | None:
        column = self.column(name)
        kind = column.dtype.is_float() or column.dtype.is_integer()
        has_numpy_dtype = kind or column.dtype == sys.modules["polars"].Boolean
        return (
            column.to_numpy() if has_numpy_dtype and not column.null_count() else None
        )

    def _values(self, name: Hashable) -> list[Any]:
        values = self.column(name).to_list()
        return _or_none(values, [value != value for value in values])

    def _present(self, name: Hashable) -> np.ndarray:
        values = self.column(name).drop_nulls().to_numpy()
        return values[~np.isnan(values)] if values.dtype.kind == "f" else values

    def categories(self, name: Hashable) -> tuple[bool, list[Any] | None]:
        pl, dtype = sys.modules["polars"], self.column(name).dtype
        if dtype == pl.Enum:
            return True, dtype.categories.to_list()
        return dtype == pl.Categorical, None

    def storage(self, name: Hashable) -> np.dtype:
        return self.column(name).clear().to_numpy().dtype

    def make(self, name: Hashable, values: list[Any]) -> Any:
        pl, column = sys.modules["polars"], self.column(name)
        dtype = column.dtype
        if (order := self.categories(name)[1]) is not None:
            dtype = pl.Enum([v for v in dict.fromkeys(order + values) if v is not None])
        nan = dtype.is_float() and not column.null_count() and column.is_nan().any()
        filled = [np.nan if nan and value is None else value for value in values]
        made = pl.Series(name, filled, strict=False)
        with contextlib.suppress(pl.exceptions.PolarsError):
            cast = made.cast(dtype)
            if [None if x != x else x for x in cast.to_list()] == values:
                return cast
        return made

    def take(self, column: Any, indices: np.ndarray) -> Any:
        return column.gather(indices)

    def build(self, blocks: Blocks, columns: dict[Hashable, Any]) -> Any:
        return sys.modules["polars"].DataFrame(self._in_order(blocks, columns))

    def replaced(self, columns: dict[Hashable, Any]) -> Any:
        return self.native.with_columns(*columns.values())


class _Array(Frame):
    @functools.cached_property
    def names(self) -> list[Hashable]:
        return list(range(self.native.shape[1]))

    def _column(self, name: Hashable) -> Any:
        return self.native[:, name]

    def _values(self, name: Hashable) -> list[Any]:
        return _or_none(
            self.column(name).tolist(), self.column(name) != self.column(name)
        )

    def _present(self, name: Hashable) -> np.ndarray:
        return self.column(name)[[value is not None for value in self.values(name)]]

    def storage(self, name: Hashable) -> np.dtype:
        return self.native.dtype

    def make(self, name: Hashable, values: list[Any]) -> Any:
        filled = [np.nan if value is None else value for value in values]
        made = np.array(filled, object if self.native.dtype == object else None)
        with np.errstate(invalid="ignore"):
            cast = made.astype(self.native.dtype)
        return cast if _or_none(cast.tolist(), cast != cast) == values else made

    def take(self, column: Any, indices: np.ndarray) -> Any:
        return column[indices]

    def build(self, blocks: Blocks, columns: dict[Hashable, Any]) -> Any:
        if len(blocks) == 1 and not columns:
            return blocks[0][1]
        return np.stack(list(self._in_order(blocks, columns).values()), axis=1)

    def replaced(self, columns: dict[Hashable, Any]) -> Any:
        return self.build(
            [], {name: self.column(name) for name in self.names} | columns
        )


def as_frame(name: str, table: Any) -> Frame:
    """Checks and wraps a table. ``name`` is its argument, for error messages."""
    frame: Frame | None = None
    for library, kind in (("pandas", _Pandas), ("polars", _Polars)):
        if library in sys.modules and isinstance(table, sys.modules[library].DataFrame):
            frame = kind(table)
    if frame is None and not hasattr(table, "collect") and np.ndim(table) == 2:
        frame = _Array(np.asarray(table))
    if frame is None:
        raise TypeError(
            f"`{name}` must be a pandas or Polars frame, or a 2-D array, but is a "
            f"{type(table).__name__}. For one row pass `frame[i : i + 1]`, and for a "
            "lazy frame `frame.collect()`."
        )
    if not len(frame) or len(set(frame.names)) != len(frame.names):
        raise ValueError(
            f"`{name}` must have at least one row, and no two columns of the same name."
        )
    return frame


def _or_none(values: list[Any], missing: Any) -> list[Any]:
    return [
        None if is_missing else value
        for value, is_missing in zip(values, missing, strict=True)
    ]
