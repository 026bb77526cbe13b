"""The subcommands, and how the command ends."""

import contextlib
import dataclasses
import io
import sys
import tempfile
from pathlib import Path
from typing import Any

import click
import jax
import pyarrow as pa
from click.core import ParameterSource

from expgrad_jax.learner.command import _console
from expgrad_jax.learner.command._job import Job
from expgrad_jax.learner.command._learn import learn_and_report
from expgrad_jax.learner.command._options import LEARNING, PREDICTING, READING
from expgrad_jax.learner.command._predict import Scorer
from expgrad_jax.learner.model import _storage
from expgrad_jax.learner.model._model import Model
from expgrad_jax.learner.model._settings import Settings
from expgrad_jax.learner.reader._errors import InputError
from expgrad_jax.learner.reader._output import Content, Output, write_all
from expgrad_jax.learner.reader._source import check_exists

PATH = click.Path(path_type=Path, allow_dash=True)
NO_MEMORY = (
    "there is not enough memory. A lower --bits needs less, and so does svmlight in "
    "place of a very wide table."
)
EXAMPLE = {"l1": 0.08, "passes": 10}
DEMO_TITLE = "expgrad demo"


@click.group(
    context_settings={"show_default": True, "help_option_names": ["-h", "--help"]}
)
def expgrad() -> None:
    """See the optimisers at work, learn a linear model from files, or predict."""


@expgrad.command()
@click.option(
    "--out",
    type=click.Path(path_type=Path),
    default="expgrad-demo.png",
    help="The PNG file to draw the optimisers' progress in.",
)
def demo(out: Path) -> None:
    """Learn a sparse model of handwritten digits with four Optax chains."""
    from expgrad_jax import demo as program  # The other subcommands start sooner.

    def is_ours(path: Path) -> bool:
        with path.open("rb") as file:
            return b"tEXtTitle\0" + DEMO_TITLE.encode() in file.read(300)

    with Output(out, Content("a plot of `expgrad demo`", is_ours)) as output:
        figure = program.run()
        with output.replacing() as partial:
            figure.savefig(partial, format="png", metadata={"Title": DEMO_TITLE})
    click.echo(f"Wrote the plot {out}. The program is {program.__file__}.")


@expgrad.command(params=LEARNING + READING)
@click.argument("files", nargs=-1, type=PATH)
@click.pass_context
def learn(context: click.Context, **options: Any) -> None:
    """Learn from CSV, TSV, Parquet or svmlight FILES, in constant memory.

    The files may be compressed, and - is standard input. The running loss is that of
    the first pass, in which each row is scored before it is learnt. After an
    interruption, the same command goes on where it stopped.

    With no FILES, it picks a few columns of scikit-learn's breast-cancer data.
    """
    given = {
        name: value
        for name, value in options.items()
        if context.get_parameter_source(name) != ParameterSource.DEFAULT
    }
    start = options["start"] and _storage.load(options["start"])
    if start and not options["files"]:
        raise InputError("--from needs a file to learn from.")
    with tempfile.TemporaryDirectory() as folder:
        if not options["files"]:
            example = _write_example(Path(folder, "breast-cancer.csv"))
            options |= EXAMPLE | given | {"files": [example]}
            click.echo(
                "No file was given, so this learns scikit-learn's breast-cancer data, "
                f"with --l1 {options['l1']:g} --passes {options['passes']}.",
                err=True,
            )
        names = [field.name for field in dataclasses.fields(Settings)]
        settings = Settings(**{n: options.pop(n) for n in names if n in options})
        if options["header"] is None:
            options["header"] = start.schema.has_header if start else True
        job = Job(settings=start.settings if start else settings, **options)
        if start:
            _check_unchanged(start, settings, given)
            start.schema = start.schema.overridden(job.decimal, job.day_first)
        learn_and_report(job, start, is_out_given="out" in given)
    plot = f" and the plot {job.picture()}" if job.plot else ""
    click.echo(f"Wrote the model {job.out}{plot}.", err=True)


@expgrad.command(params=PREDICTING + READING)
@click.argument("model", type=PATH)
@click.argument("files", nargs=-1, type=PATH, required=True)
def predict(model: Path, files: list[Path], **options: Any) -> None:
    """Write CSV to standard output, with a prediction for each row of FILES.

    If the rows have labels, the loss is reported on standard error.
    """
    for path in files:
        check_exists(path)
    saved = _storage.load(model)
    if options["probabilities"] and not saved.target.classes:
        raise InputError(f"--probabilities needs classes, but {model} has numbers.")
    notation = options.pop("decimal"), options.pop("day_first")
    saved.schema = saved.schema.overridden(*notation)
    Scorer(saved, **options).predict(files, _write)


def _write_example(path: Path) -> Path:
    """Writes scikit-learn's breast-cancer data as CSV, in a fixed random order."""
    from sklearn.datasets import load_breast_cancer  # Only the example needs it.

    data = load_breast_cancer(as_frame=True)
    table = data.data.assign(label=data.target_names[data.target])
    table.sample(frac=1, random_state=0).to_csv(path, index=False)
    return path


def run(arguments: list[str]) -> int:
    """Runs the command, and reports a fault in its input on one line."""
    # Windows redirects output in a code page that lacks many names of columns.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    with contextlib.redirect_stderr(_console.Dispensable(sys.stderr or io.StringIO())):
        return _run(arguments)


def _run(arguments: list[str]) -> int:
    try:
        with expgrad.make_context("expgrad", list(arguments)) as context:
            expgrad.invoke(context)
        return 0
    except click.exceptions.Exit as end:
        return end.exit_code
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message())
        return 0
    except BrokenPipeError:  # The reader, such as `head`, has all that it wants.
        _console.silence(sys.stdout)
        return 0
    except click.ClickException as error:
        cause, status = error.format_message(), error.exit_code
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        if not isinstance(error, MemoryError) and "RESOURCE_EXH" not in str(error):
            raise
        cause, status = NO_MEMORY, 1
    except (InputError, OSError, pa.ArrowException) as error:
        cause, status = str(error), 1
    except (click.Abort, KeyboardInterrupt):
        cause, status = "interrupted.", 130
    click.echo(f"Error: {' '.join(cause.split())}", err=True)
    return status


def _write(rows: bytes) -> None:
    try:
        write_all(sys.stdout.buffer, rows)
    except BrokenPipeError:
        raise
    except OSError as error:
        _console.silence(sys.stdout)
        raise OSError(f"The predictions are incomplete: {error.strerror}.") from error


def _check_unchanged(start: Model, settings: Settings, given: dict[str, Any]) -> None:
    """Refuses an option that contradicts the model of ``--from``."""
    target, own = start.target, dataclasses.asdict(start.settings)
    changed = [n for n in given if n in own and getattr(settings, n) != own[n]]
    if "loss" in given and (given["loss"] == "logistic") != start.scores.logistic:
        changed.append("loss")
    if "positive" in given and not target.is_positive(given["positive"]):
        changed.append("positive")
    if changed:
        raise InputError(
            f"--{changed[0].replace('_', '-')} differs from that of the model in "
            "--from, which keeps its own. Leave the option out, or learn a new model."
        )
