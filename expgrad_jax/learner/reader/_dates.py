"""Reads cells as dates, in days since 1970."""

import contextlib
import datetime
import functools
import math
import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from expgrad_jax.learner.reader._cells import distinct, tidied
from expgrad_jax.learner.reader._errors import InputError
from expgrad_jax.learner.reader._numbers import Values, is_no_number

DAY_AND_TIME = (
    r"^(?P<day>.*?)(?:(?:,? |T)(?P<hour>\d\d?):(?P<minute>\d\d)(?::[\d.,]+)?"
    r" ?(?P<half>[AaPp][Mm])? ?(?:UTC|GMT)?"
    r"(?:(?P<sign>[-+])(?P<zone_hour>[01]?\d):?(?P<zone_minute>\d\d)?)?[-+Z:\d]*)?$"
)
YEAR_FIRST = re.compile(r"(\d{4})[-/.年] ?(\d\d?)[-/.月] ?(\d\d?)[.日]?")
YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)")
NAMED_MONTHS = [
    f"{weekday}{order} {year}"
    for weekday in ("", "%a ", "%A ")
    for order in ("%d %b", "%b %d", "%d %B", "%B %d")
    for year in ("%Y", "%y")
]
EPOCH = datetime.date(1970, 1, 1)
ORDERS = {True: "day/month/year", False: "month/day/year"}
OPTIONS = {True: "--day-first", False: "--month-first"}


@functools.lru_cache(2**16)
def _read_day(text: str) -> tuple[float, float]:
    """Returns the day if the month comes first, and if the day comes first."""
    if is_no_number(text):
        return math.nan, math.nan
    if match := YEAR_FIRST.fullmatch(text):
        return (_days(*map(int, match.groups())),) * 2
    if match := YEAR_LAST.fullmatch(text):
        first, second, year = int(match[1]), int(match[3]), int(match[4])
        if len(match[4]) == 2:
            year += 1900 if year >= 69 else 2000
        day_first = _days(year, second, first)
        return day_first if match[2] == "." else _days(year, first, second), day_first
    words = re.sub(r"(?<=\d)(st|nd|rd|th)\b|[-,./]", " ", text[:40]).split()
    if len(words) in (3, 4) and words[-1].isdigit():
        for form in NAMED_MONTHS:
            with contextlib.suppress(ValueError):
                day = datetime.datetime.strptime(" ".join(words), form)
                return (_days(day.year, day.month, day.day),) * 2
    return math.inf, math.inf


def _days(year: int, month: int, day: int) -> float:
    try:
        return (datetime.date(year, month, day) - EPOCH).days
    except ValueError:
        return math.inf


def both_readings(texts: pa.Array, ignores_zone: bool = False) -> np.ndarray:
    """Returns two rows of days: with the month first, and with the day first.

    An empty cell gives NaN, and a cell that is no date gives infinity. The time of day
    counts to the minute. An offset such as ``+01:00`` converts it to UTC.
    """
    parts = pc.extract_regex(tidied(texts), DAY_AND_TIME)
    days, codes = distinct(parts.field("day"))
    readings = np.array([_read_day(day) for day in days.to_pylist()]).reshape(-1, 2)
    hour, minute, zone_hour, zone_minute = (
        pc.utf8_lpad(parts.field(name), 1, "0").cast(pa.int32()).to_numpy()
        for name in ("hour", "minute", "zone_hour", "zone_minute")
    )
    half = pc.utf8_lower(parts.field("half")).to_numpy(zero_copy_only=False)
    hour = np.where(half == "", hour, hour % 12 + 12 * (half == "pm"))
    if not ignores_zone:
        sign = np.where(pc.equal(parts.field("sign"), "-"), -1, 1)
        hour, minute = hour - sign * zone_hour, minute - sign * zone_minute
    return readings[codes].T + hour / 24 + minute / 1440


def proven_order(readings: np.ndarray) -> bool | None:
    """Returns whether the day comes first, if some cell can be read in one way only."""
    month_misfits, day_misfits = np.isinf(readings).sum(axis=1)
    return None if month_misfits == day_misfits else bool(day_misfits < month_misfits)


def read_dates(
    name: str, column: pa.Array, day_first: bool | None, ignores_zone: bool = False
) -> Values:
    """Reads each cell in the given order, unless only the other order fits it.

    With no order, the cells must prove one, or else not depend on it.
    """
    texts, codes = distinct(column)
    readings = both_readings(texts, ignores_zone)
    if day_first is None:
        day_first = proven_order(readings)
    usual, other = readings[::-1] if day_first else readings
    values = np.where(np.isinf(usual), other, usual)[codes]
    is_open = np.isfinite(readings).all(axis=0) & (usual != other)
    if not is_open.any():
        return Values(values)
    example = texts[int(is_open.argmax())].as_py()
    if day_first is None:
        raise InputError(
            f"In column {name!r}, the date {example!r} could have its day or its month "
            "first. Pass --day-first or --month-first, or write it as year-month-day."
        )
    if not (is_contrary := np.isinf(usual) & np.isfinite(other)).any():
        return Values(values)
    return Values(
        values,
        f"{texts[int(is_contrary.argmax())].as_py()!r} is {ORDERS[not day_first]}, but "
        f"dates such as {example!r} are read as {ORDERS[day_first]}. If that is wrong, "
        f"pass {OPTIONS[not day_first]}.",
    )
