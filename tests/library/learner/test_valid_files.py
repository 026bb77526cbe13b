"""A valid file is read as its format says, and a damaged one is refused."""

import bz2
import csv
import gzip
import io
import lzma
import os
import struct
import threading
import time
import uuid
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from expgrad_jax.learner.reader import (
    _blocks,
    _compression,
    _delimited,
    _parquet,
    _text,
)
from expgrad_jax.learner.reader._blocks import joined
from expgrad_jax.learner.reader._cells import as_text
from expgrad_jax.learner.reader._errors import InputError
from expgrad_jax.learner.reader._kinds import Kind, Survey
from expgrad_jax.learner.reader._numbers import read_numbers
from expgrad_jax.learner.reader._source import Source

PACKERS = {
    "gzip": lambda data: gzip.compress(data, mtime=0),
    "bzip2": bz2.compress,
    "xz": lzma.compress,
    "zstd": lambda data: pa.compress(data, "zstd", asbytes=True),
}
PIECES = ["a", "é", '"', '""', ",", ";", "\t", "|", "\n", "\r\n", "\r", " ", "\\"]
PIECES += ["y", "7", "#", "```", "1:2", "\ufffd", "a,b\n", "\n\n"]


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(content, landmarks=(), **options):
    """Returns all rows of bytes, text or a path, and the notes as one string."""
    path = content if isinstance(content, Path) else Path("table")
    if path is not content:
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    with Source(path, landmarks, **options) as source:
        return joined(list(source.blocks())), " ".join(source.notes)


def cells(block):
    assert not block.faults.any()
    return [[cell or "" for cell in row.values()] for row in block.table.to_pylist()]


def written(rows, **dialect):
    csv.writer(text := io.StringIO(), **dialect).writerows(rows)
    return text.getvalue()


def parquet(table, **options):
    pq.write_table(table, file := io.BytesIO(), **options)
    return file.getvalue()


def drawn_table(rng):
    """Returns a header and rows. The label, which is never empty, is in any column."""
    width, count = rng.integers(2, 6), rng.choice([1, 3, 40])
    pieces = rng.choice(PIECES, rng.integers(1, 9))
    rows = [
        ["".join(rng.choice(pieces, rng.choice([0, 1, 2, 30]))) for _ in range(width)]
        for _ in range(count)
    ]
    header, place = [f"c{k}" for k in range(width)], rng.integers(width)
    header[place] = "y"
    for row in rows:
        row[place] = str(rng.choice(["y", "n", "1"]))
    return header, rows


@pytest.mark.parametrize("separator", ",;\t|")
@pytest.mark.parametrize("writer", ["csv", "pandas"])
def test_drawn_tables_are_read_back_cell_for_cell(monkeypatch, separator, writer):
    rng = np.random.default_rng([ord(separator), len(writer)])
    for _ in range(20):
        header, rows = drawn_table(rng)
        size = int(rng.choice([100, 2**20]))
        monkeypatch.setattr(_compression, "PIECE_BYTES", size)
        monkeypatch.setattr(_text, "CHUNK_BYTES", size)
        monkeypatch.setattr(_delimited, "COLUMN_BYTES", size // 4 * rng.integers(2))
        quoting = int(rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]))
        if writer == "csv":
            text = written([header, *rows], delimiter=separator, quoting=quoting)
        else:
            # Python quotes a carriage return only if it is part of the line's end.
            ending = "\r\n" if "\r" in "".join(map("".join, rows)) else "\n"
            text = pd.DataFrame(rows, columns=header).to_csv(
                sep=separator,
                index=bool(rng.integers(2)),
                quoting=quoting,
                lineterminator=ending,
            )
        block, _ = read(text)
        assert block.table.column_names == header, text
        assert cells(block) == rows, text
        reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator)
        assert block.lines.tolist() == [reader.line_num + 1 for _ in reader][:-1]


