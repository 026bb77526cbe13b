"""The names and the hash that models of format version 1 gave to features.

Such a model keeps them for good, also when it learns more.
"""

import itertools
import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from expgrad_jax.learner.model._features import Features, join, one_hot
from expgrad_jax.learner.reader._cells import MISSING_TEXT, UNSPACED, distinct, tidied

WORD = re.compile(rf"[{UNSPACED}]|[^\W{UNSPACED}]{{2,}}")


def categories(name: str, column: pa.Array) -> Features:
    """Each spelling is a category of its own."""
    texts, codes = distinct(column)
    texts = tidied(texts)
    is_empty = pc.is_in(texts, pa.array(MISSING_TEXT))
    return one_hot(name, pc.if_else(is_empty, "", texts), codes)


def text(name: str, column: pa.Array) -> Features:
    """A word has two or more letters, and ends at a combining mark."""
    texts, cells = distinct(column)
    rows = []
    for cell in tidied(texts).to_pylist():
        words = WORD.findall(cell.lower())
        rows.append(dict.fromkeys([*words, *map(" ".join, itertools.pairwise(words))]))
    terms, codes = distinct(pa.array(itertools.chain(*rows), pa.string()))
    counts, ones = np.array([*map(len, rows)]), np.ones(len(codes), np.float32)
    return Features(join(f"{name}: ", terms), counts, codes, ones).take(cells)


def slots(names: pa.Array, bits: int) -> np.ndarray:
    """Hashes with scikit-learn's MurmurHash3."""
    from sklearn.feature_extraction import FeatureHasher  # New models do without it.

    hasher = FeatureHasher(2**bits, input_type="string", alternate_sign=False)
    return hasher.transform(zip([*names.to_pylist(), ""])).indices[:-1].astype("u8")
