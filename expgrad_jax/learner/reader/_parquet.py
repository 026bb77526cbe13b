"""Reads a Parquet file, or a folder of them, in blocks of bounded size."""

import collections
import contextlib
import itertools
import os
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from expgrad_jax.learner.reader._blocks import Block
from expgrad_jax.learner.reader._cells import name_key, tidy
from expgrad_jax.learner.reader._errors import InputError
from expgrad_jax.learner.reader._layout import MOST_COLUMNS, check_names
from expgrad_jax.learner.reader._numbers import INFINITE
from expgrad_jax.learner.reader._types import plain_table

BATCH_BYTES, BATCH_ROWS = 2**24, 2**12
NO_KEY = "__HIVE_DEFAULT_PARTITION__"


class Part(NamedTuple):
    """A file, which may be open already, with the cells that its folders name."""

    path: Path
    file: Any
    keys: dict[str, str]


class Parquet:
    """The columns and rows of a file, or of all files in a folder.

    Args:
        path: The folder, or the name of the file.
        file: The open file, or ``None`` for a folder.
        wanted: Columns that are kept even if they are the index of a frame. An item may
            have several names, with commas between them.
        notes: Receives what the user should know.

    Attributes:
        names: The names of the columns, with those by which a folder is partitioned.
        done: The bytes of a folder's files that have been read.
    """

    def __init__(
        self, path: Path, file: Any, wanted: Collection[str], notes: list[str]
    ) -> None:
        self.notes, self.done = notes, 0
        each = [name for item in wanted for name in (item, *item.split(","))]
        self.wanted = set(map(name_key, each))
        if file is None:
            self.parts = _files_in(path)
        else:
            self.parts = [Part(path, file, {})]
            for name in _keys(path.parent):
                self._note(
                    f"The folders of the files name a column, {name}. To read that "
                    "column, give the folder above them instead of the files."
                )
        schemas = []
        for part in self.parts:
            with _opened(part) as reader:
                stored = reader.schema_arrow
                check_names(part.path, [*map(tidy, stored.names)], MOST_COLUMNS)
                empty = pa.Table.from_batches([], stored).select(self._columns(stored))
                schemas.append(self._table(empty, part.keys).schema)
        self.schema = _unified(schemas)
        self.names = [tidy(name) for name in self.schema.names]

    def blocks(self) -> Iterator[Block]:
        """Yields the rows. A column that one file of a folder lacks is empty there."""
        first = 1
        for part in self.parts:
            with _opened(part) as reader:
                for stored in self._batches(reader):
                    table = self._table(stored, part.keys)
                    try:
                        table = _conformed(table, self.schema)
                    except pa.ArrowInvalid as error:
                        raise InputError(
                            f"{part.path} and the other files disagree about a column "
                            f"({error}). Give the files as several arguments."
                        ) from error
                    yield Block.sound(table.rename_columns(self.names), first)
                    first += len(table)
            self.done += 0 if part.file else part.path.stat().st_size

    def _columns(self, schema: pa.Schema) -> list[str]:
        """Leaves out the index of a data frame, as `pandas.read_parquet` does."""
        index = (schema.pandas_metadata or {}).get("index_columns", [])
        kept = []
        for name in schema.names:
            if name.startswith("__index_level_"):
                continue
            if name in index and name_key(name) not in self.wanted:
                self._note(
                    f"Left out {name}, the index of a data frame. To learn from it, "
                    "call reset_index() before you save the frame."
                )
            else:
                kept.append(name)
        return kept

    def _batches(self, reader: pq.ParquetFile) -> Iterator[pa.Table]:
        total, count = reader.metadata.num_rows, 0
        groups = map(reader.metadata.row_group, range(reader.num_row_groups))
        size = max(sum(group.total_byte_size for group in groups), 1)
        rows = min(BATCH_BYTES * max(total, 0) // size + 1, BATCH_ROWS)
        columns = self._columns(reader.schema_arrow)
        for batch in reader.iter_batches(rows, columns=columns):
            batch.validate(full=True)
            count += len(batch)
            yield pa.Table.from_batches([batch])
        if count != total:
            raise ValueError(f"it has {count:,} rows of {total:,}")

    def _table(self, stored: pa.Table, keys: dict[str, Any]) -> pa.Table:
        """Gives the columns the meaning that they have in a data frame."""
        described = (stored.schema.pandas_metadata or {}).get("columns", [])
        meant = {column["name"]: column["pandas_type"] for column in described}
        table, columns = plain_table(stored), {}
        for name, cells in zip(table.column_names, table.columns, strict=True):
            if meant.get(name) == "categorical" and not pa.types.is_nested(cells.type):
                cells = cells.dictionary_encode()  # Arrow restores this only for text.
            elif pa.types.is_floating(cells.type):
                is_infinite = pc.is_inf(cells)
                if pc.any(is_infinite).as_py():
                    self._note(f"Warning: In column {name!r}, {INFINITE}")
                    cells = pc.if_else(is_infinite, None, cells)
            columns[name] = cells
        for name, value in keys.items():
            cell = pa.scalar(None if value == NO_KEY else value, pa.string())
            columns.setdefault(name, pa.repeat(cell, len(table)).dictionary_encode())
        return pa.table(columns)

    def _note(self, note: str) -> None:
        if note not in self.notes:
            self.notes.append(note)


@contextlib.contextmanager
def _opened(part: Part) -> Iterator[pq.ParquetFile]:
    """The scanner of `pyarrow.dataset` would read gigabytes ahead of the learner."""
    try:
        with pq.ParquetFile(
            part.file or part.path,
            buffer_size=2**16,
            pre_buffer=False,
            page_checksum_verification=True,
            coerce_int96_timestamp_unit="us",  # Nanoseconds end in the year 2262.
        ) as reader:
            yield reader
    except (InputError, MemoryError):
        raise
    except (pa.ArrowException, OSError, ValueError, KeyError) as error:
        if part.file is None:
            raise InputError(
                f"{part.path} cannot be read ({error}). A folder must hold only whole "
                "Parquet files. For other files, give their own paths."
            ) from error
        cause = "is cut short or damaged"
        if isinstance(error, NotImplementedError):
            cause = "has a feature that PyArrow lacks"
        raise InputError(
            f"{part.path} is a Parquet file; save it as plain CSV or copy it again, "
            f"because this copy {cause} ({error})."
        ) from error


def _unified(schemas: list[pa.Schema]) -> pa.Schema:
    """A column whose types have nothing in common is read as text."""
    kinds = collections.defaultdict(set)
    for field in itertools.chain(*schemas):
        kinds[field.name].add(field.type)

    def common(types: set[pa.DataType]) -> pa.DataType:
        try:
            single = [pa.schema([("", kind)]) for kind in types]
            kind = pa.unify_schemas(single, promote_options="permissive").field(0).type
        except (pa.ArrowInvalid, pa.ArrowTypeError):
            return pa.string()
        # One file's dates may be out of the range of another's nanoseconds.
        is_mixed = pa.types.is_timestamp(kind) and len(types) > 1
        return pa.timestamp("us", kind.tz) if is_mixed else kind

    return pa.schema([(name, common(types)) for name, types in kinds.items()])


def _files_in(folder: Path) -> list[Part]:
    import pyarrow.dataset as ds  # Single files do not pay for this import.

    if (folder / "_delta_log").exists():
        raise InputError(
            f"{folder} is a Delta table, whose files also hold deleted rows. Export "
            "it as Parquet."
        )
    # Arrow's own partitioning fails if the files hold those columns too, as in Polars.
    names = sorted(ds.dataset(folder, pa.schema([]), "parquet").files)
    if not names:
        raise InputError(f"{folder} is a folder with no Parquet file in it.")
    inner = (Path(os.path.relpath(name, folder)) for name in names)
    return [Part(folder / p, None, _keys(p.parent)) for p in inner]


def _keys(folder: Path) -> dict[str, str]:
    pairs = (name.split("=", 1) for name in folder.parts if "=" in name[1:])
    return {unquote(name): unquote(value) for name, value in pairs}


def _conformed(table: pa.Table, schema: pa.Schema) -> pa.Table:
    """Allows rounding, but no overflow."""
    if table.schema == schema:
        return table
    own = set(table.column_names)
    rounding = {"allow_time_truncate": True, "allow_float_truncate": True}
    columns = [
        pc.cast(table[field.name], options=pc.CastOptions(field.type, **rounding))
        if field.name in own
        else pa.nulls(len(table), field.type)
        for field in schema
    ]
    return pa.table(columns, schema=schema)