@pytest.mark.parametrize("has_stray", [False, True])
def test_a_cell_may_start_with_a_line_break(has_stray):
    rows = [["\nGreat phone, thanks\nwould buy again", "1"], ["bad", "0"]]
    text = written([["text", "label"], *rows]) + '12" wide,1\n' * has_stray
    assert cells(read(text)[0]) == rows + [['12" wide', "1"]] * has_stray


def test_a_short_row_among_tall_ones_is_named_by_its_line():
    block, _ = read('x,label\n"a\nb",1\ncut\n"c\n\nd",0\n1,2,3\ne,1\n')
    assert block.lines.tolist() == [2, 4, 5, 8, 9]
    assert block.faults.astype(bool).tolist() == [False, True, False, True, False]
    assert block.column("x").to_pylist() == ["a\nb", None, "c\n\nd", None, "e"]


@pytest.mark.parametrize(
    "text",
    [
        ",a,smoker,y\n0,0.5,y,1\n1,0.7,n,0\n",
        ",y\n0,y\n1,n\n",
        ",,event,click\n0,0,click,1\n0,1,view,0\n",
        "a,b,y,\n1,y,0,x\n2,n,1,z\n",
        "tags,y\nclick;view;buy,1\nview;buy;y,0\nbuy;y;click,1\na;b;c,0\na;b;c,0\n",
        "PAR1,PAR2,label\n1,2,0\n",
        "MATLAB,label\n1,0\n",
        "at:utc\tlabel\n1\t12:30\n0\t13:30\n1\t14:30\n",
    ],
)
def test_the_first_row_of_a_valid_file_is_its_header(text):
    first, *rows = csv.reader(
        io.StringIO(text), delimiter="\t" if "\t" in text else ","
    )
    block, _ = read(text)
    assert block.table.column_names == [name for name in first if name]
    assert len(block) == len(rows)


@pytest.mark.parametrize("rows", ["1,y,0\n2,n,1\n", "a,n,no\nb,y,no\nc,n,yes\n"])
def test_a_row_of_data_is_no_header_though_it_holds_the_name_of_a_label(rows):
    with pytest.raises(InputError, match="--label"):
        read("age,smoker,churn\n" + rows)


def test_a_header_below_a_row_of_group_titles_is_found():
    block, _ = read("Customer,Customer,Order\nage,town,label\n1,Ulm,0\n2,Bonn,1\n")
    assert block.table.column_names == ["age", "town", "label"]


def test_one_column_needs_no_separator():
    texts = ["a|b", "a;b", "a, b", "a\tb"]
    block, _ = read(written([["text"], *([text] for text in texts)]), ["text"])
    assert block.column("text").to_pylist() == texts


@pytest.mark.parametrize("separator", " ,\t")
@pytest.mark.parametrize("names", [['"7"', '"2"', '"Ulm"'], ["1", "2", "3"]])
def test_the_row_names_of_r_are_left_out_and_noted(separator, names):
    rows = [['"x"', '"y"'], *([name, '"y"', "1"] for name in names)]
    block, notes = read("".join(separator.join(row) + "\n" for row in rows))
    assert block.table.to_pydict() == {"x": ["y"] * 3, "y": ["1"] * 3}
    assert "has no name" in notes


def test_a_quote_after_a_backslash_gets_advice_that_works():
    text = 'town,label\nUlm,0\n"the \\"old\\", town",1\n'
    assert 'Replace each \\" in the file by ""' in read(text)[0].faults[1]
    assert cells(read(text.replace('\\"', '""'))[0])[1] == ['the "old", town', "1"]


@pytest.mark.parametrize("name", PACKERS)
def test_joined_streams_are_all_read(name):
    padding = bytes(4) if name == "gzip" else b""
    if name == "zstd":
        padding = struct.pack("<III", 0x184D2A50, 4, 0)  # A skippable frame.
    streams = map(PACKERS[name], [b"x,label\n1,0\n", b"2,1\n", b"", b"3,0\n"])
    block, _ = read(padding.join(streams) + padding)
    assert block.column("x").to_pylist() == ["1", "2", "3"]


