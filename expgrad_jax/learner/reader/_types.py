"""Converts Arrow's rarer types of columns to the few that the reader works with."""

import json
import uuid

import pyarrow as pa

NESTED = pa.list_(pa.null())
TEXT = (pa.string(), pa.large_string())


def plain_table(table: pa.Table) -> pa.Table:
    """Returns a table whose rows Arrow can reorder, join and write as text.

    A column of lists or records cannot be learnt, so only its place is kept.
    """
    for place, field in enumerate(table.schema):
        if _is_nested(field.type):
            table = table.set_column(place, field.name, pa.nulls(len(table), NESTED))
        elif not _is_plain(field):
            chunks = table.column(place).chunks or [pa.nulls(0, field.type)]
            column = pa.chunked_array([_plain(chunk, field) for chunk in chunks])
            table = table.set_column(place, field.name, column)
    return table


def _is_nested(kind: pa.DataType) -> bool:
    kind = getattr(kind, "storage_type", kind)  # That of an extension.
    if pa.types.is_dictionary(kind):
        return _is_nested(kind.value_type)
    return pa.types.is_nested(kind)


def _is_plain(field: pa.Field) -> bool:
    kind = field.type
    is_fixed = pa.types.is_primitive(kind) or pa.types.is_decimal(kind)
    return (kind in TEXT or is_fixed) and kind != pa.float16() and not field.metadata


def _plain(cells: pa.Array, field: pa.Field) -> pa.Array:
    # An extension that no library has registered is known only by its metadata.
    name = (field.metadata or {}).get(b"ARROW:extension:name", b"").decode()
    if isinstance(cells, pa.ExtensionArray):
        name, cells = cells.type.extension_name, cells.storage
    kind = cells.type
    if name == "pandas.period":
        return _period_starts(cells, field)
    if name == "arrow.uuid":
        ids = [cell and str(uuid.UUID(bytes=cell)) for cell in cells.to_pylist()]
        return pa.array(ids, pa.string())
    if pa.types.is_dictionary(kind):
        # The categories of several blocks may be too many for a narrow index.
        values = _plain(cells.dictionary, pa.field("", kind.value_type))
        return pa.DictionaryArray.from_arrays(cells.indices.cast(pa.int32()), values)
    if kind == pa.float16():
        return cells.cast(pa.float32())
    if kind == pa.string_view():
        return cells.cast(pa.large_string())
    is_bytes = kind in (pa.binary(), pa.large_binary(), pa.binary_view())
    return _decoded(cells) if is_bytes or pa.types.is_fixed_size_binary(kind) else cells


def _decoded(cells: pa.Array) -> pa.Array:
    try:
        return cells.cast(pa.large_binary()).cast(pa.large_string())
    except pa.ArrowInvalid:  # Some cell is not UTF-8.
        texts = [x and x.decode(errors="backslashreplace") for x in cells.to_pylist()]
        return pa.array(texts, pa.large_string())


def _period_starts(ordinals: pa.Array, field: pa.Field) -> pa.Array:
    import pandas as pd  # Other files do not pay for this import.

    stored = (field.metadata or {}).get(b"ARROW:extension:metadata")
    frequency = json.loads(stored)["freq"] if stored else field.type.freq
    numbers = ordinals.fill_null(pd.NaT.value).to_numpy()
    starts = pd.PeriodIndex.from_ordinals(numbers, freq=frequency).start_time
    return pa.array(starts, from_pandas=True)
