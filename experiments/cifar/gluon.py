"""Reads a ResNet20 from a ``.params`` file of MXNet, which the paper's authors used.

MXNet is retired and does not run with NumPy 2, so the file is parsed here.
"""

import io
import math
import re
from pathlib import Path

import numpy as np

from experiments.cifar.resnet import weight_shapes
from experiments.common.files import InputError, reading

FILE_MAGIC = 0x112
ARRAY_MAGICS = (0xF993FAC9, 0xF993FACA)
DTYPES = {0: "<f4", 1: "<f8", 2: "<f2"}
# How Gluon's name ends, for each of ours. The last layer is handled by itself.
ENDINGS = {
    "kernel": "weight",
    "scale": "gamma",
    "bias": "beta",
    "mean": "mean",
    "var": "var",
}


def read_resnet20(path: Path) -> dict[str, np.ndarray]:
    """Returns the weights under our names, and with our order of axes.

    Gluon's names depend on how a network was saved, but always number its layers. So
    each weight is the lowest-numbered unused array whose name's ending and shape fit.
    """
    with reading(path, "a .params file of MXNet"):
        unused = _read_arrays(io.BytesIO(path.read_bytes()))
    weights = {}
    for name, shape in weight_shapes().items():
        ending = "bias" if name == "head/bias" else ENDINGS[name.rpartition("/")[2]]
        fitting = [
            key
            for key, array in unused.items()
            if key.endswith(ending) and array.shape == shape
        ]
        if not fitting:
            raise _other_network(path, f"it has no array for {name}")
        weights[name] = unused.pop(min(fitting, key=_by_number)).astype(np.float32)
    if unused:
        raise _other_network(path, f"it also holds {next(iter(unused))}")
    return weights


def _by_number(name: str) -> str:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(9), name)


def _read_arrays(file: io.BytesIO) -> dict[str, np.ndarray]:
    """Returns the arrays by name, with their axes in the order of Flax."""

    def take(dtype: str, count: int) -> np.ndarray:
        return np.frombuffer(file.read(count * np.dtype(dtype).itemsize), dtype, count)

    def take_array() -> np.ndarray:
        magic, storage, axes = take("<u4", 3).tolist()
        if magic not in ARRAY_MAGICS or storage != 0:
            raise ValueError("an array is sparse or damaged")
        shape = take("<i8", axes).tolist()
        _device_type, _device_id, dtype = take("<i4", 3).tolist()
        array = take(DTYPES[dtype], math.prod(shape)).reshape(shape)
        return array.transpose(2, 3, 1, 0) if axes == 4 else array.T

    def take_count() -> int:
        return int(take("<u8", 1)[0])

    if take("<u8", 2)[0] != FILE_MAGIC:
        raise ValueError("it does not begin as one")
    arrays = [take_array() for _ in range(take_count())]
    names = [take("u1", take_count()).tobytes().decode() for _ in range(take_count())]
    return dict(zip(names, arrays, strict=True))


def _other_network(path: Path, cause: str) -> InputError:
    return InputError(
        f"{path} holds another network: {cause}. Give the parameters of a ResNet20 "
        "with the layers of GluonCV's cifar_resnet20_v1."
    )