def test_a_stream_that_follows_padding_is_never_lost_in_silence():
    with pytest.raises(InputError, match="more after its last whole stream"):
        read(bytes(4).join(map(lzma.compress, [b"x,label\n1,0\n", b"2,1\n"])))


def test_zstd_may_have_a_long_window():
    data = b"x,label\n" + b"1,0\n" * 9
    block = (len(data) << 3 | 1).to_bytes(3, "little") + data
    assert len(read(b"\x28\xb5\x2f\xfd\0" + bytes([31 - 10 << 3]) + block)[0]) == 9


@pytest.mark.skipif(os.name != "posix", reason="It needs a named pipe.")
@pytest.mark.parametrize("name", PACKERS)
def test_a_pipe_may_deliver_one_byte_at_first(name):
    os.mkfifo("pipe")
    content = PACKERS[name](b"x,label\n1,0\n")

    def write():
        with open("pipe", "wb", buffering=0) as pipe:
            pipe.write(content[:1])
            time.sleep(0.05)
            pipe.write(content[1:])

    threading.Thread(target=write).start()
    assert cells(read(Path("pipe"))[0]) == [["1", "0"]]


def spoilt(content, rng, count):
    """Yields copies that are cut short, or have one bit or some bytes changed."""
    for place in rng.integers(1, len(content), count):
        copy = bytearray(content)
        copy[place] ^= 1 << rng.integers(8)
        yield bytes(copy)
        if place % 3 == 0:
            yield content[:place]
        if place % 3 == 1:
            yield content[:place] + rng.bytes(9) + content[place + 9 :]


@pytest.mark.parametrize("name", [*PACKERS, "Parquet"])
def test_a_damaged_file_gives_its_whole_content_or_an_error(name):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"x": rng.normal(size=300), "town": rng.choice(["Ulm", "Bonn", None], 300)}
    ).assign(label=rng.integers(2, size=300))
    text = frame.to_csv(index=False).encode()
    if name == "Parquet":
        table = pa.Table.from_pandas(frame)
        content = parquet(table, write_page_checksum=True, row_group_size=200)
        copies = spoilt(content, rng, 150)
        # The footer, which names the columns, has no checksum.
        checked = content[: -8 - int.from_bytes(content[-8:-4], "little")]
    else:
        first, second = PACKERS[name](text[:4000]), PACKERS[name](text[4000:])
        content = checked = first + second
        # A cut between two streams leaves a valid file.
        copies = (c for c in spoilt(content, rng, 60) if c != first)
        if name == "zstd":  # Arrow writes no checksum, so only a cut can be told.
            copies = (c for c in copies if content.startswith(c))
    whole, refused = read(content)[0].table, 0
    for copy in copies:
        try:
            table = read(copy, ["label"])[0].table
        except InputError:
            refused += 1
        else:
            is_sound = table.to_pydict() == whole.to_pydict()
            assert is_sound or (len(copy) == len(content) and copy.startswith(checked))
    assert refused > 10


def test_a_partitioned_folder_has_the_columns_that_pandas_reads():
    frame = pd.DataFrame({"label": range(6), "town": ["Ulm", "Köln am Rhein"] * 3})
    frame.assign(year=[2020] * 3 + [2021] * 3).to_parquet(
        "orders", partition_cols=["town", "year"]
    )
    Path("orders/_SUCCESS").touch()
    table = read(Path("orders"))[0].table
    expected = pd.read_parquet("orders").astype({"year": str})
    assert table.sort_by("label").to_pydict() == expected.sort_values("label").to_dict(
        "list"
    )
    assert pa.types.is_dictionary(table["year"].type)
    assert "name a column, town" in read(next(Path("orders").rglob("*.parquet")))[1]


def test_the_files_of_a_folder_may_differ_in_their_columns():
    Path("orders").mkdir()
    with pytest.raises(InputError, match="no Parquet file"):
        read(Path("orders"))
    pq.write_table(pa.table({"label": [0], "x": [1]}), "orders/a.parquet")
    pq.write_table(pa.table({"z": ["new"], "x": [0.5], "label": [1]}), "orders/b")
    assert read(Path("orders"))[0].table.to_pydict() == {
        "label": [0, 1],
        "x": [1, 0.5],
        "z": [None, "new"],
    }
    Path("orders/c.csv").write_text("label,x\n1,2\n")
    with pytest.raises(InputError, match=r"c\.csv"):
        read(Path("orders"))


