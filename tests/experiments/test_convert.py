import struct

import numpy as np
import pytest

from experiments.cifar import gluon, resnet
from experiments.common.files import load_arrays
from tests.support import SHARED, needs_shared

# What MXNet 1.9.1 writes for `nd.save(path, {"w": nd.array([[1, 2, 3], [4, 5, 6]])})`.
SAMPLE = bytes.fromhex(
    "120100000000000000000000000000000100000000000000c9fa93f90000000002000000"
    "020000000000000003000000000000000100000000000000000000000000803f00000040"
    "00004040000080400000a0400000c0400100000000000000010000000000000077"
)


def as_params(arrays):
    parts = [struct.pack("<3Q", 0x112, 0, len(arrays))]
    for x in arrays.values():
        header = 0xF993FAC9, 0, x.ndim, *x.shape, 1, 0, 0
        parts += [struct.pack(f"<3I{x.ndim}q3i", *header), x.tobytes()]
    parts.append(struct.pack("<Q", len(arrays)))
    parts += [struct.pack("<Q", len(name)) + name.encode() for name in arrays]
    return b"".join(parts)


def in_gluon(path=resnet.SHIPPED_WEIGHTS):
    weights, arrays = load_arrays(path, "weights"), {}
    for number, name in enumerate(resnet.weight_shapes()):
        kind, x = name.rpartition("/")[2], weights[name]
        ending = "bias" if name == "head/bias" else gluon.ENDINGS[kind]
        arrays[f"{number}.{ending}"] = x.transpose(3, 2, 0, 1) if x.ndim == 4 else x.T
    return dict(sorted(arrays.items()))  # Gluon's `export` also mixes up the layers.


def test_the_tests_write_files_as_mxnet_does():
    assert as_params({"w": np.float32([[1, 2, 3], [4, 5, 6]])}) == SAMPLE


def test_a_network_comes_back_whole(run, tmp_path):
    (tmp_path / "net.params").write_bytes(as_params(in_gluon()))
    status, out, _ = run("convert", tmp_path / "net.params")
    assert status == 0
    assert "are not the weights" in out
    np.testing.assert_equal(
        load_arrays(tmp_path / "results/paper-resnet20.npz", "weights"),
        load_arrays(resnet.SHIPPED_WEIGHTS, "weights"),
    )


@needs_shared
def test_the_authors_weights_are_recognised(run, tmp_path):
    arrays = in_gluon(SHARED / "paper-resnet20.npz")
    (tmp_path / "net.params").write_bytes(as_params(arrays))
    assert "are the weights" in run("convert", tmp_path / "net.params")[1]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        pytest.param(lambda: b"", "of MXNet", id="empty"),
        pytest.param(lambda: b"<html>" * 9, "of MXNet", id="page"),
        pytest.param(lambda: SAMPLE[:70], "of MXNet", id="cut"),
        pytest.param(lambda: SAMPLE[:36] + b"\x7f" * 69, "of MXNet", id="damaged"),
        pytest.param(lambda: SAMPLE, "no array for stem/kernel", id="smaller"),
        pytest.param(
            lambda: as_params(in_gluon() | {"more": np.ones(1, "f4")}),
            "also holds more",
            id="larger",
        ),
    ],
)
def test_another_file_is_refused(run, tmp_path, content, cause):
    (tmp_path / "net.params").write_bytes(content())
    status, _, error = run("convert", tmp_path / "net.params")
    assert status == 1
    assert cause in error
    assert not (tmp_path / "results/paper-resnet20.npz").exists()
