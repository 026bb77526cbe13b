"""Learns from files, and keeps checkpoints on the way."""

import contextlib
import dataclasses
import threading
import time
from pathlib import Path

import click

from expgrad_jax.learner.command import _console, _report
from expgrad_jax.learner.command._feed import Feed, Part
from expgrad_jax.learner.command._job import Job
from expgrad_jax.learner.command._mixing import OrderError
from expgrad_jax.learner.command._resuming import Place, holds_other_rows, resume
from expgrad_jax.learner.model import _storage
from expgrad_jax.learner.model._learner import Learner
from expgrad_jax.learner.model._model import Model
from expgrad_jax.learner.reader._errors import BadLineError, DamageError, InputError
from expgrad_jax.learner.reader._output import Content, Output
from expgrad_jax.learner.reader._source import check_exists

SAVE_SECONDS = 10
MODEL = Content("a model", _storage.is_model)
PLOT = Content("a plot that expgrad drew", _report.is_plot)
MIXING = "The rows are in some order, so they are shuffled through a temporary file."
SORTED_PIPE = (
    "A pipe can be shuffled only a part at a time. Save it to a file and learn that, "
    "or pass --no-shuffle if the last rows should count most."
)


def learn_and_report(job: Job, start: Model | None, is_out_given: bool) -> None:
    """Checks and locks the files to write before it learns."""
    for path in job.files:
        check_exists(path)
    plot = Output(job.picture(), PLOT, "Move it, or choose another --out.")
    with (
        Output(job.out, MODEL, "Choose another --out.") as output,
        Output(job.unfinished(), MODEL, "Choose another --out.") as checkpoint,
        plot if job.plot else contextlib.nullcontext(),
    ):
        began, run = time.perf_counter(), Run(job, start, checkpoint)
        model = run.finish()
        seconds = time.perf_counter() - began
        spares_old = not is_out_given and holds_other_rows(job, run.place)
        # Nothing is renamed until all is written, and then the model first.
        with plot.replacing() if job.plot else contextlib.nullcontext() as picture:
            if picture:
                _report.plot(model.scores, job.files[0].name, picture)
            with output.replacing(spares_old) as partial:
                _storage.write(model, partial)
            checkpoint.remove()
    if moved := output.spared:
        run.messages.say(f"{job.out} was a model of other data, which is now {moved}.")
    _report.summarise(model, run.learnt, run.place.skipped, seconds)


