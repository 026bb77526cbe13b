"""Loads CIFAR-10 (Krizhevsky, 2009) from the official archive or a local copy."""

import io
import re
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath
from typing import Literal, NamedTuple

import numpy as np
import pooch

from experiments.cifar.photos import SIDE, read_photo
from experiments.common.files import InputError, reading
from experiments.common.pictures import SUFFIXES

URL = "https://www.cs.toronto.edu/~kriz/cifar-10-binary.tar.gz"
SHA256 = "c4a38c50a1bc5f3a1c5537f2155ab9d68f9f25eb1ed8d9ddda3db29a59bca1dd"
CLASSES = (
    "airplane", "automobile", "bird", "cat", "deer",
    "dog", "frog", "horse", "ship", "truck",
)  # fmt: skip
BATCH_NAMES = {"train": r"data_batch_\d+\.bin", "test": r"test_batch\.bin"}
RECORD_BYTES = 1 + 3 * SIDE * SIDE

Split = Literal["train", "test"]


class Images(NamedTuple):
    """NHWC bytes and their class indices."""

    pixels: np.ndarray
    labels: np.ndarray


def download(cache: Path | None = None, url: str = URL, sha256: str = SHA256) -> Path:
    """Fetches the archive once. It enters the cache only if its checksum holds."""
    try:
        return Path(
            pooch.retrieve(
                url,
                f"sha256:{sha256}",
                fname="cifar-10-binary.tar.gz",
                path=cache or pooch.os_cache("expgrad_jax"),
                progressbar=True,
            )
        )
    except (OSError, ValueError) as error:
        raise InputError(
            f"could not download {url} ({error}); give a local copy with --data."
        ) from error


def load_cifar10(source: Path | None, split: Split) -> Images:
    """Reads one split from a folder or an archive, or else from the download.

    The source holds the official ``.bin`` batches, or pictures named
    ``<split>/<class>/<name>``, at any depth.
    """
    source = source or download()
    parts = {}
    with reading(source, "a CIFAR-10 folder or archive"):
        for name, read in _members(source):
            if re.fullmatch(BATCH_NAMES[split], name.name):
                parts[name] = _decode_batch(name, read())
            elif _is_picture(name, split):
                parts[name] = _decode_picture(name, read())
    if not parts:
        raise InputError(
            f"{source} has no {split} images; it needs the official .bin batches "
            f"or pictures under {split}/<class>/."
        )
    ordered = [parts[name] for name in sorted(parts)]
    return Images(*map(np.concatenate, zip(*ordered, strict=True)))


def to_unit_range(pixels: np.ndarray) -> np.ndarray:
    """Converts bytes to the network's input."""
    return pixels.astype(np.float32) / 255


def _members(source: Path) -> Iterator[tuple[PurePosixPath, Callable[[], bytes]]]:
    """Yields each file's name and a reader that is valid until the next one."""
    if source.is_dir() or source.suffix == ".bin":
        for path in source.rglob("*") if source.is_dir() else [source]:
            yield PurePosixPath(path.absolute().as_posix()), path.read_bytes
    elif zipfile.is_zipfile(source):
        with zipfile.ZipFile(source) as archive:
            for name in archive.namelist():
                yield PurePosixPath(name), zipfile.Path(archive, name).read_bytes
    else:
        with tarfile.open(source) as tar:
            for member in tar:
                if member.isfile() and (file := tar.extractfile(member)):
                    yield PurePosixPath(member.name), file.read


def _is_picture(name: PurePosixPath, split: Split) -> bool:
    return (
        name.suffix.lower() in SUFFIXES
        and name.parent.parent.name.lower() == split
        and not name.name.startswith(".")  # macOS adds a "._" twin of each file.
    )


def _decode_batch(name: PurePosixPath, content: bytes) -> Images:
    if not content or len(content) % RECORD_BYTES:
        raise ValueError(f"{name.name} is no whole number of records")
    records = np.frombuffer(content, np.uint8).reshape(-1, RECORD_BYTES)
    if records[:, 0].max() >= len(CLASSES):
        raise ValueError(f"{name.name} has labels above 9")
    pixels = records[:, 1:].reshape(-1, 3, SIDE, SIDE).transpose(0, 2, 3, 1)
    return Images(pixels, records[:, 0].astype(np.int32))


def _decode_picture(name: PurePosixPath, content: bytes) -> Images:
    folder = name.parent.name.lower()
    if folder not in CLASSES:
        raise InputError(
            f"{name.parent} is no CIFAR-10 class; use {', '.join(CLASSES)}."
        )
    try:
        pixels = read_photo(io.BytesIO(content))
    except OSError as error:
        raise ValueError(f"cannot decode {name}") from error
    return Images(pixels[None], np.array([CLASSES.index(folder)], np.int32))
