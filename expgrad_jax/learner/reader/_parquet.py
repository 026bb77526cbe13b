"""Reads a Parquet file, or a folder of them, in blocks of bounded size."""

import contextlib
import re
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from expgrad_jax.learner.reader import _blocks
from expgrad_jax.learner.reader._blocks import Block
from expgrad_jax.learner.reader._cells import name_key, tidy
from expgrad_jax.learner.reader._errors import InputError
from expgrad_jax.learner.reader._layout import check_names
from expgrad_jax.learner.reader._numbers import INFINITE
from expgrad_jax.learner.reader._types import plain_table

BATCH_BYTES = 2**26  # A batch takes this much if each cell is as long as the longest.
PAGE_ROWS = 1024  # Writers put this many cells in a page, however long they are.
LARGEST_PAGE = 2**28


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
        self.path, self.file, self.notes, self.done = path, file, notes, 0
        each = [name for item in wanted for name in (item, *item.split(","))]
        self.wanted, self.noted = set(map(name_key, each)), set[str]()
        self.parts = _partitions(path) if file is None else {path: {}}
        if file is not None:
            for folder in path.parent.parts:
                if match := re.fullmatch(r"(\w+)=.*", folder):
                    self._note(
                        f"The folders of the files name a column, {match[1]}. To read "
                        "that column, give the folder above them instead of the files."
                    )
        schemas = []
        for part, keys in self.parts.items():
            with self._opened(part) as reader:
                check_names(part, [*map(tidy, reader.schema_arrow.names)])
                empty = reader.schema_arrow.empty_table().select(self._columns(reader))
                schemas.append(self._table(empty, keys).schema)
        try:
            self.schema = pa.unify_schemas(schemas, promote_options="permissive")
        except (pa.ArrowInvalid, pa.ArrowTypeError) as error:
            raise InputError(
                f"The files in {path} disagree about a column ({error}). Give the "
                "files themselves, as several arguments."
            ) from error
        self.names = [tidy(name) for name in self.schema.names]

    def blocks(self) -> Iterator[Block]:
        """Yields the rows. A column that one file of a folder lacks is empty there."""
        first = 1
        for part, keys in self.parts.items():
            with self._opened(part) as reader:
                for table in self._batches(part, reader):
                    table = self._table(table, keys)
                    if table.schema != self.schema:
                        table = _conformed(table, self.schema)
                    yield Block.sound(table.rename_columns(self.names), first)
                    first += len(table)
            if self.file is None:
                self.done += part.stat().st_size

    @contextlib.contextmanager
    def _opened(self, part: Path, **options: Any) -> Iterator[pq.ParquetFile]:
        try:
            with pq.ParquetFile(
                self.file or part,
                buffer_size=2**16,
                pre_buffer=False,
                page_checksum_verification=True,
                coerce_int96_timestamp_unit="us",  # Nanoseconds end in the year 2262.
                **options,
            ) as reader:
                yield reader
        except (InputError, MemoryError):
            raise
        except (pa.ArrowException, OSError, ValueError, KeyError) as error:
            raise damaged(part, error) from error

    def _columns(self, reader: pq.ParquetFile) -> list[str]:
        """Leaves out the index of a data frame, as `pandas.read_parquet` does."""
        schema = reader.schema_arrow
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

    def _batches(self, part: Path, reader: pq.ParquetFile) -> Iterator[pa.Table]:
        columns, metadata, count = self._columns(reader), reader.metadata, 0
        for groups, longest in self._runs(part, metadata):
            rows = max(1, min(BATCH_BYTES // longest, _blocks.MOST_ROWS))
            for batch in reader.iter_batches(rows, groups, columns):
                batch.validate(full=True)
                count += len(batch)
                yield pa.Table.from_batches([batch])
        if count != metadata.num_rows:
            raise damaged(part, f"it has {count:,} rows of {metadata.num_rows:,}")

    def _runs(self, part: Path, metadata: Any) -> Iterator[tuple[list[int], int]]:
        """Yields row groups to read together, with the bytes of their longest row."""
        texts = [c.path for c in metadata.schema if c.physical_type == "BYTE_ARRAY"]
        groups, count, longest = [], 0, 1
        with self._opened(part, metadata=metadata, read_dictionary=texts) as coded:
            for group in range(metadata.num_row_groups):
                if rows := metadata.row_group(group).num_rows:
                    groups.append(group)
                    count += rows
                    longest = max(longest, _longest_row(part, coded, group, texts))
                if count >= _blocks.MOST_ROWS:
                    yield groups, longest
                    groups, count, longest = [], 0, 1
        if groups:
            yield groups, longest

    def _table(self, stored: pa.Table, keys: dict[str, Any]) -> pa.Table:
        """Gives the columns the meaning that they have in a data frame."""
        described = (stored.schema.pandas_metadata or {}).get("columns", [])
        categorical = {
            column["name"]
            for column in described
            if column["pandas_type"] == "categorical"
        }
        table, columns = plain_table(stored), {}
        for name, cells in zip(table.column_names, table.columns, strict=True):
            if name in categorical and not pa.types.is_nested(cells.type):
                cells = cells.dictionary_encode()  # Arrow restores this only for text.
            elif pa.types.is_floating(cells.type):
                is_infinite = pc.is_inf(cells)
                if pc.any(is_infinite).as_py():
                    self._note(f"Warning: In column {name!r}, {INFINITE}")
                    cells = pc.if_else(is_infinite, None, cells)
            columns[name] = cells
        for name, value in keys.items():
            cell = pa.scalar(None if value is None else str(value), pa.string())
            columns.setdefault(name, pa.repeat(cell, len(table)).dictionary_encode())
        return pa.table(columns)

    def _note(self, note: str) -> None:
        if note not in self.noted:
            self.noted.add(note)
            self.notes.append(note)


def damaged(path: Path, cause: object) -> InputError:
    """Returns the error for a Parquet file that cannot be read."""
    return InputError(
        f"{path} is a Parquet file; save it as plain CSV or copy it again, because "
        f"this copy is cut short or damaged ({cause})."
    )


def _longest_row(
    part: Path, coded: pq.ParquetFile, group: int, texts: list[str]
) -> int:
    """Estimates it in bytes. ``coded`` reads the columns ``texts`` as dictionaries."""
    # Arrow ends the process if it is asked for a column's own, damaged metadata.
    rows = coded.metadata.row_group(group)
    size, page = rows.total_byte_size, min(PAGE_ROWS, rows.num_rows)
    total = max(size // rows.num_rows, 16 * rows.num_columns)
    if (total - 16 * rows.num_columns) * page > LARGEST_PAGE:
        raise InputError(
            f"In {part}, {page:,} rows take more than {LARGEST_PAGE >> 20} MB, which "
            "is the limit. Save the table with a smaller row_group_size, or as CSV."
        )
    if not texts:
        return total
    # A dictionary stores a long cell once, however many rows hold it.
    first = next(coded.iter_batches(1, [group], texts, use_threads=False))
    for cells in first.columns:
        cells = cells.storage if isinstance(cells, pa.ExtensionArray) else cells
        if pa.types.is_dictionary(cells.type):
            total += pc.max(pc.binary_length(cells.dictionary)).as_py() or 0
    return total


def _partitions(folder: Path) -> dict[Path, dict[str, Any]]:
    """Returns each file of a folder, with the cells that its subfolders name."""
    import pyarrow.dataset as ds  # Single files do not pay for this import.

    if (folder / "_delta_log").exists():
        raise InputError(
            f"{folder} is a Delta table, whose files also hold deleted rows. Export "
            "it as Parquet."
        )
    try:
        dataset = ds.dataset(folder, format="parquet", partitioning="hive")
    except (pa.ArrowException, OSError) as error:
        raise InputError(
            f"{folder} is a folder, which must hold only Parquet files ({error}). For "
            "other files, give their own paths."
        ) from error
    if not dataset.files:
        raise InputError(f"{folder} is a folder with no Parquet file in it.")
    return {
        Path(part.path): ds.get_partition_keys(part.partition_expression)
        for part in sorted(dataset.get_fragments(), key=lambda part: part.path)
    }


def _conformed(table: pa.Table, schema: pa.Schema) -> pa.Table:
    own = set(table.column_names)
    columns = [
        table[field.name].cast(field.type, safe=False)
        if field.name in own
        else pa.nulls(len(table), field.type)
        for field in schema
    ]
    return pa.table(columns, schema=schema)
