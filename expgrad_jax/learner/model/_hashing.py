"""Hashes the names of features. Saved models depend on it, so it must never change."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from expgrad_jax.learner.model._features import ranges
from expgrad_jax.learner.reader._cells import string_buffers

GOLDEN_RATIO = np.uint64(0x9E3779B97F4A7C15)
LOW_BYTES = np.array([(1 << 8 * count) - 1 for count in range(9)], np.uint64)


def slots(names: pa.Array, bits: int) -> np.ndarray:
    """Returns a number below ``2**bits`` for each name, whatever its letter case.

    Each 8 bytes of a name are scrambled together with their position, and summed.
    """
    data, offsets = string_buffers(pc.utf8_lower(names))
    lengths = np.diff(offsets).astype(np.intp)
    if not len(lengths):
        return lengths.astype(np.uint64)
    counts = lengths // 8 + 1
    padded = np.append(data, np.zeros(8, np.uint8))
    at_each_byte = np.ndarray(len(data) + 1, "<u8", padded, strides=(1,))
    positions = ranges(np.zeros_like(counts), counts)
    words = at_each_byte[np.repeat(offsets[:-1], counts) + 8 * positions]
    ends = np.cumsum(counts)
    words[ends - 1] &= LOW_BYTES[lengths % 8]
    words += (positions + 1).astype(np.uint64) * GOLDEN_RATIO
    sums = np.add.reduceat(_scrambled(words), ends - counts)
    return sums >> np.uint64(64 - bits)


def keys(names: pa.Array, columns: np.ndarray) -> np.ndarray:
    """Returns 64 bits for each name, which differ between the positions ``columns``."""
    return slots(names, 64) + columns.astype(np.uint64) * GOLDEN_RATIO


def _scrambled(words: np.ndarray) -> np.ndarray:
    """The finaliser of SplitMix64 (Steele, Lea and Flood, 2014), in place."""
    words ^= words >> np.uint64(30)
    words *= np.uint64(0xBF58476D1CE4E5B9)
    words ^= words >> np.uint64(27)
    words *= np.uint64(0x94D049BB133111EB)
    words ^= words >> np.uint64(31)
    return words
