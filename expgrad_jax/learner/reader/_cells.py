"""Reads cells as names, categories and words."""

import difflib
import re
import unicodedata
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from expgrad_jax.learner.reader._errors import InputError

MISSING = ["", "?", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>"]
# Among words "NA" is a value: it is also Namibia, and North America.
MISSING_TEXT = [text for text in MISSING if text != "NA"]
# Thai, Japanese and Chinese put no spaces between words, so each character is a word.
UNSPACED = "\u0e00-\u0e7f\u3040-\u30ff\u3400-\u9fff"
BETWEEN_WORDS = "[^\\pL\\pM\\pN_\u200c\u200d]+"


def tidy(cell: str) -> str:
    """Removes the differences that a reader cannot see."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", re.sub("[\ufeff\u200b]", "", cell))
    return " ".join(cell.split())


def plain(cell: str) -> str:
    """Like `tidy`, and also replaces full-width letters, ligatures and the like."""
    return tidy(unicodedata.normalize("NFKC", cell))


def name_key(name: str) -> str:
    """Returns the same key for ``Unit Price`` and ``unit_price``."""
    return plain(name.replace("_", " ")).casefold()


class Names:
    """Finds columns by name, in any letter case."""

    def __init__(self, header: Iterable[str]) -> None:
        self.header = list(header)
        self.spellings = {name_key(name): name for name in reversed(self.header)}
        self.exact = set(self.header)

    def get(self, name: str | None) -> str | None:
        """Returns the header's own spelling of a name, if it has the name."""
        if name is None or name in self.exact:
            return name
        return self.spellings.get(name_key(name))

    def require(self, name: str, option: str) -> str:
        """Like `get`, but blames ``option`` if there is no such column."""
        if (found := self.get(name)) is None:
            close = difflib.get_close_matches(name, self.header, 1, 0)
            advice = f"; try {close[0]!r}" if close else ""
            raise InputError(f"{option} {name!r} names no column{advice}.")
        return found

    def require_all(self, items: Iterable[str], option: str) -> list[str]:
        """Like `require`. Each item is a name, or several with commas between them."""
        lists = ([item] if self.get(item) else item.split(",") for item in items)
        return [self.require(name, option) for names in lists for name in names]


def is_numeric(column: pa.Array) -> bool:
    """Whether a column is stored as numbers, and not as text."""
    tests = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal)
    return any(test(column.type) for test in tests)


def as_text(column: pa.Array) -> pa.Array:
    """Returns a column of any type as strings."""
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if pa.types.is_duration(column.type):  # In seconds, whichever unit stores it.
        column = pa.array(
            column.to_numpy(zero_copy_only=False) / np.timedelta64(1, "s")
        )
    if pa.types.is_floating(column.type):  # Arrow would write a long id as 1e+15.
        values = column.to_numpy(zero_copy_only=False).astype(float)
        is_whole = (np.abs(values) < 2**63) & (values == np.round(values))
        whole = pa.array(np.where(is_whole, values, 0).astype(np.int64))
        return pc.if_else(is_whole, whole.cast(pa.string()), column.cast(pa.string()))
    return column.cast(pa.string())


def distinct(column: pa.Array) -> tuple[pa.Array, np.ndarray]:
    """Returns a column's distinct cells as text, and each row's index among them."""
    if pa.types.is_dictionary(column.type) or pa.types.is_null(column.type):
        column = as_text(column)
    encoded = column.dictionary_encode(null_encoding="encode")
    return as_text(encoded.dictionary).fill_null(""), encoded.indices.to_numpy()


def string_buffers(texts: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """Returns the bytes of all strings, and the offsets at which they start and end."""
    _, offsets, data = texts.buffers()
    offsets = np.frombuffer(offsets, np.int32, len(texts) + 1, 4 * texts.offset)
    data = np.frombuffer(data or b"", np.uint8)[offsets[0] : offsets[-1]]
    return data, offsets - offsets[0]


def split_at(data: Any, offsets: np.ndarray) -> pa.Array:
    """Returns the strings between neighbouring offsets, without copying them."""
    buffers = map(pa.py_buffer, (offsets.astype(np.int32), data))
    return pa.StringArray.from_buffers(len(offsets) - 1, *buffers)


def tidied(texts: pa.Array, clean: Callable[[str], str] = tidy) -> pa.Array:
    """Applies `tidy`, or `plain`, to the strings that need it."""
    data, _ = string_buffers(texts)
    if not len(data) or (data.min() > ord(" ") and data.max() < 128):
        return texts
    texts = pc.ascii_trim_whitespace(texts)
    is_odd = pc.match_substring_regex(texts, "[^ -~]|  ")
    mended = [clean(text) for text in texts.filter(is_odd).to_pylist()]
    return pc.replace_with_mask(texts, is_odd, pa.array(mended, pa.string()))


def as_categories(texts: pa.Array) -> pa.Array:
    """Gives one spelling to ``7``, ``7.0`` and ``007``, and to every empty cell."""
    texts = tidied(texts, plain)
    data, offsets = string_buffers(texts)
    if not len(data):
        return texts
    # Regular expressions are slow, so a look at a few bytes picks the cells for them.
    places = offsets[:-1], offsets[1:] - 2, offsets[1:] - 3
    first, *late = (data.take(place, mode="clip") for place in places)
    is_digits = pc.ascii_is_decimal(texts).to_numpy(zero_copy_only=False)
    is_padded = (first == ord("0")) & is_digits
    for byte in late:
        is_padded |= (byte == ord(".")) | (byte == ord(","))
    if is_padded.any():
        bare = pc.replace_substring_regex(
            texts.filter(is_padded), r"^(-?)0*(\d+)(?:[.,]00?)?$", r"\1\2"
        )
        texts = pc.replace_with_mask(texts, is_padded, bare)
    return pc.if_else(pc.is_in(texts, pa.array(MISSING_TEXT)), "", texts)


def split_words(texts: pa.Array) -> tuple[pa.Array, np.ndarray]:
    """Returns all words in lower case, and the row that each came from."""
    texts = pc.utf8_lower(tidied(texts.fill_null(""), plain))
    texts = pc.replace_substring_regex(texts, f"([{UNSPACED}]\\pM*)", r" \1 ")
    lists = pc.split_pattern_regex(texts, BETWEEN_WORDS)
    words, rows = lists.flatten(), lists.value_parent_indices()
    is_word = pc.not_equal(words, "")
    return words.filter(is_word), rows.filter(is_word).to_numpy()


def matches(texts: pa.Array, pattern: str) -> np.ndarray:
    """Returns which strings hold a match of a regular expression."""
    return pc.match_substring_regex(texts, pattern).to_numpy(zero_copy_only=False)
