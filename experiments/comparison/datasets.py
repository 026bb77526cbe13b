"""The streams on which the learners are compared, held in memory."""

import csv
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
from expgrad_jax.learner.command._job import Job
from expgrad_jax.learner.model._settings import Settings
from expgrad_jax.learner.reader._blocks import joined
from expgrad_jax.learner.reader._errors import BadLineError

INDEX = "index.json"
MATRICES = (".mat", ".npz")
BITS = 30  # So many that hardly two features of a user's file share a slot.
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
        stems = [file.partition(".")[0] for file, _ in entries]
        for k, (file, entry) in enumerate(entries):
            name = stems[k] if stems.count(stems[k]) == 1 else f"{stems[k]} ({k + 1})"
            yield name, _described(index.parent / file, **entry)


def known(folder: Path | None) -> Iterator[tuple[str, Stream]]:
    """Yields those of `FILES` that are under a folder, and the breast-cancer data."""
    for name, entry in FILES.items() if folder else ():
        for path in sorted(folder.rglob(name))[:1]:  # type: ignore[union-attr]
            yield path.stem, _described(path, **entry)
    yield "breast cancer", _shuffled(None)


def own(path: Path, label: str | None, **settings: Any) -> Stream:
    """Reads a user's file of classes as ``expgrad learn`` does, with no scaling."""
    if path.suffix.lower() in MATRICES:
        return _shuffled(path)
    job = Job([path], path, Settings(standardise=False, **settings), label=label)
    with job.open(path, None) as source:
        block = joined(list(source.blocks()))
        model, _ = job.new_model(source, block)
        cells = block.column(job.label_in(source, None))
    if model.target.classes is None:
        raise InputError(f"The label of {path} is a number, but it must be a class.")
    labels, label_faults = model.target.read(cells, ~block.faults.astype(bool))
    examples = model.schema.examples(block, BITS)
    for faults in (block.faults, label_faults, examples.faults):
        for row in np.flatnonzero(faults.astype(bool))[:1]:
            raise BadLineError(path, block.lines[row], faults[row])
    entries, rows = examples.features, np.flatnonzero(~np.isnan(labels))
    ids = np.unique(examples.slots[entries.codes], return_inverse=True)[1]
    features = scipy.sparse.csr_array((entries.values, ids, entries.starts()))
    return Stream(features[rows], labels[rows], len(model.target.classes))


def _described(
    path: Path,
    label: str | None = None,
    task: str | None = None,
    positive: Any = None,
    **kinds: Any,
) -> Stream:
    """Reads a clean file into the same plain features for every learner."""
    if path.suffix.lower() in MATRICES:
        return _shuffled(path)
    with reading(path, "the stream that its description promises"):
        if label is None:
            features, labels = load_svmlight_file(path)
        else:
            separator = "\t" if ".tsv" in path.suffixes else ","
            quoting = csv.QUOTE_NONE if separator == "\t" else csv.QUOTE_MINIMAL
            frame = pd.read_csv(path, sep=separator, quoting=quoting)
            labels = frame.pop(label).to_numpy()
            features = _features(frame, **kinds)
    features = scipy.sparse.csr_array(features, dtype="float32")
    if task == "regression":
        return Stream(features, labels.astype("float32"), 0)
    classes, labels = np.unique(
        labels if positive is None else labels == positive, return_inverse=True
    )
    return Stream(features, labels.astype("float32"), len(classes))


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
    features, labels = shuffle(features, labels > 0, random_state=0)
    return Stream(features, labels.astype("float32"), 2)
