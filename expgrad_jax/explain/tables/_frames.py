"""One face for pandas frames, Polars frames and arrays. It imports neither library."""

import abc
import contextlib
import sys
import warnings
from collections.abc import Hashable
from typing import Any

import numpy as np


class Frame(abc.ABC):
    """A table whose columns keep their own library's types."""

    def __init__(self, native: Any) -> None:
        self.native = native

    def __len__(self) -> int:
        return len(self.native)

    @property
    def names(self) -> list[Hashable]:
        """The names of the columns."""
        return list(self.native.columns)

    def column(self, name: Hashable) -> Any:
        """Returns a column as it is."""
        return self.native[name]

    @abc.abstractmethod
    def values(self, name: Hashable) -> list[Any]:
        """Returns a column as Python values, with ``None`` for a missing one."""

    @abc.abstractmethod
    def present(self, name: Hashable) -> np.ndarray:
        """Returns the values of a column that are not missing."""

    def categories(self, name: Hashable) -> tuple[bool, list[Any] | None]:
        """Returns whether a column's type is categorical, and its order if any."""
        return False, None

    @abc.abstractmethod
    def storage(self, name: Hashable) -> np.dtype:
        """Returns the NumPy type that holds a column's numbers."""

    @abc.abstractmethod
    def make(self, name: Hashable, values: list[Any]) -> Any:
        """Returns the values in the type of column ``name``, if that holds them."""

    @abc.abstractmethod
    def take(self, column: Any, places: np.ndarray) -> Any:
        """Selects entries of a column."""

    @abc.abstractmethod
    def build(self, columns: dict[Hashable, Any]) -> Any:
        """Returns a new table."""

    @abc.abstractmethod
    def replaced(self, columns: dict[Hashable, Any]) -> Any:
        """Returns a copy in which some columns are new."""


class _Pandas(Frame):
    def values(self, name: Hashable) -> list[Any]:
        return _plain(self.column(name).tolist(), self.column(name).isna())

    def present(self, name: Hashable) -> np.ndarray:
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
        # An encoder tells `None` from NaN, so keep the one that the column uses.
        blank = next(iter(column[column.isna()]), np.nan)
        filled = [blank if value is None else value for value in values]
        with contextlib.suppress(TypeError, ValueError, OverflowError):
            with warnings.catch_warnings(action="ignore"):
                made = pd.Series(filled, dtype=dtype)
            if _plain(made.tolist(), made.isna()) == values:
                return made
        return pd.Series(filled)

    def take(self, column: Any, places: np.ndarray) -> Any:
        return column.take(places).reset_index(drop=True)

    def build(self, columns: dict[Hashable, Any]) -> Any:
        return sys.modules["pandas"].DataFrame(columns, copy=False)

    def replaced(self, columns: dict[Hashable, Any]) -> Any:
        frame = self.native.reset_index(drop=True).copy()
        for name, column in columns.items():
            frame[name] = column
        return frame.set_axis(self.native.index)


class _Polars(Frame):
    def values(self, name: Hashable) -> list[Any]:
        values = self.column(name).to_list()
        return _plain(values, [value != value for value in values])

    def present(self, name: Hashable) -> np.ndarray:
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

    def take(self, column: Any, places: np.ndarray) -> Any:
        return column.gather(places)

    def build(self, columns: dict[Hashable, Any]) -> Any:
        return sys.modules["polars"].DataFrame(columns)

    def replaced(self, columns: dict[Hashable, Any]) -> Any:
        return self.native.with_columns(*columns.values())


class _Array(Frame):
    @property
    def names(self) -> list[Hashable]:
        return list(range(self.native.shape[1]))

    def column(self, name: Hashable) -> Any:
        return self.native[:, name]

    def values(self, name: Hashable) -> list[Any]:
        return _plain(
            self.column(name).tolist(), self.column(name) != self.column(name)
        )

    def present(self, name: Hashable) -> np.ndarray:
        return self.column(name)[[value is not None for value in self.values(name)]]

    def storage(self, name: Hashable) -> np.dtype:
        return self.native.dtype

    def make(self, name: Hashable, values: list[Any]) -> Any:
        filled = [np.nan if value is None else value for value in values]
        made = np.array(filled, object if self.native.dtype == object else None)
        with np.errstate(invalid="ignore"):
            cast = made.astype(self.native.dtype)
        return cast if _plain(cast.tolist(), cast != cast) == values else made

    def take(self, column: Any, places: np.ndarray) -> Any:
        return column[places]

    def build(self, columns: dict[Hashable, Any]) -> Any:
        return np.stack(list(columns.values()), axis=1)

    def replaced(self, columns: dict[Hashable, Any]) -> Any:
        return self.build({name: self.column(name) for name in self.names} | columns)


def is_frame(table: Any) -> bool:
    """Whether it is a data frame of any library."""
    return hasattr(table, "columns")


def as_frame(name: str, table: Any) -> Frame:
    """Wraps the argument ``name``."""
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
        raise ValueError(f"`{name}` needs a row, and columns whose names differ.")
    return frame


def _plain(values: list[Any], missing: Any) -> list[Any]:
    return [
        None if gone else value for value, gone in zip(values, missing, strict=True)
    ]
