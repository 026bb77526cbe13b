"""Every output is checked, locked, and written whole or not at all."""

import io
import os
import stat
import struct
import sys
from pathlib import Path

import numpy as np
import pytest

from expgrad_jax.learner.reader import _output
from expgrad_jax.learner.reader._arrays import read_arrays
from expgrad_jax.learner.reader._errors import InputError, reading
from expgrad_jax.learner.reader._output import Content, Output, replacing, write_all

posix = pytest.mark.skipif(os.name != "posix", reason="It needs links and modes.")
NOTE = Content("a note", lambda path: path.read_text().startswith("note"))
OUT = Path("out")


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(_output, "PATIENCE_SECONDS", 0)


def write(path, text="note 2"):
    with replacing(path, NOTE) as partial:
        partial.write_text(text)


@posix
def test_a_link_is_followed_and_a_mode_is_kept():
    write(real := Path("folder/real"), "note 1")
    real.chmod(0o640)
    OUT.symlink_to(real)
    write(OUT)
    assert OUT.is_symlink()
    assert (real.read_text(), stat.S_IMODE(real.stat().st_mode)) == ("note 2", 0o640)
    assert os.listdir("folder") == ["real"]


@posix
@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: OUT.write_text("my diary"), "is not a note"),
        (OUT.mkdir, "is a folder"),
        (lambda: os.mkfifo(OUT), "is not a regular file"),
    ],
)
def test_what_is_not_ours_is_refused_even_if_it_appears_late(make, cause):
    with Output(OUT, NOTE) as output:
        make()
        before = OUT.stat()
        with pytest.raises(InputError, match=cause), output.replacing() as partial:
            partial.write_text("note")
    with pytest.raises(InputError, match=cause), Output(OUT, NOTE):
        pytest.fail("The work has begun.")
    assert os.path.samestat(before, OUT.stat())
    assert os.listdir() == ["out"]


def test_one_writer_at_a_time_holds_a_file():
    with Output(OUT), pytest.raises(InputError, match="another run"):
        write(Path("elsewhere/../out"))
    write(OUT)
    assert OUT.read_text() == "note 2"


def test_a_failure_keeps_the_old_file_and_names_it():
    def fill_the_disk():
        with replacing(OUT) as partial:
            partial.write_text("half")
            raise OSError(28, "No space left on device")

    write(OUT, "note 1")
    with pytest.raises(OSError, match="out cannot be written: No space"):
        fill_the_disk()
    assert (os.listdir(), OUT.read_text()) == (["out"], "note 1")


def test_a_finished_file_survives_a_refused_rename(monkeypatch):
    def refuse(*_):
        raise PermissionError(13, "Access is denied")

    write(OUT, "note 1")
    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", refuse)
        with pytest.raises(OSError, match=r"The new file is .*out\.1;"):
            write(OUT)
    write(OUT, "note 3")
    assert Path("out.1").read_text() == "note 2"


@pytest.mark.skipif(sys.platform != "linux", reason="It needs POSIX access lists.")
@pytest.mark.parametrize("kind", ["access", "default"])
def test_a_replaced_file_has_its_old_access_list(kind):
    def lists():
        return {name: os.getxattr(OUT, name) for name in os.listxattr(OUT)}

    nobody = 2**32 - 1
    entries = [
        (1, 7, nobody),
        (2, 6, 12345),
        (4, 0, nobody),
        (16, 6, nobody),
        (32, 0, nobody),
    ]
    value = struct.pack("<I", 2) + b"".join(struct.pack("<HHI", *e) for e in entries)
    write(OUT, "note 1")
    try:
        os.setxattr(OUT if kind == "access" else ".", f"system.posix_acl_{kind}", value)
    except OSError:
        pytest.skip("This file system has no access lists.")
    before = lists(), OUT.stat().st_mode
    write(OUT)
    assert (lists(), OUT.stat().st_mode) == before


def test_the_files_of_a_killed_run_are_removed():
    with Output(OUT) as output, output.replacing():
        left = os.listdir()
    for name in left:
        Path(name).write_text("half")
    write(OUT)
    assert (len(left), os.listdir()) == (2, ["out"])


def test_a_short_write_is_continued():
    class Slow(io.BytesIO):
        def write(self, data):
            return super().write(data[:3])

    write_all(stream := Slow(), b"0123456789")
    assert stream.getvalue() == b"0123456789"


def test_a_flipped_bit_in_the_headers_of_an_archive_changes_no_array():
    arrays = {"first": np.zeros(9999, np.int8), "second": np.arange(3), "third": 7}
    np.savez(path := Path("a.npz"), **arrays)
    content, refused = path.read_bytes(), 0
    for place in [*range(130), *range(len(content) - 200, len(content))]:
        for bit in (1, 16, 64):
            copy = bytearray(content)
            copy[place] ^= bit
            path.write_bytes(copy)
            try:
                with reading(path, "an archive"):
                    found = read_arrays(path)
            except InputError:
                refused += 1
            else:
                np.testing.assert_equal(found, arrays)
    assert refused > 300
