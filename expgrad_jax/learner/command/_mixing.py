"""Shuffles files that are in some order and too long to hold, in constant memory."""

import collections
import itertools
import pickle
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from expgrad_jax.learner.reader._blocks import Block, joined
from expgrad_jax.learner.reader._errors import InputError

PIECES = 16  # Of each block.
PAIRS = 1024
STANDARD_ERRORS = 6


class OrderError(Exception):
    """The rows are not in a random order, so the run must begin again and mix them."""


def are_unlike(first: Block, later: Block) -> bool:
    """Whether a sign test on some column tells the blocks apart."""
    count = min(len(first), len(later))
    rows = np.arange(0, count, -(-count // PAIRS))
    ours, theirs = first[rows].table, later[rows].table
    for field in ours.schema:
        place = theirs.schema.get_field_index(field.name)
        if pa.types.is_nested(field.type) or pa.types.is_null(field.type):
            continue
        if place >= 0 and theirs.field(place).type == field.type:
            pair = ours[field.name], theirs[place]
            less = pc.sum(pc.less(*pair), min_count=0).as_py()
            more = pc.sum(pc.greater(*pair), min_count=0).as_py()
            if (less - more) ** 2 > STANDARD_ERRORS**2 * (less + more):
                return True
    return False


class Mixer:
    """Stores blocks in random pieces, and returns each round a piece of every block.

    Any stretch of the result is then a sample of all the rows.
    """

    def __init__(self, file: BinaryIO, seed: int) -> None:
        self._file, self._rng = file, np.random.default_rng(seed)
        self._places: list[tuple[float, int]] = []

    def add(self, block: Block, origin: int) -> None:
        """Stores a block of the file that has the number ``origin``."""
        block = block[self._rng.permutation(len(block))]
        edges = np.unique(np.linspace(0, len(block), PIECES + 1).astype(int))
        for start, stop in itertools.pairwise(edges):
            piece = block[start:stop]
            due = self._rng.uniform(start, stop) / len(block)
            # The first file decides the model's columns, so it must come first.
            self._places.append((due if self._places else -1, self._file.tell()))
            stored = origin, _packed(piece.table), piece.lines, piece.faults
            try:
                pickle.dump(stored, self._file)
            except OSError as error:
                raise InputError(
                    f"The rows cannot be shuffled in a temporary file: "
                    f"{error.strerror}. Set TMPDIR to a folder with room, or "
                    "pass --no-shuffle."
                ) from error

    def samples(self) -> Iterator[tuple[float, dict[int, Block]]]:
        """Yields the share of the rows so far, and the next rows by their origin."""
        places = sorted(self._places)
        for first in range(0, len(places), PIECES):
            pieces = collections.defaultdict(list)
            for _, offset in places[first : first + PIECES]:
                self._file.seek(offset)
                origin, packed, *rest = pickle.load(self._file)
                table = pa.ipc.open_stream(packed).read_all()
                pieces[origin].append(Block(table, *rest))
            yield first / len(places), {k: joined(own) for k, own in pieces.items()}


def _packed(table: pa.Table) -> Any:
    """A pickle of a slice would hold the whole block, and all of its categories."""
    for place, field in enumerate(table.schema):
        if pa.types.is_dictionary(field.type):
            cells = table[place].cast(field.type.value_type).dictionary_encode()
            table = table.set_column(place, field.name, cells)
    with pa.ipc.new_stream(sink := pa.BufferOutputStream(), table.schema) as writer:
        writer.write_table(table)
    return sink.getvalue()
