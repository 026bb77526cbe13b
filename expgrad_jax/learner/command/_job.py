"""What the user asked to learn, and how its files are opened."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from expgrad_jax.learner.command._console import Messages
from expgrad_jax.learner.command._report import REMEDIES
from expgrad_jax.learner.model._learner import Learner, Prepared, new_model
from expgrad_jax.learner.model._model import Model
from expgrad_jax.learner.model._settings import Settings
from expgrad_jax.learner.model._target import Target
from expgrad_jax.learner.reader._blocks import Block
from expgrad_jax.learner.reader._cells import MISSING, Names, distinct
from expgrad_jax.learner.reader._errors import BadLineError, InputError
from expgrad_jax.learner.reader._kinds import Survey
from expgrad_jax.learner.reader._layout import USUAL_LABELS
from expgrad_jax.learner.reader._numbers import read_numbers
from expgrad_jax.learner.reader._source import Source, are_files


@dataclasses.dataclass
class Job:
    """The options of ``expgrad learn``. ``start`` is the model of ``--from``."""

    files: Sequence[Path]
    out: Path
    settings: Settings
    start: Path | None = None
    label: str | None = None
    weight: str | None = None
    positive: str | None = None
    loss: str | None = None
    passes: int | str = "auto"
    header: bool = True
    decimal: str | None = None
    day_first: bool | None = None
    skip_bad_lines: bool = False
    shuffle: bool = True
    plot: bool = True
    encoding: str | None = None

    def options(self) -> dict[str, Any]:
        """Returns the options on which the learnt model depends."""
        names = ("label", "weight", "positive", "loss", "passes", "header", "decimal")
        own = {name: getattr(self, name) for name in (*names, "day_first", "shuffle")}
        options = dataclasses.asdict(self.settings) | own
        del options["standardise"]  # It has no flag, and a stored run keeps its own.
        return options

    def can_reread(self) -> bool:
        """Whether no file is a pipe."""
        return are_files(self.files)

    def unfinished(self) -> Path:
        """Returns the path beside ``out`` for a run that has not ended."""
        return self.out.with_name(f"{self.out.stem}.unfinished{self.out.suffix}")

    def picture(self) -> Path:
        return self.out.with_name(f"{self.out.name.removesuffix('.npz')}.png")

    def open(self, path: Path, model: Model | None) -> Source:
        """Opens a file, whose header is the row that names the label."""
        label = self.label or (model.target.name if model else None)
        own, landmarks = self.settings, [label] if label else []
        wanted = [*own.drop, *own.categories, *own.numbers, *own.text]
        wanted += [self.weight or "", *(name for pair in own.cross for name in pair)]
        if model:
            wanted += [model.target.weight or "", *model.schema.columns]
        return Source(path, landmarks, self.header, wanted, self.encoding)

    def check_columns(self, source: Source, model: Model, messages: Messages) -> None:
        """Refuses a file that lacks a column, and warns of those that are new."""
        try:
            model.schema.find(source.names.header)
            own = self.label_in(source, model), self.weight_in(source, model) or ""
        except InputError as error:
            raise InputError(f"In {source.path}: {error}") from error
        known = Names([*own, *model.schema.header, *model.schema.columns])
        for name in itertools.filterfalse(known.get, source.names.header):
            messages.say(
                f"Warning: left out the column {name!r} of {source.path}, which the "
                "model's first file lacks. To learn it, add it to that file.",
                f"new column {name}",
                most=1,
            )

    def weight_in(self, source: Source, model: Model | None) -> str | None:
        """Returns a file's own name for the column of weights, if there is one."""
        name = self.weight or (model.target.weight if model else None)
        return name and source.names.require(name, "--weight")

    def label_in(self, source: Source, model: Model | None) -> str:
        """Returns a file's own name for the label."""
        if source.format == "svmlight":
            return "label"
        if label := self.label or (model.target.name if model else None):
            return source.names.require(label, "--label")
        if not self.header:
            return source.names.header[0]
        usual = [n for n in source.names.header if n.casefold() in USUAL_LABELS]
        if len(usual) != 1:
            raise InputError(
                f"Name the column of {source.path} to predict with --label. Its "
                f"columns are {', '.join(source.names.header[:20])}."
            )
        return usual[0]

    def prepare(
        self, learner: Learner, source: Source, block: Block
    ) -> tuple[Prepared, list[str]]:
        """Reads a block for a learner. Also returns notes on how it was read."""
        model = learner.model
        weights, survey = np.ones(len(block)), self._survey(source, model)
        if name := self.weight_in(source, model):
            mark = self.decimal or model.target.mark
            weights = read_numbers(block.column(name), mark).values
        labels = block.column(self.label_in(source, model))
        return learner.prepare(block, labels, weights, survey), survey.notes

    def sound_rows(self, trial: Learner, source: Source, block: Block) -> Block:
        """Leaves out the lines that are bad for a first try at the model."""
        faults = self.prepare(trial, source, block)[0].faults
        return block[np.flatnonzero(~faults.astype(bool))]

    def _survey(
        self, source: Source, model: Model | None, trial: Learner | None = None
    ) -> Survey:
        def read_ahead(name: str) -> Iterator[pa.Array]:
            for path in self.files if self.can_reread() else ():
                with self.open(path, model) as other:
                    for block in other.blocks() if other.names.get(name) else ():
                        rows = self.sound_rows(trial, other, block) if trial else block
                        yield rows.column(other.names.require(name, ""))

        return Survey(source.separator, self.decimal, self.day_first, read_ahead)

    def new_model(
        self, source: Source, first: Block, trial: Learner | None = None
    ) -> tuple[Model, list[str]]:
        """Returns a model for the first rows, and notes on how it is read.

        No later line that is bad for ``trial`` decides the order of a date.
        """
        label, weight = self.label_in(source, None), self.weight_in(source, None)
        survey = self._survey(source, None, trial)
        texts, codes = distinct(first.column(label))
        is_sound = ~first.faults.astype(bool)
        is_labelled = ~np.isin(texts.to_numpy(zero_copy_only=False), MISSING)[codes]
        if not is_sound.any():
            row = first.lines.argmin()
            raise BadLineError(source.path, first.lines[row], first.faults[row])
        rows = is_sound & is_labelled
        sample = first[np.flatnonzero(rows if rows.any() else is_sound)]
        target = Target.of_cells(
            label, sample.column(label), survey, self.loss, self.positive
        )
        target.weight, is_sparse = weight, source.format == "svmlight"
        model, notices = new_model(
            sample, self.settings, survey, target, is_sparse, {label, weight or label}
        )
        model.schema.has_header = self.header or is_sparse
        return model, [notice.worded(REMEDIES) for notice in notices] + survey.notes
