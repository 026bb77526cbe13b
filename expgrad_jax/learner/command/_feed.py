"""Reads the files of a run in threads, and gathers their rows in a shuffle buffer."""

import collections
import contextlib
import copy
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
    """A block as it was read, from the file ``turn``, counted over all passes.

    ``checksum`` is of the rows before the block, once those have been prepared.
    """

    block: Block
    source: Source
    turn: int
    checksum: Checksum
    may_end: bool = True


class Part(NamedTuple):
    """A block that is ready to be learnt.

    Attributes:
        prepared: Its rows.
        place: How far the run has come once they are learnt.
        size: The bytes that it takes in the buffer.
        may_end: Whether a group may end with it. A mixture's sample must stay whole.
    """

    prepared: Prepared
    place: Place
    size: int
    may_end: bool


class Gauge:
    """Counts rows and bytes against the size of the buffer."""

    rows = size = 0

    def is_full_with(self, rows: int, size: int) -> bool:
        self.rows, self.size = self.rows + rows, self.size + size
        return self.rows >= BUFFER_ROWS or self.size >= BUFFER_BYTES


class Feed:
    """Turns files into groups of blocks that are learnt together.

    Attributes:
        learner: It is ``None`` until the first rows have decided the model's form.
        is_long: Whether the rows to be learnt have filled the buffer.
        is_ordered: Whether some column has shown that they are in no random order.
        position: The bytes that have been read, over all passes.
    """

    def __init__(
        self, job: Job, model: Model | None, place: Place, messages: _console.Messages
    ) -> None:
        self.job, self.shuffle, self.messages = job, place.shuffle, messages
        self.is_mixed, self.is_ordered, self.position = place.is_mixed, False, 0
        self.is_long = place.status != "finished" and place.rows > 0 and not place.done
        self.learner = Learner(model, self.shuffle) if model else None
        self._start = model
        self._checked: set[Path] = set()
        self._few_words: set[str] = set()  # Columns whose words may be placeholders.

    @property
    def may_mix(self) -> bool:
        """Whether a `Mixer` would shuffle the rows better than the buffer does."""
        return self.is_long and self.shuffle and not self.is_mixed

    @contextlib.contextmanager
    def groups(
        self, place: Place, may_repeat: bool, stop: threading.Event
    ) -> Iterator[Iterator[tuple[list[Part], bool]]]:
        """Gives the groups of the rest of a pass, and whether each is the only one."""
        self._place = copy.copy(place)  # It runs ahead of the learning.
        raws = self._mixed() if self.is_mixed else self._read(place.turn, place.rows)
        with (
            _console.read_ahead(raws, stop, ahead=2) as blocks,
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
        held, gauge, is_first, is_pipe = [], Gauge(), True, not self.job.can_reread()
        try:
            for part in parts:
                if stop.is_set() and not is_pipe:
                    return
                held.append(part)
                is_full = gauge.is_full_with(len(part.prepared.labels), part.size)
                if not is_buffered or (is_full and part.may_end):
                    self.is_long = True
                    yield held, False
                    held.clear()
                    gauge, is_first = Gauge(), False
        except (BadLineError, DamageError):
            if held and is_pipe:
                yield held, False
            raise
        if held and (is_pipe or not stop.is_set()):
            yield held, is_first

    def _read(self, first: int, known: int) -> Iterator[Raw]:
        job, count = self.job, len(self.job.files)
        for turn in range(first, (first // count + 1) * count):
            checksum, before, is_empty = Checksum(), self.position, True
            with job.open(job.files[turn % count], self._start) as source:
                for block in source.blocks():
                    self.messages.pass_on(source.notes, {})
                    self.position, is_empty = before + source.position(), False
                    if known:
                        checksum.add(block[:known])
                        block, known = block[known:], max(known - len(block), 0)
                    if len(block):
                        yield Raw(block, source, turn, checksum)
            self.messages.pass_on(source.notes, {})
            if is_empty:
                self.messages.say(f"{source.path} has no rows.")

    def _mixed(self) -> Iterator[Raw]:
        """Shuffles the rest of a pass, and skips the rows of it that are done."""
        place, count, before = self._place, len(self.job.files), self.position
        known, last = place.done, {}
        with tempfile.TemporaryFile() as file:
            mixer = _mixing.Mixer(file, seed=place.turn)
            for raw in self._read(place.turn, place.rows):
                self._note_read(raw, raw.block)
                mixer.add(raw.block, raw.turn)
                last[raw.turn] = raw.source, raw.turn, raw.checksum
            place.files = place.records(count)
            length = self.position - before
            for share, blocks in mixer.samples():
                self.position = before + int(share * length)
                for turn, block in sorted(blocks.items()):
                    if (known := known - len(block)) < 0:
                        yield Raw(block, *last[turn], may_end=turn == max(blocks))

    def _note_read(self, raw: Raw, rows: Block) -> None:
        raw.checksum.add(rows)
        self._place.line = int(rows.lines[-1])
        if raw.turn < len(self.job.files):
            self._place.files = [*self._place.records(raw.turn), raw.checksum.record()]

    def _watched(self, blocks: Iterator[Raw]) -> Iterator[Raw]:
        """Stops as soon as long files prove to be in some order.

        It looks a block ahead, since a change at a block's end is too small to show.
        """
        if not self.shuffle or self.is_mixed or not self.job.can_reread():
            yield from blocks
            return
        held: list[Raw] = []
        first, gauge = None, Gauge()
        for raw in blocks:
            first = first or raw.block
            self.is_ordered = self.is_ordered or _mixing.are_unlike(first, raw.block)
            is_full = gauge.is_full_with(len(raw.block), raw.block.size)
            if self.is_ordered and (self.is_long or is_full):
                raise _mixing.OrderError
            yield from held
            held = [raw]
        yield from held

    def _prepared(self, blocks: Iterator[Raw]) -> Iterator[Part]:
        held, gauge = collections.deque[Raw](), Gauge()
        for raw in blocks if self.learner is None else ():
            held.append(raw)
            if not self.shuffle or gauge.is_full_with(len(raw.block), raw.block.size):
                break
        if held:
            self._begin(list(held))
        while held:
            yield from self._part(held.popleft())
        for raw in blocks:
            yield from self._part(raw)

    def _begin(self, held: list[Raw]) -> None:
        """Decides the model's form, without the lines that will be skipped."""
        job, source = self.job, held[0].source
        first = first_rows([raw.block for raw in held], self.shuffle)
        model, notes = job.new_model(source, first)
        if job.skip_bad_lines:
            self._check_columns(source, model)
            trial = Learner(model, self.shuffle)
            sound = [job.sound_rows(trial, raw.source, raw.block) for raw in held]
            if len(sound[0]):
                first = first_rows(sound, self.shuffle)
                model, notes = job.new_model(source, first, trial)
        self.messages.say("\n".join(_report.account(model, first) + notes))
        self.learner = Learner(model, self.shuffle)
        for name in model.schema.named("category"):
            texts, _ = distinct(first.column(name))
            if len(texts) <= FEW_VALUES and not matches(texts, r"^\W*\d").any():
                self._few_words.add(name)

    def _part(self, raw: Raw) -> Iterator[Part]:
        """Yields a block's rows up to a bad line, and then raises that line's error."""
        assert self.learner
        job, place, (block, source, turn, *_) = self.job, self._place, raw
        self._check_columns(source, self.learner.model)
        prepared, notes = job.prepare(self.learner, source, block)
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
            if turn < len(job.files):
                place.skipped += int((is_bad | np.isnan(prepared.labels))[:count].sum())
            if self.is_mixed:
                place.done += count
            else:
                self._note_read(raw, block[:count])
                place.turn, place.rows = turn, raw.checksum.rows
            size = max(block.size, prepared.examples.size)
            yield Part(prepared, copy.copy(place), size, raw.may_end)
        if fault:
            raise fault

    def _check_columns(self, source: Source, model: Model) -> None:
        """With the first file it checks all others, so that a fault is found early."""
        if source.path in self._checked:
            return
        others = [] if self._checked else self.job.files
        self._checked.add(source.path)
        self.job.check_columns(source, model, self.messages)
        for path in others:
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
