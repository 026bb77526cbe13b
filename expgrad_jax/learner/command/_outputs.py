"""The files that ``expgrad learn`` writes. They are claimed before it learns."""

import contextlib
from collections.abc import Iterator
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

    def finish(self, model: Model, spares_old: bool) -> None:
        """Renames nothing until all is written, and then the model first."""
        with contextlib.ExitStack() as stack:
            if self.plot:
                picture = stack.enter_context(self.plot.replacing())
                _report.plot(model.scores, self.job.files[0].name, picture)
            with self.model.replacing(spares_old) as partial:
                _storage.write(model, partial)
            self.unfinished.remove()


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
