"""The table reader. Nothing here is compiled, so every case runs."""

import bz2
import csv
import gzip
import io
import lzma

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from expgrad_jax.learner.model import _hashing
from expgrad_jax.learner.reader import _compression, _delimited, _layout, _text
from expgrad_jax.learner.reader._blocks import joined
from expgrad_jax.learner.reader._cells import as_categories, split_words
from expgrad_jax.learner.reader._dates import read_dates
from expgrad_jax.learner.reader._errors import InputError
from expgrad_jax.learner.reader._kinds import Kind, Survey
from expgrad_jax.learner.reader._numbers import read_number, read_numbers
from expgrad_jax.learner.reader._source import Source


@pytest.fixture
def read(tmp_path):
    def read(content, landmark="label"):
        path = tmp_path / "table"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        with Source(path, [landmark]) as source:
            return joined(list(source.blocks())), source.notes

    return read


@pytest.mark.parametrize(
    "pack",
    [
        gzip.compress,
        bz2.compress,
        lzma.compress,
        lambda x: pa.compress(x, "zstd", True),
    ],
)
@pytest.mark.parametrize("is_parquet", [False, True])
def test_the_content_tells_the_format_and_the_compression(read, pack, is_parquet):
    frame = pd.DataFrame({"label": ["a", "b"], "town": ["Köln", "Ulm"]}, [7, 3])
    content = frame.to_parquet() if is_parquet else frame.to_csv(index=False).encode()
    assert read(pack(content))[0].table.to_pydict() == frame.to_dict("list")


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize("chunk", [50, 2**22])
def test_any_cell_that_python_writes_is_read_back(read, monkeypatch, separator, chunk):
    monkeypatch.setattr(_text, "CHUNK_BYTES", chunk)
    monkeypatch.setattr(_delimited, "COLUMN_BYTES", 0)
    monkeypatch.setattr(_compression, "PIECE_BYTES", chunk)
    rng = np.random.default_rng(0)
    pieces = ["a", "é", '"', separator, "\n", " b", '""']
    rows = [[str(k), "x" + "".join(rng.choice(pieces, 3)), "z"] for k in range(300)]
    csv.writer(text := io.StringIO(), delimiter=separator).writerows(
        [["label", "text", "end"], *rows]
    )
    block, _ = read(text.getvalue())
    assert [list(row.values()) for row in block.table.to_pylist()] == rows
    heights = [1 + row[1].count("\n") for row in rows]
    np.testing.assert_array_equal(block.lines, np.cumsum([2, *heights[:-1]]))


@pytest.mark.parametrize("separator", ",\t")
@pytest.mark.parametrize("is_closed", [False, True])
def test_a_stray_quote_swallows_no_row(read, separator, is_closed):
    cells = [f"item {k}" for k in range(2000)]
    cells[99] = '"' + cells[99]
    cells[599] += ' of 12"' * is_closed
    cells[699] += ' of 14"' * is_closed  # With only two quotes the file would be valid.
    block, _ = read(
        "".join(f"{a}{separator}{b}\n" for a, b in [("label", "x"), *enumerate(cells)])
    )
    assert len(block) == 2000
    bad = block.lines[block.faults.astype(bool)].tolist()
    assert bad == ([101] if separator == "," else [])
    assert block.column("x").to_pylist()[100:] == cells[100:]


@pytest.mark.parametrize("separator", ",\t")
def test_a_valid_cell_that_looks_like_rows_is_one_cell_with_a_warning(read, separator):
    letter = "\n".join(f"Line {k}{separator} and more" for k in range(9))
    block, notes = read(f'label{separator}x\n0{separator}"{letter}"\n1{separator}b\n')
    assert block.column("x").to_pylist() == [letter, "b"]
    assert "Warning: lines 2 to 10 are one row" in notes[-1]


@pytest.mark.parametrize(
    ("line", "cause"),
    [("1", "cut short"), ("1,2,3", "3 cells"), ("1,a\0b", "NUL"), ('1,"a"b', "quotes")],
)
def test_a_bad_line_keeps_its_place_and_names_its_cause(read, line, cause):
    block, _ = read(f"label,x\n0,a\n\n{line}\n1,b\n")
    assert block.lines.tolist() == [2, 4, 5]
    assert block.column("x").to_pylist() == ["a", None, "b"]
    assert cause in block.faults[1]


def test_what_surrounds_a_table_is_left_out_and_noted(read):
    block, notes = read(
        "```csv\nSales by label\n\nLabel,x\n0,1\n,\n# so far\n"
        "Label,x\n1,2\n0,3\nTotal,6\n```\n"
    )
    assert block.table.to_pydict() == {"Label": list("010"), "x": list("123")}
    for word in ("Markdown fence", "line 7", "'Total'"):
        assert word in " ".join(notes)


