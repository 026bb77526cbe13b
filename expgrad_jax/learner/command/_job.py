"""What the user asked to learn, and how its files are opened."""

import dataclasses
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from expgrad_jax.learner.command._report import REMEDIES
from expgrad_jax.learner.model._learner import new_model
from expgrad_jax.learner.model._model import Model
from expgrad_jax.learner.model._settings import Settings
from expgrad_jax.learner.model._target import Target
from expgrad_jax.learner.reader._blocks import Block
from expgrad_jax.learner.reader._cells import MISSING, Names, distinct
from expgrad_jax.learner.reader._errors import BadLineError, InputError
from expgrad_jax.learner.reader._kinds import Survey
from expgrad_jax.learner.reader._layout import USUAL_LABELS
from expgrad_jax.learner.reader._source import Source, are_files


@dataclasses.dataclass
class Job:
    """The options of ``expgrad learn``.

    Attributes:
        start: The model of ``--from``.
        is_out_given: Whether the user has named ``out``, and so allows replacing it.
    """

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
    is_out_given: bool = True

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
        """Returns the path of the plot."""
        return self.out.with_name(f"{self.out.name.removesuffix('.npz')}.png")

    def open(self, path: Path, model: Model | None) -> Source:
        """Opens a file, whose header is the row that names the label."""
        label = self.label or (model.target.name if model else None)
        own = self.settings
        wanted = [
            self.weight or "",
            *own.drop,
            *own.categories,
            *own.numbers,
            *own.text,
        ]
        wanted += [name for pair in own.cross for name in pair]
        if model:
            wanted += [model.target.weight or "", *model.schema.columns]
        return Source(
            path, [label] if label else [], self.header, wanted, encoding=self.encoding
        )

    def unknown_columns(self, source: Source, model: Model) -> list[str]:
        """Refuses a file that lacks a column, and returns those that are new."""
        try:
            model.schema.find(source.names.header)
            own = [self.label_in(source, model)]
            if weight := self.weight or model.target.weight:
                own.append(source.names.require(weight, "--weight"))
        except InputError as error:
            raise InputError(f"In {source.path}: {error}") from error
        known = Names([*own, *model.schema.header, *model.schema.columns])
        return [name for name in source.names.header if not known.get(name)]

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

    def survey(self, source: Source, model: Model | None) -> Survey:
        """Returns what decides the kinds of a file's columns."""

        def read_ahead(name: str) -> Iterator[pa.Array]:
            for path in self.files if self.can_reread() else ():
                with self.open(path, model) as other:
                    own = other.names.get(name)
                    yield from (block.column(own) for block in other.blocks() if own)

        return Survey(source.separator, self.decimal, self.day_first, read_ahead)

    def new_model(self, source: Source, first: Block) -> tuple[Model, list[str]]:
        """Returns a model for the first rows, and notes on how it is read."""
        label, survey = self.label_in(source, None), self.survey(source, None)
        weight = self.weight and source.names.require(self.weight, "--weight")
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
