"""Turns each kind of column into named features."""

from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from expgrad_jax.learner.reader._cells import as_categories, distinct, split_words
from expgrad_jax.learner.reader._svmlight import split_pairs

CROSS = " & "


class Features(NamedTuple):
    """A sparse matrix in compressed rows, whose columns have names.

    Attributes:
        names: The names of the features. A name may be repeated, or unused.
        counts: The number of entries in each row.
        codes: For each entry, the index of its name.
        values: For each entry, its value.
    """

    names: pa.Array
    counts: np.ndarray
    codes: np.ndarray
    values: np.ndarray

    def starts(self) -> np.ndarray:
        """Returns the index of each row's first entry, and then the entries' count."""
        return np.append(0, np.cumsum(self.counts))

    def take(self, rows: np.ndarray) -> "Features":
        counts = self.counts[rows]
        entries = ranges(self.starts()[rows], counts)
        return Features(self.names, counts, self.codes[entries], self.values[entries])


def ranges(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Returns ``arange(start, start + count)`` for each pair, one after the other."""
    shifts = starts - (np.cumsum(counts) - counts)
    return np.repeat(shifts, counts) + np.arange(counts.sum())


def join(*parts: pa.Array | str) -> pa.Array:
    """Concatenates strings, element by element."""
    return pc.binary_join_element_wise(*parts, "")


def number_names(column: str) -> list[str]:
    """Returns the names of the two features of a column of numbers."""
    return [column, f"{column} is empty"]


def numbers(name: str, values: np.ndarray) -> Features:
    """A number is one feature, and an empty cell is another."""
    is_empty = np.isnan(values)
    names, counts = pa.array(number_names(name)), np.ones(len(values), int)
    values = np.where(is_empty, 1, values).astype(np.float32)
    return Features(names, counts, is_empty.astype(np.int32), values)


def categories(name: str, column: pa.Array, keeps_zeros: bool = False) -> Features:
    """Each value is a feature. Models of format version 2 need ``keeps_zeros``."""
    texts, codes = distinct(column)
    if keeps_zeros:
        return one_hot(name, as_categories(texts), codes)
    # A database pads 7 to 7.0000000000. In text, 7.000 might be seven thousand.
    if is_decimal := pa.types.is_decimal(column.type):
        cells = [text and f"{Decimal(text):f}" for text in texts.to_pylist()]
        texts = pa.array(cells, pa.string())
    if is_decimal or pc.ends_with(texts, "0000").true_count:
        padded = r"\." if is_decimal else r"^-?\d+\.\d*0000$"
        bare = pc.ascii_rtrim(pc.ascii_rtrim(texts, "0"), ".")
        texts = pc.if_else(pc.match_substring_regex(texts, padded), bare, texts)
    return one_hot(name, as_categories(texts), codes)


def one_hot(name: str, texts: pa.Array, codes: np.ndarray) -> Features:
    """Row ``k`` has the category ``texts[codes[k]]``."""
    is_empty = pc.equal(texts, "")
    names = pc.if_else(is_empty, f"{name} is empty", join(f"{name} = ", texts))
    return Features(names, np.ones(len(codes), int), codes, np.ones(len(codes), "f4"))


def text(name: str, column: pa.Array) -> Features:
    """Each word is a feature, and so is each pair of neighbouring words."""
    texts, cells = distinct(column)
    words, rows = split_words(texts)
    vocabulary, codes = distinct(words)
    are_neighbours = rows[1:] == rows[:-1]
    lefts, rights = codes[:-1][are_neighbours], codes[1:][are_neighbours]
    pairs, pair_codes = _pairs_of(vocabulary, lefts, " ", vocabulary, rights)
    names = join(f"{name}: ", pa.concat_arrays([vocabulary, pairs]))
    rows = np.append(rows, rows[1:][are_neighbours]).astype(np.int64)
    codes = np.append(codes, len(vocabulary) + pair_codes)
    # A word counts once in a cell. The order of the entries is that of the cell's own
    # words, so that a row's sum is rounded alike in every file.
    _, firsts = np.unique(rows * len(names) + codes, return_index=True)
    firsts = firsts[np.lexsort((firsts, rows[firsts]))]
    counts = np.bincount(rows[firsts], minlength=len(texts))
    ones = np.ones(len(firsts), np.float32)
    return Features(names, counts, codes[firsts], ones).take(cells)


def pairs(column: pa.Array, first_index: int | None) -> Features:
    """Reads sparse rows. A pair that cannot be read has an infinite value.

    A row is text such as ``7:0.5 12:1``, or a list of structs of an index and a value.
    """
    if pa.types.is_nested(column.type):
        indices, cells = column.flatten().flatten()
        rows, values = column.value_parent_indices(), cells.to_numpy().astype(float)
    else:
        rows, indices, values = split_pairs(column)
    names, codes = distinct(indices)
    if first_index:
        shifted = [str(int(n) - 1) if n.isdecimal() else n for n in names.to_pylist()]
        names = pa.array(shifted, pa.string())
    counts = np.bincount(rows.to_numpy(), minlength=len(column))
    with np.errstate(over="ignore"):
        values = np.where(np.isnan(values), np.inf, values).astype(np.float32)
    return Features(names, counts, codes, values)


def crossed(left: Features, right: Features) -> Features:
    """Each pair of a feature of ``left`` and one of ``right`` is a feature."""
    repeats = np.repeat(right.counts, left.counts)
    lefts = np.repeat(np.arange(len(left.codes)), repeats)
    rights = ranges(np.repeat(right.starts()[:-1], left.counts), repeats)
    names, codes = _pairs_of(
        left.names, left.codes[lefts], CROSS, right.names, right.codes[rights]
    )
    with np.errstate(over="ignore", invalid="ignore"):
        values = left.values[lefts] * right.values[rights]
    return Features(names, left.counts * right.counts, codes, values)


def side_by_side(parts: Sequence[Features]) -> Features:
    """Returns the features of several columns as one matrix."""
    names = pa.concat_arrays([part.names for part in parts])
    shifts = np.cumsum([0] + [len(part.names) for part in parts[:-1]], dtype=np.int32)
    counts = sum((part.counts for part in parts[1:]), parts[0].counts)
    if all((part.counts == 1).all() for part in parts):
        codes = (np.array([part.codes for part in parts]) + shifts[:, None]).T.ravel()
        values = np.array([part.values for part in parts]).T.ravel()
        return Features(names, counts, codes, values)
    codes, values = np.empty(counts.sum(), np.int32), np.empty(counts.sum(), np.float32)
    free = np.cumsum(counts) - counts
    for part, shift in zip(parts, shifts, strict=True):
        entries = ranges(free, part.counts)
        codes[entries], values[entries] = part.codes + shift, part.values
        free += part.counts
    return Features(names, counts, codes, values)


def _pairs_of(
    left: pa.Array, lefts: np.ndarray, link: str, right: pa.Array, rights: np.ndarray
) -> tuple[pa.Array, np.ndarray]:
    """Returns the names of the distinct pairs, and each pair's index among them."""
    keys = pa.array(lefts.astype(np.int64) * len(right) + rights).dictionary_encode()
    first, second = np.divmod(keys.dictionary.to_numpy(), max(len(right), 1))
    return join(left.take(first), link, right.take(second)), keys.indices.to_numpy()
