"""How a table's columns become features. The first rows decide it for good."""

import dataclasses
import math
from collections.abc import Collection, Iterable
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa

from expgrad_jax.learner.model import _features, _hashing, _old_features
from expgrad_jax.learner.model._features import Features
from expgrad_jax.learner.model._settings import Settings
from expgrad_jax.learner.reader._blocks import Block
from expgrad_jax.learner.reader._cells import Names, as_text
from expgrad_jax.learner.reader._errors import InputError
from expgrad_jax.learner.reader._kinds import Kind, Survey, is_identifier

LARGEST = 1e18  # Its square still fits a float32.
SCALING_ROWS = 1000
KIND_OPTIONS = {"categories": "category", "numbers": "number", "text": "text"}
REAL_DAYS = np.array(["1000-01-01", "2200-01-01"], "datetime64[D]").astype(int)
BAD_PAIR = "each feature must be an index, a colon and a finite number, as in 7:0.5."
UNKNOWN_BASE = (
    "The model learnt from a matrix, so index 0 is taken for its first column. If the "
    "file counts from 1, write it again with dump_svmlight_file(zero_based=True)."
)


class Column(NamedTuple):
    """A column's kind. A number ``x`` is learnt as ``(x - centre) / scale``."""

    kind: Kind
    centre: float = 0.0
    scale: float = 1.0


class Examples(NamedTuple):
    """The features of a block of rows.

    Attributes:
        features: A row for each row of the block.
        slots: The hash of each name in ``features``.
        faults: For each row, why it cannot be used, or ``None``.
        doubts: For some columns, a warning about their notation.
        spans: For each column, where its names are in ``features``.
    """

    features: Features
    slots: np.ndarray
    faults: np.ndarray
    doubts: dict[str, str]
    spans: dict[str, slice]

    @property
    def size(self) -> int:
        """The bytes of the features. Text has far more than its cells."""
        return sum(part.nbytes for part in (*self.features, self.slots))