def test_a_column_with_no_name_is_noted_if_it_holds_something(read):
    assert read("label,x,\n0,1,\n")[1] == []
    assert "has no name" in read("label,x,\n0,1,2\n")[1][0]


def test_a_windows_accent_far_into_a_file_is_read(read, monkeypatch):
    monkeypatch.setattr(_compression, "PIECE_BYTES", 64)
    block, _ = read(("label,x\n" + "0,Ulm\n" * 99 + "1,Köln\n").encode("cp1252"))
    assert block.column("x")[-1].as_py() == "Köln"


@pytest.mark.parametrize(
    ("encoding", "cells"),
    [
        ("cp1252", ["£12", "£7"]),
        ("cp1252", ["12 €", "7 €"]),
        ("cp1252", ["Tromsø", "Århus", "it’s"]),
        ("cp1251", ["Москва", "Казань"]),
        ("cp932", ["東京の会社", "これは良いです"]),
        ("gbk", ["北京", "上海"]),
        *((name, ["Köln", "Ulm"]) for name in ("utf-8-sig", "utf-16-be", "utf-32")),
    ],
)
def test_text_is_read_in_the_encoding_that_it_was_saved_in(read, encoding, cells):
    text = '"label",x\n' + "".join(f"1,{cell}\n" for cell in cells * 50)
    block, notes = read(text.encode(encoding))
    assert block.column("x").to_pylist() == cells * 50
    assert ("--encoding" in "".join(notes)) == (not encoding.startswith("utf"))


@pytest.mark.parametrize("piece", range(200, 203))
def test_utf_8_is_read_whatever_comes_before_its_first_accent(read, monkeypatch, piece):
    monkeypatch.setattr(_compression, "PIECE_BYTES", piece)
    block, _ = read("label,x\n0,a\x0cb" + "c" * 182 + "\n1,K€ln\n" + "\0" * 4096)
    assert block.column("x")[-1].as_py() == "K€ln"


def test_a_stray_byte_in_utf_8_is_shown(read):
    with pytest.raises(InputError, match=r"not all in utf-8.*1,Ulm\\xff"):
        read(("label,x\n" + "0,Köln\n" * 20).encode() + b"1,Ulm\xff\n")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("1 | a:0.5 b:1\n-1 |user x y\n", "Vowpal Wabbit"),
        ("1 0:0:0.5 1:1:1\n0 0:0:2 1:4:1\n", "libffm"),
        ('{"label": 1, "x": 2}\n', "JSON"),
        (bytes(range(256)) * 9, "not text"),
        ("label," + "x" * 2000, "longer than"),
        ("label" + ",x" * 101 + "\n", "more than 100 columns"),
        (gzip.compress(b"label,x\n" + b"1,2\n" * 99)[:-9], "cut short"),
    ],
    # Ids must be the same in every worker, and gzip's bytes hold the time of day.
    ids=["vw", "libffm", "json", "binary", "long line", "many columns", "cut gzip"],
)
def test_a_file_that_cannot_be_read_is_refused_by_cause(
    read, monkeypatch, content, cause
):
    monkeypatch.setattr(_text, "LONGEST_LINE", 1000)
    monkeypatch.setattr(_layout, "MOST_COLUMNS", 100)
    with pytest.raises(InputError, match=cause):
        read(content)


def test_svmlight_lines_may_lack_labels_but_not_have_several(read):
    text = "# made up\n+1 1:2\t3:4 # remark\n\n7:1\n0\n"
    block, _ = read(text)
    assert block.column("label").to_pylist() == ["+1", "", "0"]
    assert block.lines.tolist() == [2, 4, 5]
    with pytest.raises(InputError, match=r"Line 6 .* several labels"):
        read(text + "1,2 7:1\n")


@pytest.mark.parametrize(
    ("cell", "mark", "number"),
    [
        ("76.630 €", ",", 76630),
        ("-$76,630.5", ".", -76630.5),
        ("(87381)", ".", -87381),
        ("76630 EUR", ".", 76630),
        ("₹1,76,630", ".", 176630),
        ("2089.5-", ".", -2089.5),
        ("25%", ".", 0.25),
        ("1 234,5", ",", 1234.5),
        ("1,23", ".", None),
        ("12 apples", ".", None),
    ],
)
def test_a_cell_is_read_in_any_common_notation(cell, mark, number):
    assert read_number(cell, mark) == number


