"""Reads the files of a run in threads, and gathers their rows in a shuffle buffer."""

import collections
import contextlib
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from expgrad_jax.learner.command import _console, _mixing, _report
from expgrad_jax.learner.command._checksum import Checksum
from expgrad_jax.learner.command._job import Job
from expgrad_jax.learner.command._resuming import Place
from expgrad_jax.learner.model._learner import Learner, Prepared, first_rows
from expgrad_jax.learner.model._model import Model
from expgrad_jax.learner.reader._blocks import Block
from expgrad_jax.learner.reader._cells import Names, distinct, matches
from expgrad_jax.learner.reader._errors import BadLineError, DamageError
from expgrad_jax.learner.reader._kinds import FEW_VALUES
from expgrad_jax.learner.reader._numbers import read_numbers
from expgrad_jax.learner.reader._source import Source, are_files

BUFFER_ROWS, BUFFER_BYTES = 2**18, 2**27  # The buffer is full when it has either.


class Raw(NamedTuple):
    """A block as it was read. The other fields are as in `Part`."""

    block: Block
    source: Source
    checksum: Checksum
    turn: int
    position: int
    size: int
    may_end: bool = True


class Part(NamedTuple):
    """A block that is ready to be learnt, and its place in the files.

    Attributes:
        prepared: Its rows.
        turn: Its file, counted over all passes.
        record: The count and the checksum of that file's rows, up to the block's end.
        line: The line of its last row.
        skipped: The count of its rows that are bad, or have no label.
        position: The bytes that had been read, over all passes.
        size: The bytes that it takes in the buffer.
        may_end: Whether a group may end with it. A mixture's sample must stay whole.
    """

    prepared: Prepared
    turn: int
    record: list[int]
    line: int
    skipped: int
    position: int
    size: int
    may_end: bool


