"""Scores the rows of a file with a saved model, and measures how well it did."""

import collections
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from expgrad_jax.learner.command import _console, _report
from expgrad_jax.learner.model import _notices
from expgrad_jax.learner.model._model import Model
from expgrad_jax.learner.model._schema import Examples
from expgrad_jax.learner.model._scores import Scores
from expgrad_jax.learner.reader._blocks import Block
from expgrad_jax.learner.reader._errors import BadLineError, InputError
from expgrad_jax.learner.reader._source import Source

SCORES_AT_ONCE = 2**23
BINS, WIDEST = 2**17, 32.0  # The histogram of log odds from which the AUC is computed.


class Predictions(NamedTuple):
    """The predictions for a block. A row that could not be read has nulls.

    Attributes:
        block: The rows.
        values: The predicted numbers or classes.
        probabilities: A column for each class, if that was asked for. If not, one
            column: that of the positive class if there are two, and otherwise of the
            predicted class. A regression has none.
    """

    block: Block
    values: pa.Array
    probabilities: list[pa.Array]


class Scorer:
    """Predicts for files, and keeps the loss of those rows that have a label."""

    def __init__(
        self,
        model: Model,
        label: str | None = None,
        header: bool | None = None,
        decimal: str | None = None,
        day_first: bool | None = None,
        encoding: str | None = None,
    ) -> None:
        self.encoding = encoding
        self.model, self.label = model, label or model.target.name
        self.has_header = model.schema.has_header if header is None else header
        model.schema = model.schema.overridden(decimal, day_first)
        self.messages, self.scores = _console.Messages(), Scores(model.scores.logistic)
        self.counts: collections.Counter[str] = collections.Counter()
        self.unseen: collections.Counter[str] = collections.Counter()
        self.histogram = np.zeros((2, BINS))

    def open(self, path: Path, keep: Sequence[str] = ()) -> Source:
        """Opens a file, which need not have the label."""
        schema = self.model.schema
        wanted = [self.label, *keep]
        source = Source(
            path,
            [*schema.columns],
            self.has_header,
            wanted,
            is_live=True,
            encoding=self.encoding,
        )
        if source.format == "delimited" and not self.has_header:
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

    def predict(
        self, source: Source, each_class: bool = False
    ) -> Iterator[Predictions]:
        """Yields a prediction for each row, in order."""
        model, label = self.model, source.names.get(self.label)
        if source.format == "svmlight":
            label = "label"
        length = SCORES_AT_ONCE // len(model.target.classes or [0])

        def prepared() -> Iterator[tuple[Block, Examples]]:
            schema = model.schema
            for block in source.blocks(keeps_all=label is None):
                schema = schema.numbered(block)
                for part in (
                    block[k : k + length] for k in range(0, len(block), length)
                ):
                    yield part, schema.examples(part, model.settings.bits)

        ahead = _console.read_ahead(prepared(), size=lambda x: _console.bytes_of(x[1]))
        with ahead as items:
            for block, examples in items:
                self.messages.pass_on(source.notes, examples.doubts)
                for notice in _notices.far_columns(model, examples):
                    self.messages.say(f"Warning: {notice.worded({})}")
                is_bad = examples.faults.astype(bool)
                for row in np.flatnonzero(is_bad)[: _console.NAMED]:
                    error = BadLineError(
                        source.path, block.lines[row], examples.faults[row]
                    )
                    self.messages.say(f"Warning: no prediction. {error}", "bad lines")
                self.counts.update(rows=len(block), bad=int(is_bad.sum()))
                self.unseen.update(_notices.unseen_counts(model, examples))
                with np.errstate(invalid="ignore"):
                    scores = model.decide(examples)
                scores[is_bad] = 0
                yield self._predictions(block, scores, is_bad, label, each_class)
        self.messages.pass_on(source.notes, {})

    def sum_up(self) -> list[str]:
        """Warns of what went wrong, and returns the sentences that give the loss."""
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
        if not self.scores.count:
            return []
        sentences = [_report.loss_sentence(self.scores)]
        if self.scores.logistic:
            sentences.append(f"Accuracy: {counts['right'] / self.scores.count:.4f}.")
        negatives, positives = self.histogram
        if pairs := negatives.sum() * positives.sum():
            below = np.cumsum(negatives) - negatives / 2
            sentences[-1] += f" AUC: {positives @ below / pairs:.4f}."
        return sentences

    def _predictions(
        self,
        block: Block,
        scores: np.ndarray,
        is_bad: np.ndarray,
        label: str | None,
        each_class: bool,
    ) -> Predictions:
        target, labels = self.model.target, np.full(len(block), np.nan)
        if label:
            labels, faults = target.read(block.column(label))
            self.counts["unknown"] += int(np.count_nonzero(faults))
        rows = np.flatnonzero(~np.isnan(labels) & ~is_bad)
        labels, ones = labels[rows], np.ones(len(rows))
        if target.classes is None:
            self.scores.add((scores[rows] - labels) ** 2, labels, ones)
            return Predictions(block, pa.array(scores, mask=is_bad), [])
        labels = np.argsort(target.order())[labels.astype(int)]
        if is_pair := scores.ndim == 1:
            bins = (np.clip(scores[rows] / WIDEST, -1, 1) + 1) / 2 * (BINS - 1)
            np.add.at(self.histogram, (labels, bins.astype(int)), 1)
            scores = np.column_stack([np.zeros(len(scores)), scores])
        likeliest = scores.argmax(axis=1)
        scores -= scores.max(axis=1, keepdims=True)
        scores -= np.log(np.exp(scores).sum(axis=1, keepdims=True))
        self.scores.add(-scores[rows, labels], labels, ones)
        self.counts["right"] += int(np.sum(likeliest[rows] == labels))
        classes = pa.array([str(value) for value in target.sorted_classes()])
        shown = list(scores.T[: len(classes)])
        if not each_class:
            shown = [scores[:, 1] if is_pair else scores.max(axis=1)]
        return Predictions(
            block,
            classes.take(pa.array(likeliest, mask=is_bad)),
            [pa.array(np.exp(x).astype(np.float32), mask=is_bad) for x in shown],
        )


def kept_columns(source: Source, keep: Sequence[str]) -> list[str]:
    """Returns a file's own names for the columns of ``--keep``."""
    return [name for item in keep for name in source.names.require_each(item, "--keep")]