def test_the_index_of_a_frame_is_a_column_only_if_it_is_asked_for():
    index = pd.Index([7, 2], name="sample")
    content = pd.DataFrame({"label": [0, 1]}, index).to_parquet()
    block, notes = read(content)
    assert block.table.column_names == ["label"]
    assert "Left out sample" in notes
    assert read(content, wanted=["Sample"])[0].column("sample").to_pylist() == [7, 2]


def test_row_groups_may_have_their_own_categories():
    names = [[f"{group}-{k}" for k in range(100)] for group in range(4)]
    frames = [pd.DataFrame({"label": pd.Categorical(part)}) for part in names]
    tables = [pa.Table.from_pandas(frame) for frame in frames]
    with pq.ParquetWriter("t.parquet", tables[0].schema) as writer:
        for table in tables:
            writer.write_table(table)
    block, _ = read(Path("t.parquet"))
    assert block.column("label").to_pylist() == np.ravel(names).tolist()


def test_a_categorical_column_of_numbers_stays_one():
    block, _ = read(pd.DataFrame({"label": pd.Categorical([7, 9])}).to_parquet())
    assert Survey().kinds({"x": block.column("label")}, {}) == {"x": Kind("category")}


ID = uuid.UUID(int=7)


@pytest.mark.parametrize(
    ("make", "text"),
    [
        (lambda: pa.array([ID.bytes, None], pa.uuid()), str(ID)),
        (lambda: pa.array([b"\x01\xff", None]), "\x01\\xff"),
        (lambda: pa.array([b"ab", None], pa.binary(2)), "ab"),
        (lambda: pa.array([b"\xff", None]).dictionary_encode(), "\\xff"),
        (lambda: pa.array(np.float16([1.5, 0]), mask=np.array([False, True])), "1.5"),
        (lambda: pa.array(pd.array(["2020-03", None], "period[M]")), "2020-03-01"),
        (lambda: pa.array(np.array(["9999-12-31", "NaT"], "M8[us]")), "9999-12-31"),
    ],
    ids=["uuid", "binary", "fixed", "coded", "half", "period", "int96"],
)
def test_a_rare_type_of_column_is_read(make, text):
    table = pa.table({"x": make(), "lists": [[1], []]})
    block, _ = read(parquet(table, use_deprecated_int96_timestamps=True))
    empty, filled = as_text(block[np.array([1, 0])].column("x")).to_pylist()
    assert (empty, filled.partition(" ")[0]) == (None, text)


def test_infinity_in_a_file_is_an_empty_cell_with_a_warning():
    for texts in (["1", "inf", "-inf"], ["1", " Infinity", "-Inf"]):
        values, doubt = read_numbers(pa.array(texts), ".")
        np.testing.assert_array_equal(values, [1, np.nan, np.nan])
        assert "infinite" in doubt
        assert Survey().kinds({"x": pa.array(texts)}, {}) == {"x": Kind("number")}
    block, notes = read(parquet(pa.table({"x": [1, np.inf]})))
    assert block.column("x").to_pylist() == [1, None]
    assert "In column 'x', an infinite" in notes


@pytest.mark.parametrize("form", ["csv", "svmlight", "plain", "dictionary", "category"])
def test_blocks_are_bounded_in_bytes_wherever_the_long_rows_are(monkeypatch, form):
    monkeypatch.setattr(_blocks, "MOST_BYTES", 10**5)
    monkeypatch.setattr(_parquet, "BATCH_BYTES", 10**5)
    texts = ["1:1"] * 3000 + ["1:1 " * 2500 + "2:1"] * 200
    frame = pd.DataFrame({"label": 1, "features": texts})
    Path("t").write_bytes(
        {
            "csv": lambda: frame.to_csv(index=False).encode(),
            "svmlight": lambda: "".join(f"1 {text}\n" for text in texts).encode(),
            "plain": lambda: frame.to_parquet(use_dictionary=False),
            "dictionary": frame.to_parquet,
            "category": frame.astype("category").to_parquet,
        }[form]()
    )
    with Source(Path("t")) as source:
        parts = [block.column("features").to_pylist() for block in source.blocks()]
    assert [text.strip() for part in parts for text in part] == texts
    assert max(len("".join(part)) for part in parts) < 1.2e5


