"""Recognises dates, identifiers, and several spellings of one class."""

import collections
import datetime
import re
from collections.abc import Collection, Iterable

import numpy as np

DAYS = ("%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%m/%d/%Y", "%d/%m/%Y", "%d-%m-%Y")
SHORT_DAYS = ("%d.%m.%y", "%m/%d/%y", "%d/%m/%y", "%d-%b-%Y", "%d-%b-%y", "%d %b %Y")
DAY_AND_TIME = re.compile(
    r"(.+?)(?:[ T](\d\d?):(\d\d)(?::[\d.]+)? ?([AP]M)?[-+Z:\d]*)?"
)
EPOCH = datetime.datetime(1970, 1, 1)
IDENTIFIER = re.compile(
    r"(?i:(.*[_ .-])?(id|uuid|guid|key|nr|no\.?)|index|row|unnamed: 0)|.*[a-z]I[dD]"
)
YEARS = (1800, 2100)
FEW_ROWS = 20  # So few may count up by chance.


def date_format(texts: Collection[str]) -> str | None:
    """Returns the first format in which every cell is a date."""
    for form in (*DAYS, *SHORT_DAYS):
        if len(texts) and all(read_date(text, form) is not None for text in texts):
            return form
    return None


def read_date(text: str, form: str) -> float | None:
    """Returns the days since 1970, if the cell holds a date."""
    if not (match := DAY_AND_TIME.fullmatch(text)):
        return None
    try:
        days = (datetime.datetime.strptime(match[1], form) - EPOCH).days
    except ValueError:
        return None
    hours = int(match[2] or 0)
    hours = hours % 12 + 12 * (match[4] == "PM") if match[4] else hours
    return days + hours / 24 + int(match[3] or 0) / 1440


def spelt_out(form: str) -> str:
    """Writes a format for people: ``%d.%m.%Y`` is day.month.year."""
    words = {"d": "day", "m": "month", "b": "month", "y": "year", "Y": "year"}
    return re.sub("%(.)", lambda match: words[match[1]], form)


def is_identifier(name: str, cells: list[str]) -> bool:
    """Whether a column names its rows: by its own name, or since it counts them."""
    if IDENTIFIER.fullmatch(name):
        whole = not any(re.fullmatch(r"-?\d*[.,]\d+", cell) for cell in cells)
        return whole and len(set(cells)) > max(len(cells) / 2, 2)
    if len(cells) <= FEW_ROWS or not all(re.fullmatch("[0-9]{1,18}", x) for x in cells):
        return False
    numbers = np.array(cells, np.int64)
    are_years = YEARS[0] <= numbers[0] and numbers[-1] <= YEARS[1]
    return not are_years and bool(np.all(np.diff(numbers) == 1))


def usual_spellings(labels: Iterable[str]) -> dict[str, str]:
    """Maps ``good.`` and ``Good`` to the most frequent of their kind."""
    first: dict[str, str] = {}
    return {
        text: first.setdefault(text.casefold().rstrip(". ") or text, text)
        for text, _ in collections.Counter(labels).most_common()
    }