@pytest.mark.parametrize("mark", ".,")
def test_a_cell_is_one_number_whatever_stands_beside_it(mark):
    cells = [
        "4.812",
        "4,812",
        "10,50",
        "+1.5",
        "1e3",
        ".5",
        "5.",
        "NaN",
        "inf",
        " 7",
        "x",
    ]
    together = read_numbers(pa.array(cells), mark)
    alone = [read_numbers(pa.array([cell]), mark).values[0] for cell in cells]
    np.testing.assert_array_equal(together.values, alone)
    assert alone[:3] == ([4.812, 4812, 10.5] if mark == "." else [4812, 4.812, 10.5])
    assert "--decimal" in together.doubt


def test_a_date_is_one_day_in_every_spelling():
    cells = [
        "1970-02-03",
        "1970/2/3",
        "3.2.1970",
        "03/02/70",
        "3-Feb-70",
        "Feb 3, 1970",
    ]
    cells += ["3rd February 1970", "1970-02-03T00:00:00Z", "03/02/1970 12:00 AM"]
    assert set(read_dates("day", pa.array(cells), True).values) == {33}
    assert read_dates("day", pa.array(["02/03/1970 6:00 pm"]), False).values == 33.75
    with pytest.raises(InputError, match="--day-first or --month-first"):
        read_dates("day", pa.array(cells), None)
    assert read_dates("day", pa.array(["03/02/70", "13/02/70"]), None).values[0] == 33


def test_one_instant_is_one_number_in_every_time_zone():
    instants = pd.Series(pd.to_datetime(["1970-02-03 23:00Z", "2024-07-01 00:07Z"]))
    days = (instants - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1)
    for zone in ("UTC", "Europe/Berlin", "America/St_Johns", "Asia/Kolkata"):
        local = instants.dt.tz_convert(zone)
        clock = (local.dt.tz_localize(None) - pd.Timestamp(0)) / pd.Timedelta(days=1)
        for cells in (pa.array(local), pa.array([t.isoformat() for t in local])):
            for kind, expected in [
                (Kind("date"), days),
                (Kind("date", ignores_zone=True), clock),
            ]:
                np.testing.assert_allclose(
                    kind.read("t", cells).values, expected, 1e-12
                )


@pytest.mark.parametrize("cells", [[True, None, False], ["TRUE", "NA", " false"]])
@pytest.mark.parametrize("mark", ".,")
def test_true_and_false_are_one_and_zero(cells, mark):
    assert Survey().kinds({"x": pa.array(cells)}, {}) == {"x": Kind("number")}
    values = read_numbers(pa.array(cells), mark).values
    np.testing.assert_array_equal(values, [1, np.nan, 0])
    words = {"x": pa.array(["true", "false", "unsure"])}
    assert Survey().kinds(words, {}) == {"x": Kind("category")}


def test_later_rows_settle_the_order_of_dates():
    first = {"day": pa.array(["01/03/2024", "01/04/2024"])}
    survey = Survey(read_ahead=lambda _: [pa.array(["13/04/2024"])])
    assert survey.kinds(first, {}) == {"day": Kind("date", day_first=True)}
    assert (survey := Survey()).kinds(first, {})["day"].day_first is False
    assert "--day-first" in survey.notes[0]


def test_a_category_has_one_spelling():
    cells = [
        "7",
        "7.0",
        " 07",
        "70",
        "7.5",
        "0",
        "N/A",
        "NA",
        "a\u0301  b",
        "1,000",
        "Ｕlm",
    ]
    plain = ["7", "7", "7", "70", "7.5", "0", "", "NA", "á b", "1,000", "Ulm"]
    assert as_categories(pa.array(cells)).to_pylist() == plain


def test_words_stay_whole_in_every_script():
    words, rows = split_words(pa.array(["यह फ़िल्म ठीक", None, "Très_bien, 很好!"]))
    assert words.to_pylist() == ["यह", "फ़िल्म", "ठीक", "très_bien", "很", "好"]
    assert rows.tolist() == [0, 0, 0, 2, 2, 2]


def test_the_hash_is_the_released_one_and_spreads_evenly():
    def slot(name):
        data, total, mask = name.lower().encode(), 0, 2**64 - 1
        for k in range(len(data) // 8 + 1):
            x = int.from_bytes(data[8 * k : 8 * k + 8], "little")
            x = (x + (k + 1) * 0x9E3779B97F4A7C15) & mask
            x = ((x ^ x >> 30) * 0xBF58476D1CE4E5B9) & mask
            x = ((x ^ x >> 27) * 0x94D049BB133111EB) & mask
            total += x ^ x >> 31
        return (total & mask) >> 44

    names = ["", "7", "shop = 3", "Town = KÖLN am Rhein"]
    assert _hashing.slots(pa.array(names), 20).tolist() == [*map(slot, names)]
    many = _hashing.slots(pa.array([f"user = {k}" for k in range(2**16)]), 16)
    assert len(set(many)) / 2**16 == pytest.approx(1 - 1 / np.e, abs=0.01)
