"""Determines from the data which values each column may take."""

import difflib
import numbers
import re
from collections.abc import Hashable, Iterable, Mapping
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from expgrad_jax.explain.tables._frames import Frame
from expgrad_jax.explain.tables._one_hot import OneHot

# A numeric column may take evenly spaced values and quantiles of the data, up to this
# many of each.
MAX_STEPS, QUANTILES = 2**13, 1024
# The columns of a wide table share a total number of evenly spaced values, but each
# gets at least the minimum.
MIN_STEPS, TOTAL_STEPS = 2**9, 2**21
# An integer column may take every integer in its range, if there are fewer than this
# many for each evenly spaced value.
INTEGERS_PER_STEP = 16
NUMBER = numbers.Real | Decimal
IDENTIFIER = re.compile(r"(.*[_ ])?(id|ID|Id)|.*[a-z]I[dD]|index")
DATE = re.compile(r"\d{4}[-/]\d\d[-/]\d\d.*|\d\d?[./]\d\d?[./]\d{4}.*")


class Column(NamedTuple):
    """The values that a column may take."""

    values: np.ndarray  # In ascending order, if they have an order.
    observed: np.ndarray  # The indices into `values` of the data, with repeats.
    std: float | None  # The standard deviation, or `None` for categories.
    ranks: dict[Any, int]  # The position of each category, if they are ordered.
    direction: int  # 1 if the value may only rise, -1 if it may only fall, else 0.


def read_columns(
    data: Frame,
    rows: Frame,
    groups: list[OneHot],
    frozen: Any,
    increasing: Any,
    decreasing: Any,
    ranges: Mapping[Any, Any] | None,
    categorical: Any,
) -> dict[Hashable, Column]:
    """Returns the allowed values of each column that can change."""
    if ranges is not None and not isinstance(ranges, Mapping):
        raise TypeError('`ranges` must map columns to pairs, as in {"age": (18, 65)}.')
    ranges, known = ranges or {}, dict.fromkeys([*data.names, *rows.names])
    by_prefix: dict[Any, Any] = {
        g.name: g.members for g in groups if g.name and g.name not in known
    }
    frozen = _parse_names("frozen", frozen, known | by_prefix)
    frozen = {member for name in frozen for member in by_prefix.get(name, [name])}
    increasing = _parse_names("increasing", increasing, known)
    decreasing = _parse_names("decreasing", decreasing, known)
    categorical = _parse_names("categorical", categorical, known)
    _parse_names("ranges", list(ranges), known)
    if absent := [name for name in data.names if name not in rows.columns]:
        raise ValueError(
            f"`rows` lacks the column {absent[0]!r} of `data`."
            f"{suggestion(absent[0], set(rows.names) - set(data.names))} `data` must "
            "hold the model's inputs alone, without the label."
        )
    columns = {}
    for name in data.names:
        up, down = name in increasing, name in decreasing
        if name not in frozen and not (up and down):
            is_coded, limits = name in categorical, ranges.get(name)
            column = _read_column(data, rows, name, is_coded, limits, up - down)
            if column is not None and len(column.values):
                columns[name] = column
    return columns


def _read_column(
    data: Frame, rows: Frame, name: Any, is_coded: bool, limits: Any, direction: int
) -> Column | None:
    """Returns the allowed values of one column, or ``None`` if it cannot change.

    ``is_coded`` says whether the user listed the column in ``categorical``.
    """
    present, (has_categorical_type, order) = data.present(name), data.categories(name)
    if present.dtype.kind not in "biufOU":
        return None
    is_categorical = has_categorical_type or is_coded
    sample = present if present.dtype == object else present[:1].tolist()
    # A category may be any object, such as an interval from `pandas.cut`.
    kinds: Any = Hashable if is_categorical else str | NUMBER | np.bool_
    if not all(isinstance(x, kinds) and not isinstance(x, tuple) for x in sample):
        return None
    distinct = list(dict.fromkeys(present.tolist()))
    if present.dtype == object:
        distinct = [bool(x) if isinstance(x, np.bool_) else x for x in distinct]
    if len(distinct) < 2 and (limits is None or not distinct):
        return None
    is_described = is_coded or limits is not None
    if not is_described and _is_identifier_or_date(name, present, distinct):
        return None
    is_number = not any(isinstance(x, str | bool | np.bool_) for x in sample)
    if is_number and not is_categorical:
        column = _numeric_column(data, rows, name, present, limits, direction)
        if column is not None and all(isinstance(x, Decimal) for x in distinct):
            return column._replace(values=_to_decimals(column.values, distinct))
        return column

    if order is None and all(isinstance(x, NUMBER) for x in distinct):
        order = sorted(distinct)
    if direction and order is None:
        raise ValueError(
            f"`{'increasing' if direction > 0 else 'decreasing'}` names {name!r}, "
            "whose categories have no order. Make it an ordered categorical, or list "
            "the allowed ones in `ranges`."
        )
    if limits is not None:
        limits = [limits] if isinstance(limits, str) else list(limits)
        if unknown := [value for value in limits if value not in distinct]:
            raise ValueError(
                f"`ranges` must list the allowed categories of {name!r}, but `data` "
                f"has no {unknown[0]!r} there.{suggestion(unknown[0], distinct)}"
            )
        distinct = [value for value in distinct if value in limits]
    ranks = {value: rank for rank, value in enumerate(order or ())}
    values = np.array(sorted(distinct, key=lambda x: (ranks.get(x, 0), str(x))), object)
    return Column(values, np.arange(len(values)), None, ranks, direction)


