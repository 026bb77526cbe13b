"""The two passes over a file: one that learns and can resume, and one that scores."""

import contextlib
import csv
import math
import signal
import threading
import time
import zlib
from collections.abc import Iterator
from pathlib import Path

import click
from scipy.special import expit
from tqdm import tqdm

from experiments.common.files import InputError, replacing
from experiments.streaming import linear
from experiments.streaming.examples import Example, Parser, hashed
from experiments.streaming.lines import BadLineError, Lines
from experiments.streaming.model import Model, Place
from experiments.streaming.records import Delimited, Format, Record
from experiments.streaming.schema import Schema, marks_of, sample_of
from experiments.streaming.scores import Scores

CHUNK_FEATURES = 2**18  # Parsed before any is learnt.
SAVE_SECONDS = 10
NAMED_LINES = 10
SORTED_WARNING = (
    "Warning: the rows seem to be sorted by label. The running loss then flatters a "
    "model that favours the last labels. Shuffle the rows, as with `shuf`."
)


class Reader:
    """Yields a file's examples in chunks, and keeps ``place`` at the end of each."""

    def __init__(
        self, lines: Lines, form: Format, schema: Schema, place: Place, skip_bad: bool
    ) -> None:
        self.lines, self.form, self.parse = lines, form, Parser(schema, form)
        self.place, self.skip_bad, self.bad_lines = place, skip_bad, 0

    def chunks(self, batch_size: int, needs_label: bool) -> Iterator[list[Example]]:
        """At a bad line, it yields the rows before that one, and then raises."""
        rows: list[Example] = []
        size, place, start = 0, self.place, self.place.line
        try:
            for record in self.form.records(self.lines):
                if record.line <= start:
                    continue
                row = self._example(record)
                place.line, place.checksum = (
                    record.line,
                    _summed(place.checksum, record),
                )
                if row is None or (needs_label and math.isnan(row.label)):
                    place.skipped += 1
                    continue
                rows.append(row)
                size += len(row.names) + 4
                if size >= CHUNK_FEATURES and not len(rows) % batch_size:
                    yield rows
                    rows, size = [], 0
        except BadLineError:
            yield from [rows] if rows else []
            raise
        yield from [rows] if rows else []

    def _example(self, record: Record) -> Example | None:
        try:
            return self.parse(record)
        except ValueError as cause:
            error = BadLineError(self.lines.path, record.line, str(cause))
        if not self.skip_bad:
            raise error
        self.bad_lines += 1
        if self.bad_lines <= NAMED_LINES:
            click.echo(f"Skipped: {error.message}", err=True)
        return None


def has_learnt_the_start(model: Model, lines: Lines, form: Format) -> bool:
    """Whether the file begins with the very records that the model has read."""
    checksum = 0
    with lines, contextlib.suppress(BadLineError):
        for record in form.records(lines):
            if record.line > model.place.line:
                break
            checksum = _summed(checksum, record)
    return checksum == model.place.checksum


def learn(model: Model, lines: Lines, form: Format, path: Path, skip_bad: bool) -> None:
    """Learns the rest of the file, and saves the model however the pass ends."""
    reader = Reader(lines, form, model.schema, model.place, skip_bad)
    model.place.is_finished, due = False, time.monotonic() + SAVE_SECONDS
    has_warned, trouble = False, ""
    with lines, _progress(lines) as bar, _deferred_signals() as stop:
        try:
            for rows in reader.chunks(model.settings["batch_size"], needs_label=True):
                model.learn(rows)
                _advance(bar, lines, model.scores)
                if not has_warned and (has_warned := model.scores.looks_sorted()):
                    click.echo(SORTED_WARNING, err=True)
                if stop.is_set():
                    break
                if (now := time.monotonic()) > due:
                    model.save(path)
                    due = now + max(SAVE_SECONDS, 20 * (time.monotonic() - now))
            else:
                model.place.is_finished = True
        except BadLineError as error:
            trouble = error.message
        model.save(path)
    kept = f"The {model.scores.count:,} examples so far are learnt, and kept in {path}."
    if trouble:
        raise InputError(
            f"{trouble} {kept} To go on, mend the line or add --skip-bad-lines, and "
            "run the command again."
        )
    if not model.place.is_finished:
        click.echo(f"{kept} Run the command again to go on.", err=True)
        raise click.Abort


def score(
    model: Model, lines: Lines, form: Format, path: Path, skip_bad: bool
) -> Scores:
    """Writes a prediction for each row, and learns nothing."""
    schema, params = model.schema, model.params()
    if isinstance(form, Delimited):
        marks = marks_of(lines.path, form, sample_of(lines, form), set(schema.marks))
        schema = schema._replace(marks=schema.marks | marks)
    reader = Reader(lines, form, schema, Place(), skip_bad)
    scores = Scores(model.scores.logistic)
    title = f"probability of {schema.classes[1]}" if schema.classes else schema.label
    with (
        lines,
        _progress(lines) as bar,
        replacing(path) as partial,
        partial.open("w", encoding="utf-8", newline="") as file,
    ):
        writer = csv.writer(file)
        writer.writerow(["line", title])
        for rows in reader.chunks(1, needs_label=False):
            examples, _ = hashed(rows, model.settings["bits"])
            z = linear.score(params, examples)
            scores.add(z, examples.labels)
            shown = (f"{x:.7g}" for x in (expit(z) if scores.logistic else z))
            writer.writerows(zip((row.line for row in rows), shown, strict=True))
            _advance(bar, lines, scores)
    return scores


def _summed(checksum: int, record: Record) -> int:
    return zlib.crc32("\t".join([*record.cells, ""]).encode(), checksum)


def _progress(lines: Lines) -> tqdm:
    return tqdm(total=lines.size, unit="B", unit_scale=True, leave=False, delay=1)


def _advance(bar: tqdm, lines: Lines, scores: Scores) -> None:
    if scores.count:
        status = f"{scores.count:,} examples, loss {scores.loss / scores.count:.4g}"
        bar.set_postfix_str(status, refresh=False)
    bar.update(lines.position() - bar.n)


@contextlib.contextmanager
def _deferred_signals() -> Iterator[threading.Event]:
    """Notes a request to stop. In mid-chunk, the state would not match the place."""
    stop, before = threading.Event(), {}
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM):
            before[number] = signal.signal(number, lambda *_: stop.set())
    try:
        yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