class Feed:
    """Turns files into groups of blocks that are learnt together.

    Attributes:
        learner: It is ``None`` until the first rows have decided the model's form.
        is_long: Whether the rows to be learnt have filled the buffer.
        is_ordered: Whether some column has shown that they are in no random order.
        records: While rows are mixed, the `Checksum.record` of each file.
        line: The last line of those files.
    """

    def __init__(
        self, job: Job, model: Model | None, place: Place, messages: _console.Messages
    ) -> None:
        self.job, self.shuffle, self.messages = job, place.shuffle, messages
        self.is_mixed, self.is_ordered = place.is_mixed, False
        self.records, self.line = place.files, place.line
        self.is_long = (
            place.status != "finished" and bool(place.rows) and not place.done
        )
        self.learner = Learner(model, self.shuffle) if model else None
        self._start, self._position = model, 0
        self._checked: set[Path] = set()
        self._few_words: set[str] = set()  # Columns whose words may be placeholders.

    @property
    def may_mix(self) -> bool:
        """Whether a `Mixer` would shuffle the rows better than the buffer does."""
        return self.is_long and self.shuffle and not self.is_mixed

    @contextlib.contextmanager
    def groups(
        self, turn: int, rows: int, may_repeat: bool, stop: threading.Event
    ) -> Iterator[Iterator[tuple[list[Part], bool]]]:
        """Gives the groups of one pass, each with whether it is the only one.

        The pass begins after ``rows`` rows of the file ``turn``, or of the mixture.
        """
        read = self._mixed if self.is_mixed else self._read
        with (
            _console.read_ahead(read(turn, rows), stop, ahead=2) as blocks,
            _console.read_ahead(
                self._prepared(self._watched(blocks)), size=lambda part: part.size
            ) as parts,
        ):
            yield self._gathered(parts, self.shuffle or may_repeat, stop)

    def _gathered(
        self, parts: Iterator[Part], is_buffered: bool, stop: threading.Event
    ) -> Iterator[tuple[list[Part], bool]]:
        """After a fault or a request to stop, the buffer of a pipe is still learnt.

        That of a file is read again, so that the model is that of an unbroken run.
        """
        held, is_first, is_pipe = [], True, not self.job.can_reread()
        try:
            for part in parts:
                if stop.is_set() and not is_pipe:
                    return
                held.append(part)
                rows = sum(len(part.prepared.labels) for part in held)
                is_full = _is_full(rows, sum(part.size for part in held))
                if not is_buffered or (is_full and part.may_end):
                    self.is_long = True
                    yield held, False
                    held.clear()
                    is_first = False
        except (BadLineError, DamageError):
            if held and is_pipe:
                yield held, False
            raise
        if held and (is_pipe or not stop.is_set()):
            yield held, is_first

    def _read(self, first: int, known: int) -> Iterator[Raw]:
        job, count = self.job, len(self.job.files)
        for turn in range(first, (first // count + 1) * count):
            checksum, before, is_empty = Checksum(), self._position, True
            with job.open(job.files[turn % count], self._start) as source:
                for block in source.blocks():
                    self.messages.pass_on(source.notes, {})
                    self._position, is_empty = before + source.position(), False
                    if known:
                        checksum.add(block[:known])
                        block, known = block[known:], max(known - len(block), 0)
                    if len(block):
                        size = block.size()
                        yield Raw(block, source, checksum, turn, self._position, size)
            self.messages.pass_on(source.notes, {})
            if is_empty:
                self.messages.say(f"{source.path} has no rows.")

    def _mixed(self, first: int, known: int) -> Iterator[Raw]:
        first -= first % len(self.job.files)
        before, last = self._position, {}
        with tempfile.TemporaryFile() as file:
            mixer = _mixing.Mixer(file, seed=first)
            for raw in self._read(first, 0):
                raw.checksum.add(raw.block)
                mixer.add(raw.block, raw.turn)
                last[raw.turn], self.line = (
                    (raw.source, raw.checksum),
                    int(raw.block.lines[-1]),
                )
            turns = range(first, first + len(self.job.files))
            self.records = [
                (last[k][1] if k in last else Checksum()).record() for k in turns
            ]
            for share, blocks in mixer.samples():
                position = before + int(share * (self._position - before))
                for turn, block in sorted(blocks.items()):
                    if (known := known - len(block)) < 0:
                        place = turn, position, block.size(), turn == max(blocks)
                        yield Raw(block, last[turn][0], Checksum(), *place)

    def _watched(self, blocks: Iterator[Raw]) -> Iterator[Raw]:
        """Stops as soon as long files prove to be in some order.

        It looks a block ahead, since a change at a block's end is too small to show.
        """
        if not self.shuffle or self.is_mixed or not self.job.can_reread():
            yield from blocks
            return
        held: list[Raw] = []
        first, rows, size = None, 0, 0
        for raw in blocks:
            first = first or raw.block
            self.is_ordered = self.is_ordered or _mixing.are_unlike(first, raw.block)
            rows, size = rows + len(raw.block), size + raw.size
            if self.is_ordered and (self.is_long or _is_full(rows, size)):
                raise _mixing.OrderError
            yield from held
            held = [raw]
        yield from held

    def _prepared(self, blocks: Iterator[Raw]) -> Iterator[Part]:
        held: collections.deque[Raw] = collections.deque()
        for raw in blocks if self.learner is None else ():
            held.append(raw)
            rows = sum(len(raw.block) for raw in held)
            if not self.shuffle or _is_full(rows, sum(r.size for r in held)):
                break
        if held:
            self._begin(list(held))
        while held:
            yield from self._part(held.popleft())
        for raw in blocks:
            yield from self._part(raw)

    def _begin(self, held: list[Raw]) -> None:
        """Decides the model's form, without the lines that will be skipped."""
        first = first_rows([raw.block for raw in held], self.shuffle)
        model, notes = self.job.new_model(held[0].source, first)
        if self.job.skip_bad_lines:
            trial = Learner(model, self.shuffle)
            faults = (self._prepare(trial, raw)[0].faults.astype(bool) for raw in held)
            sound = [
                raw.block[np.flatnonzero(~x)]
                for raw, x in zip(held, faults, strict=True)
            ]
            if len(sound[0]):
                first = first_rows(sound, self.shuffle)
                model, notes = self.job.new_model(held[0].source, first)
        self.messages.say("\n".join(_report.account(model, first) + notes))
        self.learner = Learner(model, self.shuffle)
        self._few_words = _few_words(model, first)

    def _prepare(self, learner: Learner, raw: Raw) -> tuple[Prepared, list[str]]:
        job, model, (block, source, *_) = self.job, learner.model, raw
        self._check_columns(source, model)
        weights, survey = np.ones(len(block)), job.survey(source, model)
        if name := job.weight or model.target.weight:
            column = block.column(source.names.require(name, "--weight"))
            weights = read_numbers(column, job.decimal or model.target.mark).values
        labels = block.column(job.label_in(source, model))
        return learner.prepare(block, labels, weights, survey), survey.notes

    def _part(self, raw: Raw) -> Iterator[Part]:
        """Yields a block's rows up to a bad line, and then raises that line's error."""
        assert self.learner
        job, (block, source, checksum, turn, *_) = self.job, raw
        prepared, notes = self._prepare(self.learner, raw)
        self._check_words(block)
        self.messages.pass_on(notes, prepared.examples.doubts)
        is_bad, count, fault = prepared.faults.astype(bool), len(block), None
        for row in np.flatnonzero(is_bad)[: _console.NAMED + 1]:
            error = BadLineError(source.path, block.lines[row], prepared.faults[row])
            if not job.skip_bad_lines:
                count, fault, prepared.weights[row:] = int(row), error, 0
                break
            if turn < len(job.files):
                self.messages.say(f"Skipped: {error}", "bad lines")
        if count:
            checksum.add(block[:count])
            skipped = int(np.sum((is_bad | np.isnan(prepared.labels))[:count]))
            line, record = int(block.lines[count - 1]), checksum.record()
            size = max(raw.size, _console.bytes_of(prepared.examples))
            yield Part(
                prepared, turn, record, line, skipped, raw.position, size, raw.may_end
            )
        if fault:
            raise fault

    def _check_columns(self, source: Source, model: Model) -> None:
        """With the first file it checks all others, so that a fault is found early."""
        is_first = not self._checked
        if source.path in self._checked:
            return
        self._checked.add(source.path)
        for name in self.job.unknown_columns(source, model):
            self.messages.say(
                f"Warning: left out the column {name!r} of {source.path}, which the "
                "model's first file lacks. To learn it, add it to that file.",
                f"new column {name}",
                most=1,
            )
        for path in self.job.files if is_first else ():
            if path not in self._checked and are_files([path]):
                with self.job.open(path, model) as other:
                    self._check_columns(other, model)

    def _check_words(self, block: Block) -> None:
        own = Names(block.table.column_names)
        for name in sorted(self._few_words):
            cells = block.column(own.require(name, ""))
            if len(texts := distinct(cells)[0]) <= 2 * FEW_VALUES:
                continue
            self._few_words.remove(name)
            if np.isfinite(read_numbers(texts, ".").values).mean() > 0.5:
                self.messages.say(
                    f"Warning: {name!r} began with words, so it is learnt as "
                    "categories, but now it holds numbers. If the words stand for no "
                    "value, empty those cells."
                )


def _few_words(model: Model, first: Block) -> set[str]:
    """Returns the columns of categories that begin with a few words and no number."""
    found = set()
    for name, column in model.schema.columns.items():
        if column.kind.name == "category":
            texts, _ = distinct(first.column(name))
            if len(texts) <= FEW_VALUES and not matches(texts, r"^\W*\d").any():
                found.add(name)
    return found


def _is_full(rows: int, size: int) -> bool:
    return rows >= BUFFER_ROWS or size >= BUFFER_BYTES
