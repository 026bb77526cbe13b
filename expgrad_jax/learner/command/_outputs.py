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

    def keep(self, model: Model) -> None:
        """Saves an unfinished run."""
        with self.unfinished.replacing() as partial:
            _storage.write(model, partial, is_finished=False)

    def finish(self, model: Model, spares_old: bool) -> Path | None:
        """Replaces the model last, so that any failure leaves the old one.

        With ``spares_old``, it returns the path to which that model has moved.
        """
        with self.model.replacing() as partial:
            _storage.write(model, partial)
            if self.plot:
                with self.plot.replacing() as picture:
                    _report.plot(model.scores, self.job.files[0].name, picture)
            moved = self.model.set_aside() if spares_old else None
        self.unfinished.remove()
        return moved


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
