"""Remembers how far a run has come, so that the same command can go on from there."""

import dataclasses
import zlib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from expgrad_jax.command._job import Job
from expgrad_jax.files._blocks import Block
from expgrad_jax.files._cells import as_text, is_numeric, string_buffers
from expgrad_jax.files._errors import BadLineError, InputError
from expgrad_jax.files._numbers import plain_numbers
from expgrad_jax.learning import _old_models, _storage
from expgrad_jax.learning._model import Model


@dataclasses.dataclass
class Place:
    """How far a run has come. It is stored with the model.

    Attributes:
        options: The options on which the model depends.
        turn: The file that is being read, counted over all passes.
        rows: The rows of that file that have been read.
        line: The line of the last of those rows.
        files: For each file so far, the rows that were read, and their checksum.
        skipped: The rows that were bad, or had no label.
        status: "running", "finished", or "failed" after a bad line.
        passes: The number of passes, once "auto" has been decided.
        shuffle: Whether the run shuffles.
        done: While all rows are held for several passes, the examples learnt so far.
    """

    options: dict[str, Any]
    turn: int = 0
    rows: int = 0
    line: int = 0
    files: list[list[int]] = dataclasses.field(default_factory=list)
    skipped: int = 0
    status: str = "running"
    passes: int = 1
    shuffle: bool = False
    done: int = 0


class Checksum:
    """Tells one table from another, however its rows are grouped into blocks.

    The last row is left out, because its line may have been only half written.
    """

    def __init__(self) -> None:
        self.rows = 0
        self._sums: dict[str, int] = {}
        self._last: list[pa.Table] = []

    def add(self, block: Block) -> None:
        """Counts the next rows."""
        if not len(block):
            return
        for table in (*self._last, block.table[:-1]):
            for name, column in zip(table.column_names, table.columns, strict=True):
                for cells in column.chunks:
                    self._sums[name] = zlib.crc32(
                        _bytes(cells), self._sums.get(name, 0)
                    )
        self.rows, self._last = self.rows + len(block), [block.table[-1:]]

    def record(self) -> list[int]:
        """Returns the count of rows, and their checksum."""
        sums = [value for value in self._sums.values() if value]
        return [self.rows, zlib.crc32(np.array(sums, "<u4").tobytes())]


def resume(
    job: Job, options: dict[str, Any], say: Callable[[str], None]
) -> tuple[Model, Place, Path] | None:
    """Returns a saved run and its file, if this run can go on from it."""
    paths = [path for path in (job.checkpoint(), job.out) if path.is_file()]
    paths = [path for path in paths if path.stat().st_size]
    for path in paths if job.can_reread() else ():
        try:
            model = _storage.load(path)
        except InputError as error:
            raise InputError(f"{error} Choose another --out, or delete it.") from error
        place = _place_of(model, job, options)
        changed = [name for name in options if options[name] != place.options.get(name)]
        if not changed and place.files and _has_read_the_start(job, model, place):
            last = f"example {place.done:,}" if place.done else f"line {place.line:,}"
            say(f"Going on after {last}, from {path}.")
            return model, place, path
        what = f"another --{changed[0].replace('_', '-')}" if changed else "other rows"
        if place.status == "running" and path != job.start:
            raise InputError(
                f"{path} holds an unfinished run with {what}; choose another --out, "
                "or delete the file."
            )
        if path == paths[-1] and path != job.start:
            say(f"Starting anew, since {path} is of {what}.")
    return None


def _place_of(model: Model, job: Job, options: dict[str, Any]) -> Place:
    if not model.run:
        return Place({}, status="finished")
    if "old" not in model.run:
        place = Place(**model.run)
        if "passes" not in model.run:  # Release 0.4 made it. It goes on as it began.
            place.passes = place.options["passes"]
            place.options |= {"l2": "auto", "shuffle": job.shuffle}
            if place.passes == 1 and job.passes == "auto":
                place.options["passes"] = "auto"
        return place
    old = model.run["old"]
    place = Place(
        options | model.run["options"], line=old["line"], skipped=old["skipped"]
    )
    place.status = "finished" if old["is_finished"] else "running"
    with job.open(job.files[0], None) as source:
        rows = _old_models.rows_learnt(old, _until_damage(source.blocks()))
    if rows:
        place.rows, place.files = rows, [_record(job, job.files[0], model, rows)[0]]
    return place


def _has_read_the_start(job: Job, model: Model, place: Place) -> bool:
    """Whether the files begin with the rows that were read. The last may have grown."""
    if len(job.files) < len(place.files):
        return False
    is_repeating = place.done or place.turn >= len(place.files)
    if is_repeating and len(place.files) != len(job.files):
        return False
    for index, (path, known) in enumerate(zip(job.files, place.files, strict=False)):
        record, has_more = _record(job, path, model, known[0])
        if record != known or (has_more and (is_repeating or index != place.turn)):
            return False
    return True


def _record(job: Job, path: Path, model: Model, rows: int) -> tuple[list[int], bool]:
    """Returns the record of a file's first rows, and whether more rows follow."""
    checksum = Checksum()
    with job.open(path, model if job.start else None) as source:
        for block in _until_damage(source.blocks()):
            wanted = rows - checksum.rows
            checksum.add(block[:wanted])
            if len(block) > wanted:
                return checksum.record(), True
    return checksum.record(), False


def _until_damage(blocks: Iterable[Block]) -> Iterable[Block]:
    try:
        yield from blocks
    except BadLineError:  # The pass raises it again, once it has learnt the rest.
        return


def _bytes(cells: pa.Array) -> Any:
    if is_numeric(cells):
        return plain_numbers(cells)
    return b"" if pa.types.is_nested(cells.type) else string_buffers(as_text(cells))[0]