@pytest.mark.parametrize("encoding", ["DELTA_BYTE_ARRAY", "DELTA_LENGTH_BYTE_ARRAY"])
def test_text_in_parquet_may_be_delta_encoded(encoding):
    table = pa.table({"town": ["Ulm", "Ulmen", None]})
    content = parquet(table, use_dictionary=False, column_encoding=encoding)
    assert read(content)[0].table.equals(table)


@pytest.mark.parametrize("key", ["year", "town"])
def test_a_folder_that_polars_partitioned_is_read(key):
    frame = pl.DataFrame(
        {"label": [0, 1, 2], "year": [20, None, 21], "town": ["a/b", "c", None]}
    )
    frame.write_parquet("orders", partition_by=key)
    table = read(Path("orders"))[0].table.sort_by("label")
    assert table.to_pydict() == frame.to_dict(as_series=False)


def test_a_column_may_be_text_in_only_some_files_of_a_folder():
    Path("orders").mkdir()
    for k, town in enumerate([["Ulm"], pd.Categorical(["Bonn"]), [np.nan]]):
        pd.DataFrame({"town": town}).to_parquet(f"orders/{k}")
    assert read(Path("orders"))[0].column("town").to_pylist() == ["Ulm", "Bonn", None]


def test_no_value_wraps_where_the_files_of_a_folder_differ():
    Path("orders").mkdir()
    for day, unit in ("9999-12-31", "us"), ("2020-12-31", "ns"):
        table = pa.table({"until": np.array([day], f"M8[{unit}]")})
        pq.write_table(table, f"orders/{unit}")
    assert [x.year for x in read(Path("orders"))[0].column("until").to_pylist()] == [
        2020,
        9999,
    ]
    pq.write_table(pa.table({"id": np.uint64([2**63])}), "orders/a")
    pq.write_table(pa.table({"id": [-1]}), "orders/b")
    with pytest.raises(InputError, match="disagree"):
        read(Path("orders"))


@pytest.mark.parametrize(
    "column",
    [
        pa.FixedShapeTensorArray.from_numpy_ndarray(np.ones((2, 3))),
        pa.ListArray.from_arrays([0, 1, 2], pa.array([bytes(16)] * 2, pa.uuid())),
    ],
    ids=["tensors", "lists of ids"],
)
def test_a_column_that_cannot_be_learnt_is_named(column):
    block, _ = read(parquet(pa.table({"odd": column, "label": [0, 1]})))
    assert block.column("label").to_pylist() == [0, 1]
    with pytest.raises(InputError, match=r"'odd'.*--drop"):
        Survey().kinds({"odd": block.column("odd")}, {})


@pytest.mark.skipif(os.name != "posix", reason="It needs a named pipe.")
def test_a_live_pipe_passes_each_row_on_before_the_next_is_written():
    os.mkfifo("pipe")
    answered, waits = threading.Semaphore(0), []

    def write():
        with open("pipe", "wb", buffering=0) as pipe:
            for text in (b"A title\nx,label\n1,0\n", b'"2\n",1\n3', b",0\n"):
                pipe.write(text)
                waits.append(answered.acquire(timeout=20))

    (thread := threading.Thread(target=write)).start()
    with Source(Path("pipe"), is_live=True) as source:
        rows = []
        for block in source.blocks():
            rows.append(cells(block))
            answered.release()
    thread.join()
    assert rows == [[["1", "0"]], [["2\n", "1"]], [["3", "0"]]]
    assert all(waits)
