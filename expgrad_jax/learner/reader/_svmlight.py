"""Reads lines such as ``1 7:0.5 12:1``: a label, and pairs of an index and a value."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from expgrad_jax.learner.reader._blocks import Block
from expgrad_jax.learner.reader._cells import matches
from expgrad_jax.learner.reader._errors import InputError
from expgrad_jax.learner.reader._numbers import plain_numbers
from expgrad_jax.learner.reader._text import split_lines

COLUMNS = ["label", "features"]


def blocks(path: Path, chunks: Iterator[bytes]) -> Iterator[Block]:
    """Yields the rows, each with its label and with the text of its pairs."""
    first = 1
    for chunk in filter(None, chunks):
        lines = split_lines(chunk)
        if b"#" in chunk or not chunk.isascii():
            lines = pc.replace_substring_regex(lines, "#.*|\ufeff", "")
        lines = pc.ascii_trim_whitespace(lines)
        places = np.flatnonzero(pc.binary_length(lines).to_numpy())
        count, lines = len(lines), lines.take(places)
        # A line with no label starts with a pair. It gets an empty first word.
        gaps = pc.if_else(matches(lines, r"^\S*:"), " ", "")
        padded = pc.binary_join_element_wise(gaps, lines, " ", "")
        words = pc.ascii_split_whitespace(padded, max_splits=1)
        labels, pairs = (pc.list_element(words, k) for k in (0, 1))
        if (has_several := matches(labels, r",.*\d")).any():
            raise InputError(
                f"Line {first + places[has_several.argmax()]} of {path} has "
                "several labels, as in a multilabel file, but a row can have only "
                "one. Make a file for each label, with 1 and 0 as its classes."
            )
        table = pa.table([labels, pairs], COLUMNS)
        yield Block(table, first + places, np.full(len(lines), None))
        first += count


def split_pairs(column: pa.Array) -> tuple[pa.Array, pa.Array, np.ndarray]:
    """Returns each pair's row, index and value. An unreadable value is infinite."""
    lists = pc.ascii_split_whitespace(column.fill_null(""))
    words, rows = lists.flatten(), lists.value_parent_indices()
    is_pair = pc.invert(pc.or_(pc.equal(words, ""), pc.starts_with(words, "qid:")))
    words, rows = words.filter(is_pair), rows.filter(is_pair)
    words = pc.if_else(pc.match_substring(words, ":"), words, ":")
    halves = pc.split_pattern(words, ":", max_splits=1)
    indices, cells = (pc.list_element(halves, k) for k in (0, 1))
    values = plain_numbers(cells)
    if values is None:
        is_number = matches(cells, r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$")
        values = plain_numbers(pc.if_else(is_number, cells, "inf"))
    assert values is not None
    return rows, indices, values
