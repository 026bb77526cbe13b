"""Learns from files, with checkpoints, and replaces the model only on success."""

import dataclasses
import itertools
import threading
import time
from collections.abc import Callable, Iterator

import click
import numpy as np

from expgrad_jax.command import _console, _report
from expgrad_jax.command._job import Job
from expgrad_jax.command._resuming import Checksum, Place, checkpoint_of, resume
from expgrad_jax.files._blocks import Block
from expgrad_jax.files._errors import BadLineError, InputError
from expgrad_jax.files._numbers import read_numbers
from expgrad_jax.files._source import Source, check_exists
from expgrad_jax.learning import _storage
from expgrad_jax.learning._model import Model
from expgrad_jax.learning._schema import Examples
from expgrad_jax.learning._target import MOST_CLASSES

SAVE_SECONDS = 10
SORTED_WARNING = (
    "Warning: the rows seem to be sorted by label. The running loss then flatters a "
    "model that favours the last labels. Shuffle the rows, as with `shuf`."
)


class Run:
    """One run of ``expgrad learn``.

    Args:
        job: What to learn.
        start: The model to go on from, if any.
        say: Shows the account of what is read.

    Attributes:
        learnt: The examples that this run has learnt.
    """

    def __init__(
        self, job: Job, start: Model | None, say: Callable[[str], None]
    ) -> None:
        for path in job.files:
            check_exists(path)
        if job.passes > 1 and not job.can_reread():
            raise InputError(
                "--passes needs files, since a pipe can be read only once."
            )
        self.job, self.say, self.messages = job, say, _console.Messages()
        origin = start and [start.seen, start.scores.loss]
        options = job.options() | {"from": origin}
        self.model, self.place = start, Place(options)
        self.checkpoint, self.learnt = checkpoint_of(job.out), 0
        if job.is_stream and not job.out.exists():
            self.checkpoint = job.out
        if resumed := resume(job, options, say):
            self.model, self.place, path = resumed
            if job.is_stream:
                self.checkpoint = path
        elif start:
            start.scores = type(start.scores)(start.scores.logistic)
        self.due = time.monotonic() + SAVE_SECONDS

    def finish(self) -> Model:
        """Learns the rest of the files, and saves the model."""
        job, place = self.job, self.place
        place.status, last = "running", job.passes * len(job.files) - 1
        try:
            with (
                self.messages.progress_bar(job.files, job.passes) as self.bar,
                _console.deferred_signals() as stop,
            ):
                self._learn_file(stop)
                while place.turn < last and not stop.is_set():
                    place.turn, place.rows = place.turn + 1, 0
                    self._learn_file(stop)
        except BadLineError as error:
            place.status = "failed"
            raise InputError(
                f"{error} {self._keep()}To go on, mend the line or add "
                "--skip-bad-lines, and run the command again."
            ) from error
        if stop.is_set():
            how = "Run the command again" if job.can_reread() else "Pass it to --from"
            if kept := self._keep():
                self.messages.say(f"{kept}{how} to go on.")
            raise click.Abort
        self.messages.sum_up()
        model, place.status = self._checked(), "finished"
        model.run = dataclasses.asdict(place)
        _storage.save(model, job.out)
        checkpoint_of(job.out).unlink(missing_ok=True)
        return model

    def _learn_file(self, stop: threading.Event) -> None:
        job, place, checksum = self.job, self.place, Checksum()
        is_first_pass, done = place.turn < len(job.files), self.bar.n
        with job.open(job.files[place.turn % len(job.files)], self.model) as source:
            blocks = source.blocks()
            if self.model is None:
                if (first := next(blocks, None)) is None:
                    self.messages.say(f"{source.path} has no rows.")
                    place.files.append(checksum.record())
                    return
                self.model, notes = job.new_model(source, first)
                self.say("\n".join(_report.account(self.model, first) + notes))
                blocks = itertools.chain([first], blocks)
            if is_first_pass and len(place.files) == place.turn:
                place.files.append(checksum.record())
            prepared = self._prepared(self.model, source, blocks, checksum)
            with _console.read_ahead(prepared, stop) as items:
                for block, examples in items:
                    self.messages.pass_on(source.notes, examples.doubts)
                    count, fault = self._learn_block(
                        self.model, source, block, examples
                    )
                    if count:
                        place.rows += count
                        place.line = int(block.lines[count - 1])
                    if is_first_pass:
                        checksum.add(block[:count])
                        place.files[place.turn] = checksum.record()
                    if fault:
                        raise fault
                    self._after_block(self.model, done + source.position())
            self.messages.pass_on(source.notes, {})

    def _prepared(
        self, model: Model, source: Source, blocks: Iterator[Block], checksum: Checksum
    ) -> Iterator[tuple[Block, Examples]]:
        """Yields the rows that were not read before, with their features."""
        known, survey = self.place.rows, self.job.survey(source, model)
        survey.notes = source.notes
        for block in blocks:
            if known:
                checksum.add(block[:known])
                block, known = block[known:], max(known - len(block), 0)
            if len(block):
                model.schema.settle(block, model.settings, survey)
                yield block, model.schema.examples(block, model.settings.bits)

    def _learn_block(
        self, model: Model, source: Source, block: Block, examples: Examples
    ) -> tuple[int, BadLineError | None]:
        """Returns the count of rows that were read, and the fault that ended them."""
        job, target = self.job, model.target
        cells = block.column(job.label_in(source, model))
        labels, faults = target.read(cells, 2 if job.is_stream else MOST_CLASSES + 1)
        weights, is_labelled = np.ones(len(block)), ~np.isnan(labels)
        if name := job.weight or target.weight:
            column = block.column(source.names.require(name, "--weight"))
            weights = read_numbers(column, job.decimal or target.mark).values
            is_bad = is_labelled & ~(np.isfinite(weights) & (weights >= 0))
            faults[is_bad] = f"its weight in {name!r} must be a number, 0 or above."
        # The cells of a row with no label do not matter.
        matters = examples.faults.astype(bool) & (
            is_labelled | block.faults.astype(bool)
        )
        faults[matters] = examples.faults[matters]
        is_bad, count, fault = faults.astype(bool), len(block), None
        is_new = self.place.turn < len(job.files)
        for row in np.flatnonzero(is_bad)[: _console.NAMED * is_new + 1]:
            error = BadLineError(source.path, block.lines[row], faults[row])
            if not job.skip_bad_lines:
                count, fault = int(row), error
                break
            if is_new:
                self.messages.say(f"Skipped: {error}", "bad lines")
        is_used = is_labelled & ~is_bad & (np.arange(len(block)) < count)
        seen = model.seen
        model.learn(examples, labels, np.where(is_used, weights, 0), is_new)
        self.learnt += model.seen - seen
        self.place.skipped += is_new * (count - int(is_used.sum()))
        return count, fault

    def _after_block(self, model: Model, position: int) -> None:
        if model.scores.count:
            status = (
                f"{model.scores.count:,} examples, loss {model.scores.curve[-1][1]:.4g}"
            )
            self.bar.set_postfix_str(status, refresh=False)
        self.bar.update(position - self.bar.n)
        if model.scores.looks_sorted():
            self.messages.say(SORTED_WARNING)
        if (now := time.monotonic()) > self.due:
            self._keep()
            self.due = now + max(SAVE_SECONDS, 20 * (time.monotonic() - now))

    def _keep(self) -> str:
        """Saves a checkpoint if anything was learnt, and says so."""
        if self.model is None or not self.model.scores.count:
            return ""
        self.model.run = dataclasses.asdict(self.place)
        _storage.save(self.model, self.checkpoint)
        return (
            f"The {self.model.scores.count:,} examples so far are learnt, and kept in "
            f"{self.checkpoint}. "
        )

    def _checked(self) -> Model:
        model, names = self.model, ", ".join(map(str, self.job.files))
        if model is None or not model.scores.count:
            raise InputError(f"{names} has no row with a label to learn from.")
        target, classes = model.target, model.target.classes
        problem = None
        if classes and len(classes) < 2:
            problem = (
                f"The label {target.name!r} must vary, but is always {classes[0]}."
            )
        if classes and self.job.positive and not sum(model.scores.moments[1:]):
            problem = f"--positive {classes[1]!r} is none of the labels in {names}."
        if problem and not self.job.start:
            self.checkpoint.unlink(missing_ok=True)
            raise InputError(problem)
        return model
