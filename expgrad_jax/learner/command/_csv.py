"""Writes CSV that a spreadsheet can open safely."""

from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc

from expgrad_jax.learner.model._features import join
from expgrad_jax.learner.reader._cells import as_text, string_buffers

FORMULA = r"^\s*[-=+@]|^[\t\r]"
NUMBER = r"^\s*[-+]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?%?\s*$"


def csv_rows(columns: Sequence[pa.Array]) -> bytes:
    """Returns a line for each row. A null is an empty cell."""
    cells = [_escaped(column) for column in columns]
    if len(cells) == 1:  # Readers skip a line that is blank.
        cells[0] = pc.if_else(pc.equal(cells[0], ""), '""', cells[0])
    lines = join(pc.binary_join_element_wise(*cells, ","), "\n")
    return string_buffers(lines)[0].tobytes()


def _escaped(column: pa.Array) -> pa.Array:
    """An apostrophe keeps a spreadsheet from running text as a formula."""
    texts = as_text(column).fill_null("")
    if pa.types.is_floating(column.type) or pa.types.is_integer(column.type):
        return texts
    is_formula = pc.and_not(
        pc.match_substring_regex(texts, FORMULA),
        pc.match_substring_regex(texts, NUMBER),
    )
    texts = pc.if_else(is_formula, join("'", texts), texts)
    needs_quotes = pc.match_substring_regex(texts, '[",;\t\r\n]')
    quoted = join('"', pc.replace_substring(texts, '"', '""'), '"')
    return pc.if_else(needs_quotes, quoted, texts)