class Run:
    """One run of ``expgrad learn``, from the model ``start`` if there is one.

    Attributes:
        learnt: The examples that this run has learnt.
        is_update: Whether ``--from`` is ``--out``, which may know some of the rows.
        earlier: If the files have grown since a run finished, that run's scores.
    """

    def __init__(self, job: Job, start: Model | None, checkpoint: Output) -> None:
        passes = job.passes if isinstance(job.passes, int) else 1
        if passes > 1 and not job.can_reread():
            raise InputError(
                "--passes needs files, since a pipe can be read only once."
            )
        self.job, self.checkpoint = job, checkpoint
        self.messages, self.learnt = _console.Messages(), 0
        self.is_update = job.start and job.out.exists() and job.out.samefile(job.start)
        options = job.options() | {"from": start and [start.seen, start.scores.loss]}
        if start:
            start.scores, start.sample = type(start.scores)(start.scores.logistic), None
        self.beginning = start, Place(options, passes=passes, shuffle=job.shuffle)
        start, self.place = self._resumed([job.unfinished(), job.out])
        is_grown = self.place.status == "finished" and not self.is_update
        is_checked = is_grown and self.place.shuffle
        self.earlier = start.scores.copy() if start and is_checked else None
        self.feed = Feed(job, start, self.place, self.messages)
        self.due = time.monotonic() + SAVE_SECONDS

    def finish(self) -> Model:
        """Learns the rest of the files, and returns the model."""
        try:
            return self._finish()
        except OrderError:
            self.messages.say(MIXING)
        start, place = self._resumed([self.job.out] if self.is_update else [])
        place.is_mixed, place.replaces = True, self.place.replaces
        self.place, self.learnt, self.earlier = place, 0, None
        self.feed = Feed(self.job, start, place, self.messages)
        return self._finish()

    def _resumed(self, paths: list[Path]) -> tuple[Model | None, Place]:
        start, fresh = self.beginning
        saved = resume(self.job, fresh.options, paths, self.messages.say)
        return saved or (start, dataclasses.replace(fresh))

    def _finish(self) -> Model:
        job, count = self.job, len(self.job.files)
        self.place.status = "running"
        try:
            with (
                self.messages.progress_bar(job.files, self.place.passes) as self.bar,
                _console.deferred_signals() as stop,
            ):
                self._learn_pass(stop)
                while not stop.is_set() and self._has_passes_left():
                    self.place.turn += count - self.place.turn % count
                    self.place.rows = 0
                    self._learn_pass(stop)
        except (BadLineError, DamageError) as error:
            self.place.status = "failed"
            remedy = (
                "replace the file by a whole copy"
                if isinstance(error, DamageError)
                else "mend the line or add --skip-bad-lines"
            )
            raise InputError(
                f"{error} {self._keep()}To go on, {remedy}, and run the command again."
            ) from error
        if stop.is_set():
            how = "Run the command again" if job.can_reread() else "Pass it to --from"
            if kept := self._keep():
                self.messages.say(f"{kept}{how} to go on.")
            raise click.Abort
        self.messages.sum_up()
        model, notices = self._checked().finish()
        if self.earlier and model.scores.has_shifted(self.earlier):
            raise OrderError  # The model would favour the rows that were added.
        forgetful = [notice for notice in notices if notice.kind == "forgetful"]
        if self.feed.may_mix and (forgetful or self.feed.is_ordered):
            if job.can_reread():
                raise OrderError
            self.place.status = "failed"
            raise InputError(f"{forgetful[0].worded({})} {self._keep()}{SORTED_PIPE}")
        for notice in notices:
            self.messages.say(f"Warning: {notice.worded(_report.REMEDIES)}")
        self.place.status = "finished"
        model.run = dataclasses.asdict(self.place)
        return model

    def _has_passes_left(self) -> bool:
        return self.place.turn // len(self.job.files) + 1 < self.place.passes

    def _learn_pass(self, stop: threading.Event) -> None:
        job, place = self.job, self.place
        if place.done and not place.is_mixed:  # The rows that were held are read again.
            place = dataclasses.replace(place, turn=0, rows=0, skipped=0, done=0)
        is_auto = job.passes == "auto" and job.can_reread() and not job.start
        is_whole = not (place.turn or place.rows or place.is_mixed)
        may_repeat = is_whole and (is_auto or place.passes > 1)
        with self.feed.groups(place, may_repeat, stop) as groups:
            for parts, is_all in groups:
                self._learn_group(parts, may_repeat and is_all, stop)
        if (place := self.place).is_mixed and not stop.is_set():
            # A finished pass stands at the end of its last file, as any other does.
            place.turn += len(job.files) - 1 - place.turn % len(job.files)
            place.rows, place.done = place.files[-1][0], 0
            place.is_mixed = self._has_passes_left()

    def _learn_group(
        self, parts: list[Part], is_all: bool, stop: threading.Event
    ) -> None:
        """Only rows that are held for several passes can be left half learnt."""
        assert self.feed.learner
        learner, prepared = self.feed.learner, [part.prepared for part in parts]
        model, count, seen = learner.model, len(self.job.files), learner.model.seen
        skipped = 0 if self.place.is_mixed else self.place.done
        self.place = place = parts[-1].place
        if is_all and not skipped:
            place.passes = learner.plan(self.job.passes, prepared)
        is_held = is_all and place.passes > 1
        only = None if is_held else place.turn // count
        for done in learner.learn(prepared, place.passes, only, skipped):
            status = f"{model.seen:,} examples, loss {model.scores.curve[-1][1]:.4g}"
            self.bar.set_postfix_str(status, refresh=False)
            self.bar.update(self.feed.position - self.bar.n)
            if is_held:
                place.done = done
                if stop.is_set():
                    break
                self._keep_if_due()
        else:
            if is_held:
                place.turn, place.done = place.turn + (place.passes - 1) * count, 0
            self._keep_if_due()
        self.learnt += model.seen - seen

    def _keep_if_due(self) -> None:
        if (now := time.monotonic()) > self.due:
            self._keep()
            self.due = now + max(SAVE_SECONDS, 20 * (time.monotonic() - now))

    def _keep(self) -> str:
        """Saves a checkpoint if anything was learnt, and says so."""
        if not self.feed.learner or not (model := self.feed.learner.model).scores.count:
            return ""
        model.run = dataclasses.asdict(self.place)
        with self.checkpoint.replacing() as partial:
            _storage.write(model, partial, is_finished=False)
        return (
            f"The {model.scores.count:,} examples so far are learnt, and kept in "
            f"{self.checkpoint.path}. "
        )

    def _checked(self) -> Learner:
        learner, names = self.feed.learner, ", ".join(map(str, self.job.files))
        if learner is None or not (model := learner.model).scores.count:
            raise InputError(f"{names} has no row with a label to learn from.")
        name, classes, problem = model.target.name, model.target.classes, None
        if classes and len(classes) < 2:
            problem = f"The label {name!r} must vary, but is always {classes[0]}."
        if classes and self.job.positive and not sum(model.scores.moments[1:]):
            problem = f"--positive {classes[1]!r} is none of the labels in {names}."
        if problem and not self.job.start:
            self.checkpoint.remove()
            raise InputError(problem)
        return learner