@dataclasses.dataclass
class Schema:
    """The columns that a model reads.

    Attributes:
        columns: How each is read.
        crosses: The pairs of columns that are crossed.
        header: All columns of the first table, in order.
        has_header: Whether that table named its columns.
        version: The format version under which the model began. It names and hashes
            its features in that version's way for good.
        width: For a model of sparse matrices, their number of columns.
        first_index: The index that the file at hand gives to the first of those
            columns, once it has shown that. It is not stored.
    """

    columns: dict[str, Column]
    crosses: list[list[str]]
    header: list[str]
    has_header: bool = True
    version: int = 3
    width: int | None = None
    first_index: int | None = None

    @classmethod
    def of(
        cls, block: Block, settings: Settings, survey: Survey, reserved: Collection[str]
    ) -> tuple[Self, list[str]]:
        """Decides from a first block, and names the identifiers that it leaves out."""
        header = Names(block.table.column_names)
        drop = _listed(settings.drop, header, "--drop")
        names = Names(n for n in header.header if n not in drop and n not in reserved)
        if not names.header:
            raise InputError("The table needs a column beside the label.")
        given = {
            name: kind
            for option, kind in KIND_OPTIONS.items()
            for name in _listed(getattr(settings, option), names, f"--{option}")
        }
        crosses = [
            [names.require(name, "--cross") for name in pair] for pair in settings.cross
        ]
        cells = {name: block.column(name) for name in names.header}
        for name in names.header:
            is_wanted = name in given or any(name in pair for pair in crosses)
            if not is_wanted and len(cells) > 1 and is_identifier(name, cells[name]):
                del cells[name]
        kinds = survey.kinds(cells, given)
        for pair in crosses:
            if all(kinds[name].name == "text" for name in pair):
                raise InputError(
                    "--cross takes at most one column of text, but "
                    f"{pair[0]!r} and {pair[1]!r} are both text."
                )
        identifiers = [name for name in names.header if name not in cells]
        return cls(
            _columns(kinds, cells, settings), crosses, header.header
        ), identifiers

    @classmethod
    def of_sparse_rows(cls, settings: Settings) -> Self:
        """Returns the schema of an svmlight file or a sparse matrix."""
        options = ("drop", "categories", "numbers", "text", "cross")
        if used := [option for option in options if getattr(settings, option)]:
            raise InputError(
                "--drop and --categories need a table with columns, as does "
                f"every option that names one. Leave out --{used[0]}."
            )
        return cls({"features": Column(Kind("pairs"))}, [], ["label", "features"])

    @property
    def is_sparse(self) -> bool:
        """Whether a row is a list of indices and values."""
        return next(iter(self.columns.values())).kind.name == "pairs"

    @property
    def has_even_rows(self) -> bool:
        """Whether every row has the same number of features."""
        return not self.is_sparse and not self.named("text")

    def named(self, kind: str) -> list[str]:
        """Returns the names of the columns of one kind."""
        return [name for name, own in self.columns.items() if own.kind.name == kind]

    def find(self, header: Iterable[str]) -> dict[str, str]:
        """Returns a table's own name for each of the model's columns."""
        names, found = Names(header), {}
        for name in self.columns:
            if (own := names.get(name)) is None:
                raise InputError(
                    f"The table lacks the model's column {name!r}. It needs the format "
                    "and the columns of the table that the model learnt from."
                )
            found[name] = own
        return found

    def settled(self, block: Block, settings: Settings, survey: Survey) -> Self:
        """Decides the columns that were empty so far, and now have values."""
        if not (empty := self.named("empty")):
            return self
        own, is_sound = self.find(block.table.column_names), ~block.faults.astype(bool)
        cells = {name: block.column(own[name]).filter(is_sound) for name in empty}
        numbers = _listed(settings.numbers, Names(self.columns), "")
        kinds = survey.kinds(cells, dict.fromkeys(numbers, "number"))
        columns = self.columns | _columns(kinds, cells, settings)
        return dataclasses.replace(self, columns=columns)

    def numbered(self, block: Block) -> Self:
        """Notes whether an svmlight file counts from 0 or 1, if the block shows it."""
        if not self.width or "features" not in block.table.column_names:
            return self
        if not self._is_unnumbered(cells := block.column("features")):
            return self
        used = set(_features.pairs(cells, None).names.to_pylist())
        first = 0 if "0" in used else 1 if str(self.width) in used else None
        return dataclasses.replace(self, first_index=first)

    def _is_unnumbered(self, cells: pa.Array) -> bool:
        is_file = not pa.types.is_nested(cells.type)
        return bool(self.width) and self.first_index is None and is_file

    def overridden(self, decimal: str | None, day_first: bool | None) -> Self:
        """Replaces the notation that was learnt by one that the user gives."""
        if decimal is None and day_first is None:
            return self
        columns = {}
        for name, column in self.columns.items():
            order = column.kind.day_first if day_first is None else day_first
            mark = decimal or column.kind.mark
            kind = dataclasses.replace(column.kind, mark=mark, day_first=order)
            columns[name] = column._replace(kind=kind)
        return dataclasses.replace(self, columns=columns)

    def examples(self, block: Block, bits: int) -> Examples:
        """Returns the features of each row, which depend on that row alone."""
        reader = _old_features if self.version == 1 else _features
        faults, doubts, parts = block.faults.copy(), {}, {}
        for name, own in self.find(block.table.column_names).items():
            (kind, centre, scale), cells = self.columns[name], block.column(own)
            if kind.name == "category" and self.version == 2:
                parts[name] = _features.categories(name, cells, keeps_zeros=True)
            elif kind.name == "category":
                parts[name] = reader.categories(name, cells)
            elif kind.name == "text":
                parts[name] = reader.text(name, cells)
            elif kind.name == "empty":
                parts[name] = _features.numbers(name, np.full(len(block), np.nan))
            elif kind.name == "pairs":
                parts[name] = part = _features.pairs(cells, self.first_index)
                if self._is_unnumbered(cells):
                    doubts[name] = UNKNOWN_BASE
                bad = np.flatnonzero(np.abs(part.values) > LARGEST)
                faults[np.searchsorted(part.starts(), bad, "right") - 1] = BAD_PAIR
            else:
                raw, doubt = kind.read(name, cells)
                if self.version >= 3:
                    raw = _without_placeholders(kind, raw)
                if doubt:
                    doubts[name] = f"In column {name!r}, {doubt}"
                limit = 2 * LARGEST * scale
                values = np.clip(raw - centre, -limit, limit) / scale
                for row in np.flatnonzero(np.abs(values) > LARGEST):
                    cell = as_text(cells[row : row + 1])[0].as_py()
                    faults[row] = (
                        kind.misfit(name, cell)
                        if np.isinf(raw[row])
                        else f"{name} is {cell}, which is too large; rescale it."
                    )
                parts[name] = _features.numbers(name, values)
        ends = np.cumsum([len(part.names) for part in parts.values()]).tolist()
        spans = dict(zip(parts, map(slice, [0, *ends], ends), strict=False))
        crossed = [_features.crossed(parts[a], parts[b]) for a, b in self.crosses]
        everything = [*parts.values(), *crossed]
        features = _features.side_by_side(everything)
        counts = [len(part.names) for part in everything]
        slots = self.keys(features.names, np.arange(len(counts)).repeat(counts), bits)
        return Examples(features, slots, faults, doubts, spans)

    def keys(self, names: pa.Array, columns: np.ndarray, bits: int) -> np.ndarray:
        """Hashes the names of features, which come from the given columns."""
        if self.version >= 3:
            return _hashing.keys(names, columns)
        return (_old_features if self.version == 1 else _hashing).slots(names, bits)

    def scale_of(self, feature: str) -> float:
        """Returns what a feature's values were divided by."""
        names = [feature] if feature in self.columns else feature.split(_features.CROSS)
        return math.prod(self.columns[n].scale for n in names if n in self.columns)


