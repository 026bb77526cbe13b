"""Reads cells as numbers, in any common notation."""

import contextlib
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from expgrad_jax.learner.reader._cells import (
    MISSING,
    distinct,
    is_numeric,
    matches,
    tidy,
)
from expgrad_jax.learner.reader._errors import InputError

# Among numbers these mean an empty cell. Among words they are values.
NO_NUMBER = {"-", "--", "–", "—", ".", "none", "\\n", "nat", *map(str.lower, MISSING)}
TRUTH = {"false": 0.0, "true": 1.0}
INFINITY = r"(?i)^\s*[-+]?(inf|infinity|∞)\s*$"
INFINITE = "an infinite number is read as an empty cell."
SPREADSHEET_ERROR = re.compile(r"#(DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!)")
CODES = "USD|EUR|GBP|JPY|CNY|INR|CHF|CAD|AUD|BRL|MXN|SEK|NOK|DKK|PLN|CZK|KRW|ZAR"
CURRENCY = rf"(?:(?:US|[RACS])?[$¢£¥₠-₿]|{CODES})"
MONEY = re.compile(rf"^([-+]?) ?{CURRENCY} ?| ?{CURRENCY}$")
FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}  # As typed in Japan.
SPACED = re.compile(r"(?<=\d)[ '’](?=\d{3}\b)")
OTHER_MARK = {".": ",", ",": "."}
NUMBER = {
    mark: re.compile(
        rf"[-+]?(([1-9]\d{{0,2}}(\{other}\d{{3}})+"
        rf"|[1-9]\d?(\{other}\d\d)+\{other}\d{{3}}"  # In lakhs and crores.
        rf"|\d+)(\{mark}\d*)?|\{mark}\d+)([eE][-+]?\d+)?"
    )
    for mark, other in OTHER_MARK.items()
}
FITS_BOTH = r"^\D*[1-9]\d{0,2}[.,]\d{3}\D*$"  # Such as 1,250, under either mark.
LONGEST_NUMBER = 400  # Characters. The largest float64 has 309 digits.


class Values(NamedTuple):
    """A column that was read as numbers.

    Attributes:
        values: NaN for an empty cell, and infinity for one that cannot be read.
        doubt: A warning, if the cells disagree about their notation, or spell infinity.
    """

    values: np.ndarray
    doubt: str = ""


def is_no_number(text: str) -> bool:
    """Whether a cell in a column of numbers is empty."""
    is_error = SPREADSHEET_ERROR.fullmatch(text) or re.match(INFINITY, text)
    return text.lower() in NO_NUMBER or bool(is_error)


def read_number(text: str, mark: str) -> float | None:
    """Returns the number that a cell holds under a decimal mark, if it holds one."""
    if len(text) > LONGEST_NUMBER:
        return None
    divisor = 1
    if not NUMBER[mark].fullmatch(text):
        text = text.translate(FULL_WIDTH).removeprefix("'")
        if text.startswith("(") and text.endswith(")"):  # An accountant's minus.
            text = "-" + text[1:-1]
        elif text.endswith("-"):  # As some ledgers write it.
            text = "-" + text[:-1]
        if text.endswith("%"):
            text, divisor = text[:-1].rstrip(), 100
        text = SPACED.sub("", MONEY.sub(r"\1", text.replace("−", "-"), 1))
        if not NUMBER[mark].fullmatch(text):
            return None
    digits = text.replace(OTHER_MARK[mark], "")
    return float(digits.replace(",", ".")) / divisor


def plain_numbers(column: pa.Array) -> np.ndarray | None:
    """Returns a column's values if Arrow can convert all of them."""
    with contextlib.suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    return None


def read_numbers(column: pa.Array, mark: str) -> Values:
    """Reads each cell by itself, under ``mark`` unless only the other mark fits it."""
    if mark == "." or is_numeric(column):
        values = plain_numbers(column)
        if values is not None and (is_numeric(column) or not np.isinf(values).any()):
            return Values(values)
    texts, codes = distinct(column)
    texts = pc.ascii_trim_whitespace(texts)
    is_plain = matches(texts, rf"^-?\d+(\{mark}\d*)?([eE][-+]?\d+)?$")
    values = np.empty(len(texts))
    with_points = pc.replace_substring(texts.filter(is_plain), ",", ".")
    values[is_plain], contrary = plain_numbers(with_points), ""
    others = map(tidy, texts.filter(~is_plain).to_pylist())
    for place, text in zip(np.flatnonzero(~is_plain), others, strict=True):
        value = math.nan if is_no_number(text) else TRUTH.get(text.lower())
        value = read_number(text, mark) if value is None else value
        if value is None and (value := read_number(text, OTHER_MARK[mark])) is not None:
            contrary = text
        values[place] = math.inf if value is None else value
    doubt = INFINITE if matches(texts.filter(np.isnan(values)), INFINITY).any() else ""
    if not contrary or not (fits_both := matches(texts, FITS_BOTH)).any():
        return Values(values[codes], doubt)
    place = fits_both.argmax()
    return Values(
        values[codes],
        f"{contrary!r} has the decimal mark {OTHER_MARK[mark]!r}, but cells such as "
        f"{texts[place].as_py()!r} are read with the mark {mark!r}, as "
        f"{values[place]:.10g}. If that is wrong, pass --decimal {OTHER_MARK[mark]!r}.",
    )


def likelier_mark(name: str, texts: Sequence[str], separator: str) -> str:
    """Decides for a column in which every mark has three digits after it."""
    marked = [text for text in texts if "," in text or "." in text]
    if not marked:
        return "."
    is_money = any(MONEY.search(text.strip("()")) for text in marked)
    # Whoever writes 76.630 for decimals also writes 745.000.
    is_padded = len(marked) < len(texts) and any(
        re.search(r"[.,]\d\d0", text) for text in marked
    )
    if "," not in marked[0]:
        in_euros = any("€" in text or "EUR" in text for text in marked)
        return "," if in_euros or (is_padded and separator == ";") else "."
    if is_money or is_padded or separator == ",":
        return "."
    raise InputError(
        f"In column {name!r}, the comma of {marked[0]!r} could mark decimals or "
        "thousands. Save the numbers with a decimal point and no separators for "
        "thousands, or give `expgrad` the option --decimal."
    )
