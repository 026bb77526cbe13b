"""Learns from files, and keeps checkpoints on the way."""

import dataclasses
import threading
import time

import click

from expgrad_jax.learner.command import _console, _report
from expgrad_jax.learner.command._checksum import Checksum
from expgrad_jax.learner.command._feed import Feed, Part
from expgrad_jax.learner.command._mixing import OrderError
from expgrad_jax.learner.command._outputs import Outputs
from expgrad_jax.learner.command._resuming import Place, resume
from expgrad_jax.learner.model._learner import Learner
from expgrad_jax.learner.model._model import Model
from expgrad_jax.learner.reader._errors import BadLineError, DamageError, InputError

SAVE_SECONDS = 10
MIXING = "The rows are in some order, so they are shuffled through a temporary file."
SORTED_PIPE = (
    "A pipe can be shuffled only a part at a time. Save it to a file and learn that, "
    "or pass --no-shuffle if the last rows should count most."
)


class Run:
    """One run of ``expgrad learn``.

    Args:
        outputs: What to learn, with the files to write.
        start: The model to go on from, if any.

    Attributes:
        learnt: The examples that this run has learnt.
    """

    def __init__(self, outputs: Outputs, start: Model | None) -> None:
        job, self.outputs = outputs.job, outputs
        passes = job.passes if isinstance(job.passes, int) else 1
        if passes > 1 and not job.can_reread():
            raise InputError(
                "--passes needs files, since a pipe can be read only once."
            )
        self.job, self.messages, self.learnt = job, _console.Messages(), 0
        options = job.options() | {"from": start and [start.seen, start.scores.loss]}
        if start:
            start.scores, start.sample = type(start.scores)(start.scores.logistic), None
        fresh = Place(options, passes=passes, shuffle=job.shuffle)
        self.beginning = start, dataclasses.replace(fresh, files=[], is_mixed=True)
        start, self.place = resume(job, options, self.messages.say) or (start, fresh)
        is_grown = self.place.status == "finished" and self.place.shuffle
        self.earlier = start.scores.copy() if start and is_grown else None
        self.feed = Feed(job, start, self.place, self.messages)
        self.due = time.monotonic() + SAVE_SECONDS

    @property
    def model(self) -> Model | None:
        """What has been learnt so far."""
        return self.feed.learner.model if self.feed.learner else None

    def finish(self) -> Model:
        """Learns the rest of the files, and returns the model."""
        try:
            return self._finish()
        except OrderError:
            (start, place), replaces = self.beginning, self.place.replaces
        self.messages.say(MIXING)
        self.place, self.learnt = dataclasses.replace(place, replaces=replaces), 0
        self.feed = Feed(self.job, start, self.place, self.messages)
        return self._finish()

    def _finish(self) -> Model:
        job, place, count = self.job, self.place, len(self.job.files)
        place.status = "running"
        try:
            with (
                self.messages.progress_bar(job.files, place.passes) as self.bar,
                _console.deferred_signals() as stop,
            ):
                self._learn_pass(stop)
                while place.turn // count + 1 < place.passes and not stop.is_set():
                    place.turn, place.rows = (place.turn // count + 1) * count, 0
                    self._learn_pass(stop)
        except (BadLineError, DamageError) as error:
            place.status = "failed"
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
        earlier, self.earlier = self.earlier, None
        if earlier and model.scores.has_shifted(earlier):
            raise OrderError  # The model would favour the rows that were added.
        forgetful = [notice for notice in notices if notice.kind == "forgetful"]
        if self.feed.may_mix and (forgetful or self.feed.is_ordered):
            if job.can_reread():
                raise OrderError
            place.status = "failed"
            raise InputError(f"{forgetful[0].worded({})} {self._keep()}{SORTED_PIPE}")
        for notice in notices:
            self.messages.say(f"Warning: {notice.worded(_report.REMEDIES)}")
        place.status = "finished"
        model.run = dataclasses.asdict(place)
        return model

    def _learn_pass(self, stop: threading.Event) -> None:
        job, place = self.job, self.place
        turn, rows = (0, 0) if place.done else (place.turn, place.rows)
        if place.is_mixed:
            turn, rows = place.turn, place.done
        is_auto = job.passes == "auto" and job.can_reread() and not job.start
        may_repeat = not (turn or rows or place.is_mixed) and (
            is_auto or place.passes > 1
        )
        with self.feed.groups(turn, rows, may_repeat, stop) as groups:
            for parts, is_all in groups:
                assert self.feed.learner
                self._learn_group(self.feed.learner, parts, may_repeat and is_all, stop)
        if place.is_mixed and not stop.is_set():
            # A finished pass stands at the end of its last file, as any other does.
            place.turn += len(job.files) - 1 - place.turn % len(job.files)
            place.rows, place.done = place.files[-1][0], 0
            place.is_mixed = place.turn // len(job.files) + 1 < place.passes

    def _learn_group(
        self, learner: Learner, parts: list[Part], is_all: bool, stop: threading.Event
    ) -> None:
        """Only rows that are held for several passes can be left half learnt."""
        place, count, seen = self.place, len(self.job.files), learner.model.seen
        prepared = [part.prepared for part in parts]
        skipped = 0 if place.is_mixed else place.done
        if not skipped:
            self._note_read(parts)
            if is_all:
                place.passes = learner.plan(self.job.passes, prepared)
        is_held = is_all and place.passes > 1
        only = None if is_held else place.turn // count
        for done in learner.learn(prepared, place.passes, only, skipped):
            self._show(learner.model, parts[-1].position)
            if is_held:
                place.done = done
                if stop.is_set():
                    break
                self._keep_if_due()
        else:
            if not place.is_mixed:
                place.done = 0
            place.turn += is_held * (place.passes - 1) * count
            self._keep_if_due()
        self.learnt += learner.model.seen - seen

    def _note_read(self, parts: list[Part]) -> None:
        place = self.place
        if place.is_mixed:
            place.files, place.line = self.feed.records, self.feed.line
            place.done += sum(part.record[0] for part in parts)
            place.skipped += sum(p.skipped for p in parts if p.turn < len(place.files))
            return
        for part in parts:
            place.turn, place.rows, place.line = part.turn, part.record[0], part.line
            if part.turn < len(self.job.files):
                place.files += [Checksum().record()] * (part.turn - len(place.files))
                place.files[part.turn :] = [part.record]
                place.skipped += part.skipped

    def _show(self, model: Model, position: int) -> None:
        status = f"{model.seen:,} examples, loss {model.scores.curve[-1][1]:.4g}"
        self.bar.set_postfix_str(status, refresh=False)
        self.bar.update(position - self.bar.n)

    def _keep_if_due(self) -> None:
        if (now := time.monotonic()) > self.due:
            self._keep()
            self.due = now + max(SAVE_SECONDS, 20 * (time.monotonic() - now))

    def _keep(self) -> str:
        """Saves a checkpoint if anything was learnt, and says so."""
        if self.model is None or not self.model.scores.count:
            return ""
        self.model.run = dataclasses.asdict(self.place)
        self.outputs.keep(self.model)
        return (
            f"The {self.model.scores.count:,} examples so far are learnt, and kept in "
            f"{self.job.unfinished()}. "
        )

    def _checked(self) -> Learner:
        learner, names = self.feed.learner, ", ".join(map(str, self.job.files))
        if learner is None or not (model := learner.model).scores.count:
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
            self.outputs.unfinished.remove()
            raise InputError(problem)
        return learner
