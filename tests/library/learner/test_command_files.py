"""The command loses no row, destroys no file, and reports each failure."""

import gzip
import io
import os
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from expgrad_jax import linear
from expgrad_jax.learner.command import _console, _feed, _report
from expgrad_jax.learner.model import _storage
from expgrad_jax.learner.reader import _blocks, _output
from expgrad_jax.learner.reader._errors import InputError
from tests.commands import SMALL, one_column, saved
from tests.support import ROOT, exhaustive, extra

posix = pytest.mark.skipif(os.name != "posix", reason="It needs pipes and limits.")
X = np.random.default_rng(0).normal(size=300).round(3)
TABLE = one_column(X, X > 0)
ONCE = (*SMALL, "--passes", 1)


def contents():
    return {path.name: path.read_bytes() for path in Path().iterdir()}


@pytest.fixture
def pipe():
    """Returns a function that gives the path of a pipe with a short table in it."""
    ends = []

    def new():
        reader, writer = os.pipe()
        os.write(writer, TABLE.to_csv(index=False).encode())
        os.close(writer)
        ends.append(reader)
        return f"/dev/fd/{reader}"

    yield new
    for end in ends:
        os.close(end)


@posix
@pytest.mark.parametrize("name", ["m.npz", "m.unfinished.npz", "m.png"])
def test_a_file_that_is_not_ours_is_refused_before_learning(expgrad, pipe, name):
    saved(TABLE, "t.csv")
    with open(name, "wb") as file:
        np.savez(file, format_version=1, results=X)
    before = contents()
    for source in ("t.csv", pipe()):
        assert expgrad("learn", source, "--out", "m.npz") == 1
        assert expgrad.err.startswith(f"Error: {name} is not a ")
        assert contents() == before


def test_a_path_that_is_held_or_cannot_be_written_is_refused(expgrad, monkeypatch):
    monkeypatch.setattr(_output, "PATIENCE_SECONDS", 0)
    assert expgrad("learn", saved(TABLE, "t.csv"), "--out", "t.csv/m.npz") == 1
    assert expgrad.err.startswith("Error: t.csv/m.npz cannot be written")
    with _output.Output(Path("model.npz")):
        assert expgrad("learn", "t.csv") == 1
    assert expgrad.err.startswith("Error: model.npz is being written by another run")


@posix
def test_a_pipe_does_not_delete_an_unfinished_run(expgrad, pipe):
    expgrad.learn(TABLE, *ONCE)
    model = _storage.load(Path("model.npz"))
    model.run["status"] = "running"
    _storage.save(model, Path("model.unfinished.npz"))
    before = contents()
    assert expgrad("learn", pipe(), *ONCE) == 1
    assert "holds an unfinished run" in expgrad.err
    assert contents() == before
    assert expgrad("learn", pipe(), *ONCE, "--from", "model.unfinished.npz") == 0
    assert sorted(os.listdir()) == ["model.npz", "t.csv"]


def test_its_own_plot_is_replaced_and_a_failed_one_keeps_the_model(
    expgrad, monkeypatch
):
    def fail(*_):
        raise OSError(28, "No space left on device")

    for rows in (100, 200):
        expgrad.learn(TABLE[:rows], *ONCE, "--plot")
    saved(TABLE, "t.csv")
    before = contents()
    monkeypatch.setattr(_report, "plot", fail)
    assert expgrad("learn", "t.csv", *ONCE, "--plot") == 1
    assert "Error: model.png cannot be written: No space" in expgrad.err
    assert contents() == before


def test_with_no_out_a_model_of_other_rows_is_kept(expgrad):
    expgrad.learn(TABLE[:100], *ONCE)
    expgrad.learn(TABLE[:200], *ONCE)  # The file has grown.
    expgrad.learn(TABLE[:200], *ONCE, "--bits", 15)
    assert sorted(os.listdir()) == ["model.npz", "t.csv"]
    for name, rows in ("model.1.npz", TABLE[200:]), ("model.2.npz", TABLE):
        old = Path("model.npz").read_bytes()
        expgrad.learn(rows, *ONCE)
        assert name in expgrad.err
        assert Path(name).stat().st_mode == Path("model.npz").stat().st_mode
        assert Path(name).read_bytes() == old
    expgrad.learn(TABLE[200:], *ONCE, "--out", "model.npz")
    assert len(list(Path().glob("*.npz"))) == 3


