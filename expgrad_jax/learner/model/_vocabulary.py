"""The features that a model has seen, each with a row of its table of weights."""

import copy
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from expgrad_jax.learner.model._features import Features

LONGEST_NAME = 300  # A longer name is stored without its middle.


class Vocabulary:
    """Gives rows to features as they arrive. A feature is known by its 64-bit hash.

    The first ``2**bits`` features get a row each. A later one shares the row that its
    hash picks, so memory is bounded.

    Attributes:
        keys: The hash of each row's first feature.
        names: The name of that feature.
        moments: For each row, the sums of its values and of their squares.
        examples: The number of examples in those sums.
    """

    def __init__(self, bits: int) -> None:
        self.bits, self.examples, self._count = bits, 0, 0
        self._keys, self._moments = np.zeros(1, np.uint64), np.zeros((2, 1))
        # A hash table of rows, with linear probing. It is at most a quarter full.
        self._table = np.full(4, -1, np.int32)
        self._names = [pa.array([], pa.string())]

    def __len__(self) -> int:
        return self._count

    @property
    def is_full(self) -> bool:
        return len(self) == 2**self.bits

    @property
    def keys(self) -> np.ndarray:
        return self._keys[: len(self)]

    @property
    def moments(self) -> np.ndarray:
        return self._moments[:, : len(self)]

    @property
    def names(self) -> pa.ChunkedArray:
        return pa.chunked_array(self._names)

    def copy(self) -> Self:
        """Returns a vocabulary that can grow without changing this one."""
        other = copy.copy(self)
        other._keys, other._moments = self._keys.copy(), self._moments.copy()
        other._table, other._names = self._table.copy(), [self.names.combine_chunks()]
        return other

    def rows(self, keys: np.ndarray) -> np.ndarray:
        """Returns the row of each key, or -1 if it has none."""
        rows = self._probe(keys)[0]
        if not self.is_full:
            return rows
        shared = (keys >> np.uint64(64 - self.bits)).astype(np.int32)
        return np.where(rows < 0, shared, rows)

    def append(self, keys: np.ndarray, names: pa.Array) -> None:
        """Gives the next rows to keys that are new and distinct."""
        first, self._count = len(self), len(self) + len(keys)
        if has_grown := len(self) > len(self._keys):
            more = (1 << (len(self) - 1).bit_length()) - len(self._keys)
            self._keys = np.pad(self._keys, (0, more))
            self._moments = np.pad(self._moments, ((0, 0), (0, more)))
            self._table = np.full(4 * len(self._keys), -1, np.int32)
        self.keys[first:] = keys
        self._names.append(names)
        rows = np.arange(0 if has_grown else first, len(self))
        while len(rows):  # Of the keys that find one free place, one gets it.
            places = self._probe(self._keys[rows])[1]
            self._table[places] = rows
            rows = rows[self._table[places] != rows]

    def add(self, features: Features, keys: np.ndarray, is_new: bool) -> np.ndarray:
        """Returns the row of each entry. Only new examples count in the moments."""
        values, codes = features.values.astype(float), features.codes.astype(np.intp)
        sums, squares = (np.bincount(codes, x, len(keys)) for x in (values, values**2))
        rows, used = self.rows(keys), np.flatnonzero(squares)
        if len(unknown := used[rows[used] < 0]):
            new = unknown[np.sort(np.unique(keys[unknown], return_index=True)[1])]
            new = new[: 2**self.bits - len(self)]
            self.append(keys[new], _shortened(features.names.take(new)))
            rows[unknown] = self.rows(keys[unknown])
        if is_new:
            np.add.at(self._moments[0], rows[used], sums[used])
            np.add.at(self._moments[1], rows[used], squares[used])
            self.examples += len(features.counts)
        return rows[codes]

    def spread(self, rows: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray]:
        """Returns the mean and the standard deviation of the features in ``rows``."""
        means, squares = self.moments[:, rows] / max(self.examples, 1)
        return means, np.sqrt(np.maximum(squares - means**2, 0))

    def _probe(self, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns each key's row or -1, and the place where its search ended."""
        mask = len(self._table) - 1
        places = (keys & np.uint64(mask)).astype(np.intp)
        rows = self._table[places]
        busy = np.flatnonzero((rows >= 0) & (self._keys[rows] != keys))
        while len(busy):
            places[busy] = following = (places[busy] + 1) & mask
            rows[busy] = found = self._table[following]
            busy = busy[(found >= 0) & (self._keys[found] != keys[busy])]
        return rows, places


def _shortened(names: pa.Array) -> pa.Array:
    is_long = pc.greater(pc.utf8_length(names), LONGEST_NAME)
    if not is_long.true_count:
        return names
    half = LONGEST_NAME // 2
    return pc.if_else(is_long, pc.utf8_replace_slice(names, half, -half, "…"), names)
