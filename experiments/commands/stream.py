"""The ``stream`` subcommand."""

import json
import re
import time
from pathlib import Path
from typing import Any

import click
import numpy as np
from sklearn.datasets import load_breast_cancer

from experiments.common import options, plots
from experiments.common.files import InputError, replacing, save_report
from experiments.common.tables import print_table
from experiments.streaming import passes
from experiments.streaming.lines import Lines
from experiments.streaming.model import Model
from experiments.streaming.records import Format, format_of
from experiments.streaming.schema import Schema, survey
from experiments.streaming.scores import Scores

STRONGEST = 15
PLURALS = {"number": "Numbers", "category": "Categories", "text": "Text"}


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

    With no FILE it runs on scikit-learn's breast-cancer data.
    """
    if saved and not file:
        raise InputError("--model needs a FILE to score.")
    lines = Lines(file or _write_example(out / "breast-cancer.csv"))
    name = re.sub(r"\.(gz|bz2|xz)$", "", lines.path.name)
    stem = out / f"stream-{Path(name).stem}"
    if saved:
        _score(Model.load(saved), lines, settings, skip_bad_lines, stem)
    else:
        _learn(lines, json.loads(json.dumps(settings)), skip_bad_lines, stem)


def _learn(lines: Lines, settings: dict[str, Any], skip_bad: bool, stem: Path) -> None:
    form = format_of(lines, settings["label"], settings["header"])
    path, report, picture = (Path(f"{stem}.{end}") for end in ("npz", "json", "png"))
    model = _resumed(path, lines, form, settings)
    if model is None:
        schema, notes = survey(lines, form, settings)
        model = Model(settings, schema)
        click.echo("\n".join(_account(schema) + notes))
    before, start = model.scores.count, time.perf_counter()
    passes.learn(model, lines, form, path, skip_bad)
    seconds, scores = time.perf_counter() - start, model.scores
    rate = (scores.count - before) / seconds
    click.echo(
        f"Learnt {scores.count - before:,} examples in {seconds:.1f} s, or {rate:,.0f} "
        "a second, with parsing and compiling."
    )
    if model.place.skipped:
        click.echo(
            f"Left out {model.place.skipped:,} rows that were bad or unlabelled."
        )
    if not scores.count:
        raise InputError(f"{lines.path} has no row to learn from.")
    weights = model.params()["table"]
    strongest, nonzeros = model.strongest(weights, STRONGEST), np.count_nonzero(weights)
    results = _results(scores) | {"nonzeros": int(nonzeros), "strongest": strongest}
    click.echo(
        f"{nonzeros:,} weights are not zero. An effect is a weight times its feature's "
        "standard deviation."
    )
    print_table(
        ["feature", "weight", "effect"],
        (
            [s["feature"], f"{s['weight']:+.3g}", f"{s['effect']:+.3g}"]
            for s in strongest
        ),
    )
    results |= {"examples_per_second": rate, "curve": scores.curve}
    save_report(report, {"file": lines.path.name} | settings, results)
    _plot(scores, lines.path.name, picture)
    click.echo(f"Wrote the model {path}, {report} and {picture}.")


def _resumed(
    path: Path, lines: Lines, form: Format, settings: dict[str, Any]
) -> Model | None:
    """Returns the saved model, if this run goes on from it."""
    if not path.exists():
        return None
    model = Model.load(path)
    changed = [name for name in settings if settings[name] != model.settings.get(name)]
    if not model.scores.count:
        return None
    if not changed and passes.has_learnt_the_start(model, lines, form):
        click.echo(f"Going on after line {model.place.line:,}, from {path}.")
        return model
    option = changed and f"another --{changed[0].replace('_', '-')}"
    if not model.place.is_finished:
        raise InputError(
            f"{path} holds an unfinished run with {option or 'other rows'}; choose "
            "another --out, or delete the file."
        )
    click.echo(f"Starting anew, since {path} is of {option or 'other rows'}.")
    return None


def _score(
    model: Model, lines: Lines, settings: dict[str, Any], skip_bad: bool, stem: Path
) -> None:
    has_header = settings["header"] and model.settings["header"]
    label, landmark = settings["label"] or model.schema.label, min(model.schema.kinds)
    form = format_of(lines, label, has_header, landmark)
    predictions, report = Path(f"{stem}-scores.csv"), Path(f"{stem}-scores.json")
    scores = passes.score(model, lines, form, predictions, skip_bad)
    if scores.count:
        save_report(report, {"file": lines.path.name}, _results(scores))
    click.echo(f"Wrote {predictions}{f' and {report}' if scores.count else ''}.")


def _account(schema: Schema) -> list[str]:
    """Says what was taken for what."""
    if schema.classes is None:
        account = [f"Predicting {schema.label} as a number."]
    else:
        negative, positive = schema.classes
        other = f"{negative!r}" if negative else "anything else"
        account = [f"Predicting whether {schema.label} is {positive!r}, or {other}."]
    for kind, title in PLURALS.items():
        if names := [name for name, own in schema.kinds.items() if own == kind]:
            more = f", and {len(names) - 12} more" if len(names) > 12 else ""
            account.append(f"{title}: {', '.join(names[:12])}{more}.")
    return account


def _results(scores: Scores) -> dict[str, Any]:
    _, loss, constant = scores.curve[-1]
    click.echo(
        f"Mean {_loss_name(scores)} over {scores.count:,} examples: {loss:.4g}. The "
        f"best constant prediction has {constant:.4g}."
    )
    return {"examples": scores.count, "loss": loss, "constant": constant}


def _loss_name(scores: Scores) -> str:
    return "log loss" if scores.logistic else "squared error"


def _plot(scores: Scores, title: str, path: Path) -> None:
    curve = np.array(scores.curve)
    counts, loss, constant = curve[curve[:, 0] >= min(30, scores.count / 10)].T
    figure, (axis,) = plots.panels(1)
    axis.semilogx(counts, loss, **plots.style("ada_exp"))
    axis.semilogx(counts, constant, **plots.style("best constant"))
    axis.set(xlabel="examples", ylabel=f"mean {_loss_name(scores)} so far")
    axis.set_title(title, parse_math=False)
    plots.legend_below(figure)
    plots.save_figure(figure, path)


def _write_example(path: Path) -> Path:
    data = load_breast_cancer(as_frame=True)
    table = data.data.assign(label=data.target_names[data.target])
    with replacing(path) as partial:
        table.sample(frac=1, random_state=0).to_csv(partial, index=False)
    click.echo(f"No FILE, so using scikit-learn's breast-cancer data, as {path}.")
    return path
