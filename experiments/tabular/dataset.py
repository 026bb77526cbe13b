"""Reads two-class data sets from .mat, .npz and svmlight files."""

import io
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.io
import scipy.sparse
from numpy.lib.npyio import NpzFile
from sklearn.datasets import load_breast_cancer
from sklearn.model_selection import train_test_split
from sklearn.preprocessing import StandardScaler

from experiments.common.files import InputError, reading
from expgrad_jax.learner.reader._blocks import joined
from expgrad_jax.learner.reader._compression import decompressed
from expgrad_jax.learner.reader._numbers import read_numbers
from expgrad_jax.learner.reader._source import Source
from expgrad_jax.learner.reader._svmlight import split_pairs
from expgrad_jax.learner.reader._text import check_format

FEATURE_NAMES = ("x", "features", "data", "fea")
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
        with path.open("rb", 0) as file:
            content = b"".join(decompressed(path, file))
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
            arrays = _read_svmlight(path)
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


def _read_svmlight(path: Path) -> dict[str, Any]:
    with Source(path, has_header=False) as source:
        if source.format != "svmlight":
            raise InputError(f"If {path} is a table, name its target with --label.")
        block = joined(list(source.blocks()))
    labels = read_numbers(block.column("label"), ".").values
    if np.isnan(labels).any():
        raise InputError(f"{path} has no labels; start each line with its class.")
    rows, indices, values = split_pairs(block.column("features"))
    if np.isinf(labels).any() or np.isinf(values).any():
        raise ValueError("a label or a value is not a number")
    columns = indices.cast("int32").to_numpy()
    columns = columns - (columns.min() > 0)  # Most files count from 1.
    places, shape = (
        (rows.to_numpy().astype("i4"), columns),
        (len(labels), columns.max() + 1),
    )
    return {"x": scipy.sparse.csr_array((values, places), shape), "y": labels}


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
