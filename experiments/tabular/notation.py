"""Reads a cell as a number, in any common notation."""

import re
from collections.abc import Collection, Mapping
from pathlib import Path

import numpy as np

from experiments.common.files import InputError

MISSING = ["", "?", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>"]
NO_TEXT = frozenset(MISSING) - {"NA"}  # That is also Namibia, and North America.
# Among numbers these mean an empty cell. Among words they are values.
NO_NUMBER = {"-", "–", "—", ".", "none", *map(str.lower, MISSING)}
SPREADSHEET_ERROR = re.compile(r"#(DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!)")
FEW_VALUES = 12  # With more numbers than this, a word among them is a mistake.

CODES = "USD|EUR|GBP|JPY|CNY|INR|CHF|CAD|AUD|BRL|MXN|SEK|NOK|DKK|PLN|CZK|KRW|ZAR"
CURRENCY = rf"(?:(?:US|[RACS])?[$¢£¥₠-₿]|{CODES})"
MONEY = re.compile(rf"^([-+]?) ?{CURRENCY} ?| ?{CURRENCY}$")
FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}  # As typed in Japan.
SPACED = re.compile(r"(?<=\d)[ '’](?=\d{3}\b)")
NUMBER = {
    mark: re.compile(
        rf"[-+]?(([1-9]\d{{0,2}}(\{other}\d{{3}})+"
        rf"|[1-9]\d?(\{other}\d\d)+\{other}\d{{3}}"  # In lakhs and crores.
        rf"|\d+)(\{mark}\d*)?|\{mark}\d+)([eE][-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}


def is_no_number(text: str) -> bool:
    """Whether a cell in a column of numbers is empty."""
    return text.lower() in NO_NUMBER or bool(SPREADSHEET_ERROR.fullmatch(text))


def read_number(text: str, mark: str) -> float | None:
    """Returns the number that a cell holds under a decimal mark, if it holds one."""
    divisor = 1
    if not NUMBER[mark].fullmatch(text):
        text = text.translate(FULL_WIDTH)
        if text.startswith("(") and text.endswith(")"):  # An accountant's minus.
            text = "-" + text[1:-1]
        elif text.endswith("-"):  # As some ledgers write it.
            text = "-" + text[:-1]
        if text.endswith("%"):
            text, divisor = text[:-1].rstrip(), 100
        text = SPACED.sub("", MONEY.sub(r"\1", text.replace("−", "-"), 1))
        if not NUMBER[mark].fullmatch(text):
            return None
    digits = text.replace(",", "") if mark == "." else text.replace(".", "")
    return float(digits.replace(",", ".")) / divisor


def decimal_marks(
    path: Path, columns: Mapping[str, Collection[str]], separator: str
) -> dict[str, str]:
    """Returns the decimal mark of each column of numbers, given its distinct cells."""
    texts = {
        name: [text for text in cells if not is_no_number(text)]
        for name, cells in columns.items()
    }
    readings = {name: _readings(path, name, texts[name]) for name in columns}
    settled = {mark for r in readings.values() if len(r) == 1 for mark in r}
    marks = {}
    for name, by_mark in readings.items():
        if len(by_mark) == 1:
            (marks[name],) = by_mark
        elif by_mark and len(settled) == 1:
            (marks[name],) = settled
        elif by_mark:
            marks[name] = _likelier_mark(path, name, texts[name], separator)
    return marks


def mixed_column(name: str, word: str) -> str:
    """Says what is wrong with a word among numbers."""
    return (
        f"Column {name!r} holds numbers, and also {word!r}. Correct or empty that "
        "cell, or leave the column out with --drop."
    )


class WordAmongNumbersError(InputError):
    """A column of numbers holds a cell that is none."""

    def __init__(self, path: Path, name: str, word: str) -> None:
        super().__init__(f"{path}: {mixed_column(name, word)}")
        self.name, self.word = name, word


def _readings(path: Path, name: str, texts: list[str]) -> list[str]:
    """Returns each decimal mark under which every cell is a number."""
    numbers = {
        mark: {t: x for t in texts if (x := read_number(t, mark)) is not None}
        for mark in NUMBER
    }
    marks = [mark for mark in NUMBER if texts and len(numbers[mark]) == len(texts)]
    best = max(numbers.values(), key=len)
    odd = [text for text in texts if not np.isfinite(best.get(text, np.nan))]
    if odd and (marks or len(best) > max(FEW_VALUES, len(odd))):
        raise WordAmongNumbersError(path, name, odd[0])
    return marks


def _likelier_mark(path: Path, name: str, texts: list[str], separator: str) -> str:
    """Decides where any mark that there is has three digits after it."""
    marked = [text for text in texts if "," in text or "." in text]
    if not marked:
        return "."
    seen = "," if "," in marked[0] else "."
    is_money = any(MONEY.search(text.strip("()")) for text in marked)
    # Whoever writes 76.630 for decimals also writes 745.000.
    is_padded = len(marked) < len(texts) and any(
        re.search(r"[.,]\d\d0", text) for text in marked
    )
    if seen == ".":
        in_euros = any("€" in text or "EUR" in text for text in marked)
        return "," if in_euros or (is_padded and separator == ";") else "."
    if is_money or is_padded or separator == ",":
        return "."
    raise InputError(
        f"In column {name!r} of {path}, the comma of {marked[0]!r} could mark decimals "
        "or thousands. Save the numbers without separators for thousands, and with a "
        "decimal point."
    )
