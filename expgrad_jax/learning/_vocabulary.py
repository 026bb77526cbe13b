"""The slots that a model has seen, each with a row of its table of weights."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from expgrad_jax.learning._features import Features

LONGEST_NAME = 300  # A longer name is stored without its middle.


class Vocabulary:
    """Gives rows to slots as they arrive, so that a table need not have empty rows.

    That matters with many classes, where a row is long.

    Attributes:
        slots: The slot of each row.
        names: For each row, the name of the first feature that fell into its slot.
        moments: For each row, the sums of its values and of their squares.
    """

    def __init__(self, bits: int) -> None:
        # Zeros take no memory until they are written. So 0 is a slot with no row.
        self.row_after = np.zeros(2**bits, np.int32)
        self._slots = np.zeros(2**bits, np.int32)
        self._moments = np.zeros((2, 2**bits))
        self._names = [pa.array([], pa.string())]
        self._count = 0

    def __len__(self) -> int:
        return self._count

    @property
    def slots(self) -> np.ndarray:
        return self._slots[: len(self)]

    @property
    def moments(self) -> np.ndarray:
        return self._moments[:, : len(self)]

    @property
    def names(self) -> pa.ChunkedArray:
        return pa.chunked_array(self._names)

    def rows(self, slots: np.ndarray) -> np.ndarray:
        """Returns the row of each slot, or -1 if it has none."""
        return self.row_after[slots] - 1

    def append(self, slots: np.ndarray, names: pa.Array) -> None:
        """Gives the next rows to slots that are new and distinct."""
        rows = np.arange(len(self), len(self) + len(slots))
        self.row_after[slots], self._slots[rows] = rows + 1, slots
        self._names.append(names)
        self._count += len(slots)

    def add(self, features: Features, slots: np.ndarray) -> np.ndarray:
        """Counts examples, and returns the row of each of their entries."""
        values, codes = features.values.astype(float), features.codes.astype(np.intp)
        sums, squares = (np.bincount(codes, x, len(slots)) for x in (values, values**2))
        used = np.flatnonzero(squares)
        new = used[self.row_after[slots[used]] == 0]
        if len(new):
            new = new[np.unique(slots[new], return_index=True)[1]]
            self.append(slots[new], _shortened(features.names.take(new)))
        rows = self.rows(slots)
        np.add.at(self._moments[0], rows[used], sums[used])
        np.add.at(self._moments[1], rows[used], squares[used])
        return rows[codes]


def _shortened(names: pa.Array) -> pa.Array:
    is_long = pc.greater(pc.utf8_length(names), LONGEST_NAME)
    if not is_long.true_count:
        return names
    half = LONGEST_NAME // 2
    return pc.if_else(is_long, pc.utf8_replace_slice(names, half, -half, "…"), names)