def centre_and_scale(values: np.ndarray) -> tuple[float, float]:
    """Returns the median of the first values, and a typical distance from it.

    Values at the median are ignored, so a rare 1 among zeros stays a 1. The farthest
    1% count as the next farthest, so that an outlier does not set the scale.
    """
    values = values[np.isfinite(values)]
    if not len(values):
        return 0.0, 1.0
    centre = float(np.median(values[:SCALING_ROWS]))
    distances = np.sort(np.abs(values[values != centre][:SCALING_ROWS] - centre))
    if not len(distances):
        return centre, 1.0
    limit = distances[int(0.99 * (len(distances) - 1))]
    relative = np.minimum(distances, limit) / limit
    return centre, float(limit * np.sqrt(np.mean(relative**2)))


def _columns(
    kinds: dict[str, Kind], cells: dict[str, pa.Array], settings: Settings
) -> dict[str, Column]:
    columns = {name: Column(kind) for name, kind in kinds.items()}
    for name, kind in kinds.items():
        if kind.name in ("number", "date"):
            values = _without_placeholders(kind, kind.read(name, cells[name]).values)
            centre, scale = centre_and_scale(values)
            columns[name] = Column(kind, centre, scale if settings.standardise else 1.0)
    return columns


def _without_placeholders(kind: Kind, values: np.ndarray) -> np.ndarray:
    """A date such as 9999-12-31 stands for no date, and would ruin the scale."""
    if kind.name != "date":
        return values
    is_real = np.isinf(values) | ((values >= REAL_DAYS[0]) & (values < REAL_DAYS[1]))
    return np.where(is_real, values, np.nan)


def _listed(given: Collection[str], names: Names, option: str) -> set[str]:
    """Each item is a name, several names with commas between them, or ``all``."""
    if "all" in given and not names.get("all"):
        return set(names.header)
    return set(names.require_all(given, option))
