"""What the user asked to learn, and how its files are opened."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from expgrad_jax.files._blocks import Block
from expgrad_jax.files._cells import MISSING, distinct
from expgrad_jax.files._errors import BadLineError, InputError
from expgrad_jax.files._kinds import Survey
from expgrad_jax.files._layout import USUAL_LABELS
from expgrad_jax.files._source import Source, are_files
from expgrad_jax.learning._model import Model
from expgrad_jax.learning._schema import Schema
from expgrad_jax.learning._settings import Settings
from expgrad_jax.learning._target import Target, class_counts


@dataclasses.dataclass
class Job:
    """The options of ``expgrad learn``.

    Attributes:
        start: The model of ``--from``.
        is_stream: Whether the rules of ``python -m experiments stream`` hold. It knows
            two classes and numbers only, and it keeps its checkpoint in ``out``.
    """

    files: Sequence[Path]
    out: Path
    settings: Settings
    start: Path | None = None
    label: str | None = None
    weight: str | None = None
    positive: str | None = None
    loss: str | None = None
    passes: int = 1
    header: bool = True
    decimal: str | None = None
    day_first: bool | None = None
    skip_bad_lines: bool = False
    is_stream: bool = False

    def options(self) -> dict[str, Any]:
        """Returns the options on which the learnt model depends."""
        names = ("label", "weight", "positive", "loss", "passes", "header", "decimal")
        own = {name: getattr(self, name) for name in (*names, "day_first")}
        return dataclasses.asdict(self.settings) | own

    def can_reread(self) -> bool:
        """Whether no file is a pipe."""
        return are_files(self.files)

    def open(self, path: Path, model: Model | None) -> Source:
        """Opens a file, whose header is the row that names the label."""
        label = self.label or (model.target.name if model else None)
        return Source(path, [label] if label else [], self.header)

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
        """Returns a model for a file's first block, and notes on how it is read."""
        label, survey = self.label_in(source, None), self.survey(source, None)
        weight = self.weight and source.names.require(self.weight, "--weight")
        texts, codes = distinct(first.column(label))
        is_sound = ~first.faults.astype(bool)
        is_labelled = ~np.isin(texts.to_numpy(zero_copy_only=False), MISSING)[codes]
        if not is_sound.any():
            raise BadLineError(source.path, first.lines[0], first.faults[0])
        rows = is_sound & is_labelled
        sample = first[np.flatnonzero(rows if rows.any() else is_sound)]
        if source.format == "svmlight":
            schema = Schema.of_sparse_rows(self.settings)
        else:
            reserved = {label, weight or label}
            schema = Schema.of(sample, self.settings, survey, reserved, flag="--")
            schema.has_header = self.header
        target = self._target(label, sample.column(label), survey)
        target.weight = weight
        return Model(self.settings, schema, target), survey.notes

    def _target(self, name: str, cells: pa.Array, survey: Survey) -> Target:
        target = Target.of_cells(name, cells, survey, self.loss, self.positive)
        if not self.is_stream or self.positive or self.loss == "squared":
            return target
        counts = class_counts(cells, target.mark)
        common = [key for key, _ in counts.most_common()]
        strays = sum(counts[key] for key in common[2:])
        # A stray label or two are bad lines, which the pass will name.
        if not strays or (strays <= 2 and counts[common[1]] > 10 * strays):
            target = Target(name, [], mark=target.mark)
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