@pytest.mark.parametrize("labels", [("No", "Yes"), (0, 1)])
@pytest.mark.parametrize("count", [200, extra(3000)])
def test_a_skipped_line_changes_nothing(expgrad, labels, count):
    ages = np.random.default_rng(0).integers(18, 80, count)
    table = one_column(ages, ages > 49).assign(stars=ages % 5)
    table["label"] = table.label.map(dict(enumerate(labels)))
    expgrad.learn(table)
    expected = expgrad.predict(table, "--probabilities")
    header, *rows = table.to_csv(index=False).splitlines()
    extras = ["Would you come back?,How old are you?,Rate us", "key b,key a,key c"]
    lines = [header, *extras, *rows[:50], "7,cut", *rows[50:]]
    expgrad.learn("\n".join(lines), "--skip-bad-lines")
    assert expgrad.predict(table, "--probabilities").equals(expected)


@pytest.mark.parametrize(
    ("early", "late", "bad"),
    [
        (["", ""], ["1", "2"], "Rate us"),
        (["01/02/2024", "02/02/2024"], ["03/02/2024", "04/02/2024"], "02/13/2024"),
    ],
    ids=["empty so far", "order of dates"],
)
def test_a_late_skipped_line_decides_no_column(expgrad, monkeypatch, early, late, bad):
    monkeypatch.setattr(_blocks, "MOST_ROWS", 256)
    text = TABLE.assign(z=early * 140 + late * 10).to_csv(index=False)
    columns = []
    for last in ("", f"1,no number,{bad}\n"):
        Path("model.npz").unlink(missing_ok=True)
        expgrad.learn(text + last, *ONCE, "--no-shuffle", "--skip-bad-lines")
        columns.append(_storage.load(Path("model.npz")).schema.columns)
    assert columns[0] == columns[1]


@pytest.mark.parametrize("held", ["model.npz", "model.png"])
def test_a_file_that_another_program_holds_costs_no_model(expgrad, monkeypatch, held):
    def refusing(rename):
        def wrapped(*names):
            if held in (Path(name).name for name in names):
                raise PermissionError(13, "Access is denied")
            return rename(*names)

        return wrapped

    expgrad.learn(TABLE[:100], *ONCE, "--plot")
    for name in ("rename", "replace"):
        monkeypatch.setattr(os, name, refusing(getattr(os, name)))
    assert expgrad("learn", saved(TABLE[100:], "t.csv"), *ONCE, "--plot") == 1
    assert sorted(_storage.load(x).seen for x in Path().glob("*.npz")) == [100, 200]


def test_an_encoding_can_be_given(expgrad):
    text = "label,Łódź\n" + "0,-1\n1,1\n" * 20
    Path("t.csv").write_bytes(text.encode("cp852"))
    assert expgrad("learn", "t.csv", *ONCE, "--encoding", "cp852") == 0
    assert "Numbers: Łódź" in expgrad.err
    assert expgrad("predict", "model.npz", "t.csv", "--encoding", "cp852") == 0
    for name, cause in ("utf-8", "not all in utf-8"), ("morse", "unknown encoding"):
        assert expgrad("predict", "model.npz", "t.csv", "--encoding", name) != 0
        assert cause in expgrad.err


def test_a_damaged_model_is_refused_or_unharmed(expgrad):
    expgrad.learn(TABLE, *ONCE)
    content, rng = Path("model.npz").read_bytes(), np.random.default_rng(0)
    whole, refused = _storage.to_arrays(_storage.load(Path("model.npz"))), 0
    directory = content.index(b"PK\1\2")
    places = [*rng.integers(len(content), size=50)]
    for place in [*places, *rng.integers(directory, len(content), 250)]:
        copy = bytearray(content)
        copy[place] ^= 1 << rng.integers(8)
        Path("copy.npz").write_bytes(copy if place % 9 else content[:place])
        try:
            model = _storage.load(Path("copy.npz"))
        except InputError:
            refused += 1
        else:
            np.testing.assert_equal(_storage.to_arrays(model), whole)
    assert refused > 100


@pytest.mark.parametrize(
    "edit",
    [
        ("x,z", "z,x"),
        ("0,1,\n1,,1\n", "0,,1\n1,1,\n"),
        ("1,2,3\n0,45,6", "1,24,3\n0,5,6"),
        ("0,7,8\n", "1,7,8\n"),
        ("0,7,8\n", "0,7,80\n"),
    ],
    ids=["header", "ticks", "digit", "last label", "last cell"],
)
def test_an_edited_file_is_learnt_anew(expgrad, edit):
    text = "label,x,z\n0,1,\n1,,1\n1,2,3\n0,45,6\n0,7,8\n"
    expgrad.learn(text, *ONCE)
    expgrad.learn(text.replace(",", ";"), *ONCE)
    assert "Learnt 0 examples" in expgrad.out
    expgrad.learn(text.replace(*edit), *ONCE)
    assert "Starting anew" in expgrad.err
    assert "Learnt 5 examples" in expgrad.out


