"""Reads two-class data sets from .mat, .npz and svmlight files."""

import bz2
import gzip
import io
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.io
import scipy.sparse
from numpy.lib.npyio import NpzFile
from sklearn.datasets import load_breast_cancer, load_svmlight_file
from sklearn.model_selection import train_test_split
from sklearn.preprocessing import StandardScaler

from experiments.common.files import InputError, reading
from expgrad_jax.files._text import check_format

FEATURE_NAMES = ("x", "features", "data", "fea")
PAIR = re.compile(r"\w+:[^:,;]*")
LABEL_NAMES = ("y", "labels", "label", "target", "gnd")


class Table(NamedTuple):
    """Float64 features, and labels of ±1."""

    name: str
    features: Any
    labels: np.ndarray


def load_table(path: Path | None, keep_sparse: bool = False) -> Table:
    """Reads a file, whose content decides its format, or the breast-cancer data."""
    if path is None:
        return _checked("breast cancer", *load_breast_cancer(return_X_y=True))
    with reading(path, "a .mat, .npz or svmlight file"):
        content = path.read_bytes()
        for magic, codec in ((b"\x1f\x8b", gzip), (b"BZh", bz2)):
            content = (
                codec.decompress(content) if content.startswith(magic) else content
            )
        if not content.strip():
            raise InputError(f"{path} is empty.")
        check_format(path, content)
        if content.startswith(b"MATLAB 7.3"):
            raise InputError(f"{path} is a version 7.3 file; save it again with -v7.")
        if content.startswith(b"PK") or path.suffix.lower() == ".npz":
            arrays = dict(NpzFile(io.BytesIO(content)))
        elif content.startswith(b"MATLAB") or path.suffix.lower() == ".mat":
            arrays = scipy.io.loadmat(io.BytesIO(content), spmatrix=False)
        else:
            arrays = _read_svmlight(path, content)
        features = _pick(path, arrays, FEATURE_NAMES, "features")
        if scipy.sparse.issparse(features) and not keep_sparse:
            features = features.toarray()
        return _checked(path.name, features, _pick(path, arrays, LABEL_NAMES, "labels"))


def standardise(features: Any, reference: Any) -> Any:
    """Scales each column as in ``reference``, and centres a dense one."""
    if scipy.sparse.issparse(features):
        return StandardScaler(with_mean=False).fit(reference).transform(features)
    varies = np.ptp(reference, axis=0) > 0
    return (features - reference.mean(axis=0)) / np.where(varies, reference.std(0), 1)


def hold_out(
    name: str, rows: int, classes: np.ndarray | None, share: float, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the rows to fit and those to test on, with each class in proportion."""
    if not share:
        return np.arange(rows), np.arange(0)
    try:
        return train_test_split(
            np.arange(rows), test_size=share, stratify=classes, random_state=seed
        )
    except ValueError as error:
        raise InputError(
            f"{name} has too few rows of a class to hold some out; use --holdout 0."
        ) from error


def _read_svmlight(path: Path, content: bytes) -> dict[str, Any]:
    utf16 = content.startswith((b"\xff\xfe", b"\xfe\xff"))
    lines = content.decode("utf-16" if utf16 else "utf-8-sig", "replace").splitlines()
    rows = [words for line in lines if (words := line.partition("#")[0].split())]
    if not any(PAIR.fullmatch(word) for words in rows for word in words[:3]):
        raise InputError(f"If {path} is a CSV table, name its target with --label.")
    if any(":" in words[0] for words in rows):
        raise InputError(f"{path} has no labels; start each line with its class.")
    text = "\n".join(map(" ".join, rows))
    return dict(zip("xy", load_svmlight_file(io.BytesIO(text.encode())), strict=True))


def _pick(path: Path, arrays: dict[str, Any], names: tuple[str, ...], what: str) -> Any:
    present = {key.lower(): key for key in arrays if not key.startswith("__")}
    for name in names:
        if name in present:
            return arrays[present[name]]
    raise InputError(
        f"{path} has no {what}: it holds {sorted(present.values())}; name the "
        "features X and the labels Y."
    )


def _checked(name: str, features: Any, labels: Any) -> Table:
    is_sparse = scipy.sparse.issparse(features)
    features = (scipy.sparse.csr_array if is_sparse else np.asarray)(
        features, dtype=float
    )
    labels = np.squeeze(labels.toarray() if scipy.sparse.issparse(labels) else labels)
    if features.ndim != 2 or not features.size or labels.shape != features.shape[:1]:
        raise InputError(
            f"{name} has features of shape {features.shape} and labels of shape "
            f"{labels.shape}; it needs one row of features for each label."
        )
    if not np.isfinite(features.data if is_sparse else features).all() or np.any(
        labels != labels
    ):
        raise InputError(f"{name} has missing or infinite values; impute them first.")
    classes = np.unique(labels)
    if len(classes) != 2:
        raise InputError(f"{name} has {len(classes)} distinct labels; it needs two.")
    if not (features.max(axis=0) != features.min(axis=0)).sum():
        raise InputError(f"{name} has no feature that varies.")
    return Table(name, features, np.where(labels == classes[1], 1.0, -1.0))
