"""The ``stream`` subcommand: the options of release 0.3, over ``expgrad``."""

import itertools
import re
from pathlib import Path
from typing import Any

import click
import pyarrow as pa

from experiments.common import options
from experiments.common.files import InputError, replacing, save_report
from expgrad_jax.learner.command import _csv
from expgrad_jax.learner.command._job import Job
from expgrad_jax.learner.command._main import learn_and_report, write_example
from expgrad_jax.learner.command._predict import Scorer
from expgrad_jax.learner.model import _storage
from expgrad_jax.learner.model._settings import Settings
from expgrad_jax.learner.model._target import Target, class_counts
from expgrad_jax.learner.reader._kinds import Survey


class StreamJob(Job):
    """Knows two classes and numbers only, and keeps its checkpoint in ``out``."""

    most_classes = 2

    def checkpoint(self, resumed: Path | None = None) -> Path:
        """A model of other rows stays as it is until the run has succeeded."""
        return resumed or (self.unfinished() if self.out.exists() else self.out)

    def target(self, name: str, cells: pa.Array, survey: Survey) -> Target:
        """Takes more than two different numbers for a regression."""
        target = super().target(name, cells, survey)
        if self.positive or self.loss == "squared":
            return target
        counts = class_counts(cells, target.mark)
        common = [key for key, _ in counts.most_common()]
        strays = sum(counts[key] for key in common[2:])
        # A stray label or two are bad lines, which the pass will name.
        if not strays or (strays <= 2 and counts[common[1]] > 10 * strays):
            target = Target(name, [], mark=target.mark, is_from_file=True)
            target.read(cells, room=2)
            return target
        if (target.is_guessed or target.classes is None) and set(counts) != {-1, 0, 1}:
            return Target.of_cells(name, cells, survey, "squared", None)
        listed = ", ".join(map(str, itertools.islice(counts, 9)))
        raise InputError(
            f"The label {name!r} has {len(counts)} classes, such as {listed}. Name one "
            "with --positive, to tell it from the rest, or use `expgrad learn`, which "
            "takes any number of classes. For numbers, use --loss squared."
        )


@click.command()
@click.argument("file", type=click.Path(path_type=Path), required=False)
@options.label
@options.drop
@options.categories
@click.option(
    "--header/--no-header",
    default=True,
    help="Without one, the columns are named 1, 2 and so on.",
)
@click.option("--positive", metavar="CLASS", help="Tell this class from all others.")
@click.option(
    "--loss",
    type=click.Choice(["logistic", "squared"]),
    help="By default logistic for two classes, and squared for other numbers.",
)
@click.option(
    "--l1",
    type=click.FloatRange(0, 1e30),
    default=0.0,
    help="The weight of the ℓ1 norm, beside the mean loss.",
)
@click.option(
    "--bits",
    type=click.IntRange(4, 26),
    default=20,
    help="Features are hashed into 2^bits weights.",
)
@click.option(
    "--batch-size",
    type=click.IntRange(1, 2**16),
    default=1,
    help="Examples to a step. More are faster, and learn less from a short file.",
)
@click.option("--skip-bad-lines", is_flag=True, help="Name them, and go on.")
@click.option(
    "--model",
    "saved",
    type=click.Path(path_type=Path),
    help="Score FILE with this saved model, and learn nothing.",
)
@options.out
def stream(
    file: Path | None,
    skip_bad_lines: bool,
    saved: Path | None,
    out: Path,
    **settings: Any,
) -> None:
    """Learn a linear model in one pass over an svmlight, CSV or TSV file.

    FILE may be compressed, and of any length. Each example is scored before it is
    learnt, so the running loss is that of new data. After an interruption, or when
    the file has grown, the same command goes on where it stopped.

    This is `expgrad learn` for two classes or a number, with a report in JSON.
    With no FILE it runs on scikit-learn's breast-cancer data.
    """
    if saved and not file:
        raise InputError("--model needs a FILE to score.")
    if not file:
        file = write_example(out / "breast-cancer.csv")
        click.echo(f"No FILE, so using scikit-learn's breast-cancer data, as {file}.")
    name = re.sub(r"\.(gz|bz2|xz|zst)$", "", file.name)
    stem = out / f"stream-{Path(name).stem}"
    if saved:
        header = None if settings["header"] else False
        _score(Scorer(_storage.load(saved), settings["label"], header), file, stem)
    else:
        _learn(file, settings, skip_bad_lines, stem)


def _learn(file: Path, given: dict[str, Any], skip_bad_lines: bool, stem: Path) -> None:
    path, report = Path(f"{stem}.npz"), Path(f"{stem}.json")
    of_model = ("l1", "bits", "batch_size", "categories", "drop")
    # Here --l1 applies to the weights of the raw columns.
    settings = Settings(**{n: given[n] for n in of_model}, standardise=not given["l1"])
    others = {name: value for name, value in given.items() if name not in of_model}
    others |= {"skip_bad_lines": skip_bad_lines, "passes": 1, "shuffle": False}
    job = StreamJob([file], path, settings, **others)
    _, results = learn_and_report(job, None, click.echo)
    save_report(report, {"file": file.name} | given, results)
    click.echo(f"Wrote the model {path}, {report} and {job.picture()}.")


def _score(scorer: Scorer, file: Path, stem: Path) -> None:
    path, report = Path(f"{stem}-scores.csv"), Path(f"{stem}-scores.json")
    classes = scorer.model.target.sorted_classes()
    is_pair = len(classes) == 2
    title = f"probability of {classes[1]}" if is_pair else scorer.model.target.name
    with (
        scorer.open(file) as source,
        replacing(path) as partial,
        partial.open("wb") as to,
    ):
        to.write(_csv.csv_header(["line", title]))
        for block, values, probabilities in scorer.predict(source):
            shown = probabilities[0] if is_pair else values
            to.write(_csv.csv_rows([pa.array(block.lines), shown]))
        sentences = scorer.sum_up()
    if sentences:
        count, loss, constant = scorer.scores.curve[-1]
        results = {"examples": count, "loss": loss, "constant": constant}
        save_report(report, {"file": file.name}, results)
    wrote = f"Wrote {path}{f' and {report}' if sentences else ''}."
    click.echo("\n".join([*sentences, wrote]))
