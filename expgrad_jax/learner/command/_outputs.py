"""The files that ``expgrad learn`` writes. They are claimed before it learns."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from expgrad_jax.learner.command import _report
from expgrad_jax.learner.command._job import Job
from expgrad_jax.learner.model import _storage
from expgrad_jax.learner.model._model import Model
from expgrad_jax.learner.reader._output import Content, Output

MODEL = Content("a model", _storage.is_model)
PLOT = Content("a plot that expgrad drew", _report.is_plot)
REMEDY = "Choose another --out."


class Outputs(NamedTuple):
    """The model, the checkpoint beside it, and the plot if one is wanted."""

    job: Job
    model: Output
    unfinished: Output
    plot: Output | None

    def keep(self, model: Model, checkpoint: Path) -> None:
        """Saves an unfinished run."""
        with self._at(checkpoint).replacing() as partial:
            _storage.write(model, partial, is_finished=False)

    def discard(self, checkpoint: Path) -> None:
        """Deletes an unfinished run."""
        self._at(checkpoint).remove()

    def finish(self, model: Model) -> None:
        """Replaces the model last, so that any failure leaves the old one."""
        with self.model.replacing() as partial:
            _storage.write(model, partial)
            if self.plot:
                with self.plot.replacing() as picture:
                    _report.plot(model.scores, self.job.files[0].name, picture)
        self.unfinished.remove()

    def _at(self, path: Path) -> Output:
        return self.model if path == self.model.path else self.unfinished


@contextlib.contextmanager
def claimed(job: Job) -> Iterator[Outputs]:
    """Checks and locks a job's files."""
    with (
        Output(job.out, MODEL, REMEDY) as model,
        Output(job.unfinished(), MODEL, REMEDY) as unfinished,
        Output(job.picture(), PLOT, "Move it, or choose another --out.")
        if job.plot
        else contextlib.nullcontext() as plot,
    ):
        yield Outputs(job, model, unfinished, plot)
