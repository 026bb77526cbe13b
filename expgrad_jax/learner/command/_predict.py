"""Scores the rows of a file with a saved model, and measures how well it did."""

import dataclasses
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa

from expgrad_jax.learner.command import _console, _report
from expgrad_jax.learner.command._csv import csv_rows
from expgrad_jax.learner.model import _notices
from expgrad_jax.learner.model._model import Model, log_chances
from expgrad_jax.learner.model._schema import Examples
from expgrad_jax.learner.model._scores import Scores
from expgrad_jax.learner.reader._blocks import Block
from expgrad_jax.learner.reader._errors import BadLineError, InputError
from expgrad_jax.learner.reader._source import Source

SCORES_AT_ONCE = 2**23
BINS, WIDEST = 2**17, 32.0  # The histogram of log odds from which the AUC is computed.


@dataclasses.dataclass
class Scorer:
    """Predicts under the options of ``expgrad predict``, and keeps the loss."""

    model: Model
    keep: Sequence[str]
    label: str
    probabilities: bool
    header: bool | None
    encoding: str | None

    def __post_init__(self) -> None:
        self.label = self.label or self.model.target.name
        self.messages = _console.Messages()
        self.scores = Scores(self.model.scores.logistic)
        self.counts, self.unseen = Counter[str](), Counter[str]()
        self.histogram = np.zeros((2, BINS))

    def predict(self, files: list[Path], write: Callable[[bytes], None]) -> None:
        """Writes a line of CSV for each row, in order, and then reports the loss."""
        classes = self.model.target.sorted_classes()
        titles = ["prediction", "probability"][: 1 + self.scores.logistic]
        if self.probabilities:
            titles[1:] = [f"probability of {value}" for value in classes]
        with self.messages.progress_bar(files) as bar:
            for index, path in enumerate(files):
                with self._open(path) as source:
                    self.model.schema.find(source.names.header)
                    kept, done = source.names.require_all(self.keep, "--keep"), bar.n
                    if not index:
                        write(csv_rows([pa.array([name]) for name in kept + titles]))
                    for block, columns in self._predictions(source):
                        write(csv_rows([*map(block.column, kept), *columns]))
                        bar.update(done + source.position() - bar.n)
        self._sum_up()

    def _open(self, path: Path) -> Source:
        """Opens a file, which need not have the label."""
        schema, wanted = self.model.schema, [self.label, *self.keep]
        has_header = schema.has_header if self.header is None else self.header
        source = Source(
            path, [*schema.columns], has_header, wanted, self.encoding, is_live=True
        )
        if source.format == "delimited" and not has_header:
            width = len(source.names.header)
            unlabelled = [name for name in schema.header if name != self.label]
            for names in (schema.header, unlabelled, list(schema.columns)):
                if len(names) == width:
                    source.rename(names)
                    return source
            if width < len(schema.header):
                source.close()
                raise InputError(
                    f"{source.path} has {width} columns, but the model learnt from "
                    f"{len(schema.header)}. Only the label may be left out."
                )
        return source

    def _predictions(self, source: Source) -> Iterator[tuple[Block, list[pa.Array]]]:
        model, say = self.model, self.messages.say
        label = "label" if source.format == "svmlight" else source.names.get(self.label)
        length = SCORES_AT_ONCE // len(model.target.classes or [0])

        def prepared() -> Iterator[tuple[Block, Examples]]:
            schema = model.schema
            for block in source.blocks(keeps_all=label is None):
                schema = schema.numbered(block)
                for first in range(0, len(block), length):
                    part = block[first : first + length]
                    yield part, schema.examples(part, model.settings.bits)

        ahead = _console.read_ahead(prepared(), size=lambda item: item[1].size)
        with ahead as items:
            for block, examples in items:
                self.messages.pass_on(source.notes, examples.doubts)
                for notice in _notices.far_columns(model, examples):
                    say(f"Warning: {notice.worded({})}")
                faults, is_bad = examples.faults, examples.faults.astype(bool)
                for row in np.flatnonzero(is_bad)[: _console.NAMED]:
                    error = BadLineError(source.path, block.lines[row], faults[row])
                    say(f"Warning: no prediction. {error}", "bad lines")
                self.counts.update(rows=len(block), bad=int(is_bad.sum()))
                self.unseen.update(_notices.unseen_counts(model, examples))
                with np.errstate(invalid="ignore"):
                    scores = model.decide(examples)
                scores[is_bad] = 0
                labels = np.full(len(block), np.nan)
                if label:
                    labels, unknown = model.target.read(block.column(label))
                    self.counts["unknown"] += int(np.count_nonzero(unknown))
                yield block, self._columns(scores, labels, is_bad)
        self.messages.pass_on(source.notes, {})

    def _columns(
        self, scores: np.ndarray, labels: np.ndarray, is_bad: np.ndarray
    ) -> list[pa.Array]:
        """Counts the loss, and returns the predictions and their probabilities."""
        target, rows = self.model.target, np.flatnonzero(~np.isnan(labels) & ~is_bad)
        labels, ones = labels[rows], np.ones(len(rows))
        if target.classes is None:
            self.scores.add((scores[rows] - labels) ** 2, labels, ones)
            return [pa.array(scores, mask=is_bad)]
        logs, labels = log_chances(scores), target.columns_of(labels)
        likeliest = logs.argmax(axis=1)
        self.scores.add(-logs[rows, labels], labels, ones)
        self.counts["right"] += int(np.sum(likeliest[rows] == labels))
        if is_pair := scores.ndim == 1:
            bins = (np.clip(scores[rows] / WIDEST, -1, 1) + 1) / 2 * (BINS - 1)
            np.add.at(self.histogram, (labels, bins.astype(int)), 1)
        classes = pa.array(map(str, target.sorted_classes()))
        shown = list(logs.T[: len(classes)])
        if not self.probabilities:
            shown = [logs[:, 1] if is_pair else logs.max(axis=1)]
        chances = [pa.array(np.exp(x).astype(np.float32), mask=is_bad) for x in shown]
        return [classes.take(pa.array(likeliest, mask=is_bad)), *chances]

    def _sum_up(self) -> None:
        counts, say = self.counts, self.messages.say
        self.messages.sum_up()
        if counts["bad"] == counts["rows"]:
            raise InputError(
                "There is no row that could be read, so none was predicted."
            )
        if counts["bad"]:
            say(f"Warning: {counts['bad']:,} rows could not be read.")
        if counts["unknown"]:
            say(f"Warning: {counts['unknown']:,} rows have an unknown label.")
        classes = self.model.target.sorted_classes()
        words = [value.casefold() for value in classes if isinstance(value, str)]
        if len(classes) == 2 and words != sorted(words):
            say(f"The probability is that of {classes[1]!r}, as capitals sort first.")
        for notice in _notices.mostly_unseen(self.unseen, counts["rows"]):
            say(f"Warning: {notice.worded({})}")
        if self.scores.count:
            say(_report.loss_sentence(self.scores))
        if self.scores.count and self.scores.logistic:
            negatives, positives = self.histogram
            pairs = negatives.sum() * positives.sum()
            below = np.cumsum(negatives) - negatives / 2
            auc = f" AUC: {positives @ below / pairs:.4f}." if pairs else ""
            say(f"Accuracy: {counts['right'] / self.scores.count:.4f}.{auc}")