def test_a_repeated_update_of_a_model_learns_nothing_twice(expgrad):
    expgrad.learn(TABLE[:100], *ONCE)
    for rows, learnt in [(200, 100), (200, 0), (300, 100), (300, 0)]:
        expgrad.learn(TABLE[100:rows], *ONCE, "--from", Path("model.npz").resolve())
        assert f"Learnt {learnt} examples" in expgrad.out
    assert _storage.load(Path("model.npz")).seen == 300


def test_a_later_file_with_other_columns_is_named_at_once(expgrad):
    first, more = saved(TABLE, "a.csv"), saved(TABLE.assign(amount=1), "b.csv")
    assert expgrad("learn", first, more, *ONCE) == 0
    assert "left out the column 'amount' of b.csv" in expgrad.err
    bad_line = saved("label,x,amount\n0,1,1\n1,2,1\n1,2,3,4\n", "c.csv")
    assert expgrad("learn", bad_line, first, *ONCE) == 1
    assert "Error: In a.csv: The table lacks the model's column 'amount'" in expgrad.err


def test_a_folder_is_learnt_and_an_index_can_be_named(expgrad):
    table = one_column(np.where(X > 0, "Ulm", "Bonn"), X > 0)
    table.index = pd.Index(np.argsort(X), name="sample")
    table.to_parquet("orders", partition_cols=["x"])
    for options in ([], ["--drop", "sample"]):
        assert expgrad("learn", "orders", *ONCE, *options) == 0
        assert "| x = Ulm" in expgrad.out
    assert expgrad("predict", "model.npz", "orders", "--keep", "sample,label") == 0
    result = pd.read_csv(io.StringIO(expgrad.out))
    assert sorted(result["sample"]) == [*range(300)]
    assert result.prediction.equals(result.label)


def test_the_advice_of_a_refusal_works(expgrad):
    whole = gzip.compress(TABLE.to_csv(index=False).encode())
    Path("t.gz").write_bytes(whole[:-200])
    assert expgrad("learn", "t.gz", *ONCE) == 1
    assert "whole copy" in expgrad.err
    assert "--skip-bad-lines" not in expgrad.err
    Path("t.gz").write_bytes(whole)
    assert expgrad("learn", "t.gz", *ONCE) == 0
    codes = one_column([*range(1000, 1299), "1011-N"], X > 0)
    assert expgrad("learn", saved(codes, "t.csv"), *ONCE) == 1
    assert "--categories" in expgrad.err
    expgrad.learn(codes, *ONCE, "--categories", "x")


def test_numbers_after_a_placeholder_get_a_warning(expgrad, monkeypatch):
    monkeypatch.setattr(_blocks, "MOST_ROWS", 256)
    monkeypatch.setattr(_feed, "BUFFER_ROWS", 256)
    for later, is_warned in [(X, True), ([f"c{x}" for x in X], False)]:
        expgrad.learn(
            one_column(["pending"] * 300 + [*later], [0, 1] * 300),
            *ONCE,
            "--no-shuffle",
        )
        assert ("'x' began with words" in expgrad.err) == is_warned


def start(*arguments, first="", **options):
    """Starts the command, unbuffered, after the statement ``first``."""
    code = f"{first}\nimport runpy; runpy.run_module('expgrad_jax', None, '__main__')"
    env = os.environ | {"PYTHONPATH": str(ROOT), "PYTHONUNBUFFERED": "1"}
    return subprocess.Popen(
        [sys.executable, "-c", code, *arguments], env=env, **options
    )


@exhaustive
@posix
def test_predict_fails_if_its_last_write_is_short(expgrad):
    expgrad.learn(TABLE, *ONCE)
    limit = "import resource as r; r.setrlimit(r.RLIMIT_FSIZE, (1000, 1000))"
    with open("p.csv", "wb") as file:
        options = {"first": limit, "stdout": file, "stderr": subprocess.PIPE}
        process = start("predict", "model.npz", "t.csv", **options)
    assert b"The predictions are incomplete" in process.communicate()[1]
    assert process.returncode == 1


@exhaustive
@posix
def test_learning_goes_on_when_nobody_reads_its_messages(expgrad):
    reader, writer = os.pipe()
    os.close(reader)
    process = start("learn", saved(TABLE, "t.csv"), stdout=writer, stderr=writer)
    os.close(writer)
    assert process.wait() == 0
    assert linear.load("model.npz").score(TABLE[["x"]], TABLE.label) > 0.95


@pytest.mark.parametrize(("blocks", "expected"), [(0, 12), (3, 3), (99, 1)])
def test_large_blocks_wait_in_the_place_of_several(blocks, expected):
    made = threading.Semaphore(0)
    items = (made.release() or k for k in range(30))
    size = blocks * _console.BLOCK_BYTES
    with _console.read_ahead(items, size=lambda _: size) as ahead:
        assert all(made.acquire(timeout=20) for _ in range(expected))
        assert not made.acquire(timeout=0.1)
        assert list(ahead) == [*range(30)]
