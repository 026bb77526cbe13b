"""The streams on which the learners are compared, held in memory."""

import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse
from sklearn.datasets import load_svmlight_file
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.utils import shuffle

from experiments.common.files import InputError, reading
from experiments.tabular.dataset import load_table

INDEX = "index.json"
# Two-class streams that no index lists, described as an index would.
FILES: dict[str, dict[str, Any]] = {
    "polarity.tsv": {"label": "label", "text": ["text"], "word_pairs": True},
    "amazon-access.csv": {"label": "ACTION", "categories": ["all"]},
    "rcv1.svm": {},
    "BASEHOCK.mat": {},
    "adult.csv": {"label": "income"},
}


class Stream(NamedTuple):
    """Examples in the order in which they are learnt.

    Attributes:
        features: One row for each example.
        labels: Classes that count from 0, or the targets of a regression.
        classes: The number of classes, or 0 for a regression.
    """

    features: scipy.sparse.csr_array
    labels: np.ndarray
    classes: int


def indexed(folder: Path) -> Iterator[tuple[str, Stream]]:
    """Yields the streams of the first ``index.json`` under a folder."""
    for index in sorted(folder.rglob(INDEX))[:1]:
        with reading(index, "a list of streams"):
            entries = [(e.pop("file"), e) for e in json.loads(index.read_text("utf-8"))]
        for name, entry in entries:
            yield name.partition(".")[0], read(index.parent / name, **entry)


def known(folder: Path | None) -> Iterator[tuple[str, Stream]]:
    """Yields those of `FILES` that are under a folder, and the breast-cancer data."""
    for name, entry in FILES.items() if folder else ():
        for path in sorted(folder.rglob(name))[:1]:  # type: ignore[union-attr]
            yield path.stem, read(path, **entry)
    yield "breast cancer", _shuffled(None)


def read(
    path: Path,
    label: str | None = None,
    task: str | None = None,
    positive: Any = None,
    drop: Sequence[str] = (),
    **kinds: Any,
) -> Stream:
    """Reads a table or an svmlight file in its order, or shuffles a matrix."""
    if path.suffix.lower() in (".mat", ".npz"):
        return _shuffled(path)
    with reading(path, "a table or an svmlight file"):
        if label is None:
            features, labels = load_svmlight_file(path)
        else:
            separator = "\t" if ".tsv" in path.suffixes else ","
            frame = pd.read_csv(path, sep=separator, quoting=3 * (separator == "\t"))
            if label not in frame:
                raise InputError(f"{path} has no column {label!r}.")
            labels = frame.pop(label).to_numpy()
            features = _features(frame.drop(columns=list(drop)), **kinds)
    features = scipy.sparse.csr_array(features, dtype="float32")
    if task == "regression":
        return Stream(features, np.float32(labels), 0)
    classes, labels = np.unique(
        labels if positive is None else labels == positive, return_inverse=True
    )
    return Stream(features, np.float32(labels), len(classes))


def _features(
    frame: pd.DataFrame,
    categories: Sequence[str] = (),
    text: Sequence[str] = (),
    word_pairs: bool = False,
) -> scipy.sparse.sparray:
    """Categories are one-hot, numbers are raw, and a text is the set of its words."""
    blocks = []
    for name, column in frame.items():
        if name in text:
            words = CountVectorizer(
                token_pattern=r"\w+", ngram_range=(1, 1 + word_pairs), binary=True
            )
            blocks.append(words.fit_transform(column.fillna("")))
        elif {name, "all"} & set(categories) or column.dtype.kind not in "iuf":
            codes = pd.factorize(column, use_na_sentinel=False)[0]
            blocks.append(scipy.sparse.eye_array(codes.max() + 1, format="csr")[codes])
        else:
            blocks.append(scipy.sparse.csr_array(column.fillna(0).to_frame()))
    return scipy.sparse.hstack(blocks)


def _shuffled(path: Path | None) -> Stream:
    _, features, labels = load_table(path, keep_sparse=True)
    features = scipy.sparse.csr_array(features, dtype="float32")
    return Stream(*shuffle(features, np.float32(labels > 0), random_state=0), 2)