def _is_identifier_or_date(name: Any, present: np.ndarray, distinct: list[Any]) -> bool:
    """Returns whether a column holds identifiers or dates, which never change."""
    if all(isinstance(value, str) for value in distinct):
        many = len(distinct) > max(len(present) / 2, 20)
        if many or all(map(DATE.fullmatch, distinct)):
            return True
    return len(distinct) == len(present) and bool(IDENTIFIER.fullmatch(str(name)))


def _numeric_column(
    data: Frame, rows: Frame, name: Any, seen: np.ndarray, limits: Any, direction: int
) -> Column | None:
    """Returns the allowed values of a numeric column, which both tables can store."""
    seen, storage = seen.astype(float), (data.storage(name), rows.storage(name))
    if not len(seen := np.sort(seen[np.isfinite(seen)])):
        return None
    low, high = _parse_range(name, limits, seen)
    std = seen.std() or (high - low) or 1.0
    # New values get no more decimal places than the data has, if it has at most four.
    float_dtype = storage[0] if storage[0].kind == "f" else float
    digits = next(
        (k for k in range(5) if np.all(seen == seen.round(k).astype(float_dtype))), None
    )
    for dtype in storage:
        if dtype.kind in "iu":
            digits, info = 0, np.iinfo(dtype)
            low, high = max(low, info.min), min(high, info.max)
    if len(np.unique(seen)) > QUANTILES:
        seen = seen[np.linspace(0, len(seen) - 1, QUANTILES).astype(int)]
    steps = min(max(TOTAL_STEPS // len(data.names), MIN_STEPS), MAX_STEPS)
    values = np.append(np.linspace(low, high, steps), seen)
    if digits == 0 and high - low < INTEGERS_PER_STEP * steps:
        values = np.arange(np.ceil(low), np.floor(high) + 1)
    elif digits is not None:
        values = values.round(digits)
    for dtype in storage:
        if dtype.kind == "f":
            values = values.astype(dtype).astype(float)
    values = np.unique(values[(low <= values) & (values <= high)])
    observed = np.searchsorted(values, seen[(low <= seen) & (seen <= high)])
    if digits == 0 and max(-low, high) < 2**62:
        values = values.astype(np.int64)
    return Column(values, observed.clip(max=len(values) - 1), std, {}, direction)


def _to_decimals(values: np.ndarray, like: list[Decimal]) -> np.ndarray:
    """Converts values to `Decimal`, with as many decimal places as ``like`` has."""
    places = max(-int(x.as_tuple().exponent) for x in like if x.is_finite())
    return np.array([Decimal(repr(round(x, places))) for x in values.tolist()])


def _parse_range(name: Any, limits: Any, seen: np.ndarray) -> tuple[float, float]:
    """Checks an entry of ``ranges``, and fills its open ends from the sorted data."""
    try:
        low, high = (None, None) if limits is None else limits
        low, high = (np.nan if end is None else float(end) for end in (low, high))
    except (TypeError, ValueError):
        low, high = 1, 0
    if low > high:
        raise ValueError(
            f"`ranges` must give {name!r} a pair (low, high), but gives {limits!r}. "
            "Use `None` for an end that should be taken from `data`."
        )
    return low if np.isfinite(low) else seen[0], high if np.isfinite(high) else seen[-1]


def _parse_names(argument: str, given: Any, known: dict[Any, Any]) -> set[Hashable]:
    """Returns the columns that an argument lists, and raises for an unknown one."""
    given = () if given is None else given
    is_one = isinstance(given, str | numbers.Integral)
    names: list[Any] = [given] if is_one else list(given)
    for name in names:
        if isinstance(name, bool | np.bool_ | list) or name not in known:
            raise ValueError(
                f"`{argument}` must name columns, but there is no {name!r}."
                + (suggestion(name, known) or f" The first are {list(known)[:5]}.")
            )
    return set(names)


def suggestion(name: Any, known: Iterable[Any]) -> str:
    """Returns a "Did you mean" sentence, or "" if no known name is similar."""
    spellings = {str(other).casefold(): other for other in known}
    close = difflib.get_close_matches(str(name).casefold(), spellings, 1)
    return f" Did you mean {spellings[close[0]]!r}?" if close else ""
