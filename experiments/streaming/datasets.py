"""The streams on which the learners are compared, held in memory."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from sklearn.utils import shuffle

from experiments.common.files import InputError
from experiments.streaming.examples import Examples, hashed
from experiments.streaming.lines import Lines
from experiments.streaming.model import Place
from experiments.streaming.passes import Reader
from experiments.streaming.records import format_of
from experiments.streaming.schema import survey
from experiments.tabular.dataset import load_table

BITS = 30  # So many that hardly two features share a slot.
DEFAULTS = {"label": None, "drop": (), "categories": (), "positive": None, "loss": None}
FILES: dict[str, dict[str, Any]] = {
    "polarity.tsv": {"label": "label"},
    "amazon-access.csv": {"label": "ACTION", "categories": ["all"]},
    "rcv1.svm": {},
    "BASEHOCK.mat": {},
    "adult.csv": {"label": "income"},
}


def benchmark(folder: Path | None) -> Iterator[tuple[str, Examples]]:
    """Yields those of `FILES` that are under a folder, and the breast-cancer data."""
    found = (
        [p for name in FILES for p in sorted(folder.rglob(name))[:1]] if folder else []
    )
    if folder and not found:
        raise InputError(f"{folder} holds none of {', '.join(FILES)}.")
    for path in found:
        yield path.stem, read(path, FILES[path.name])
    yield "breast cancer", _shuffled(None)


def read(path: Path, options: dict[str, Any]) -> Examples:
    """Reads a file as `stream` does, or shuffles a matrix. Ids count up from 0."""
    if path.suffix.lower() in (".mat", ".npz"):
        return _shuffled(path)
    lines, options = Lines(path), DEFAULTS | options
    form = format_of(lines, options["label"], has_header=True)
    schema, _ = survey(lines, form, options)
    if schema.classes is None:
        raise InputError(f"The label of {path} is a number, but needs two classes.")
    with lines:
        chunks = Reader(lines, form, schema, Place(), False).chunks(1, needs_label=True)
        examples, _ = hashed([row for rows in chunks for row in rows], BITS)
    return examples._replace(ids=np.unique(examples.ids, return_inverse=True)[1])


def _shuffled(path: Path | None) -> Examples:
    _, features, labels = load_table(path, keep_sparse=True)
    matrix, labels = shuffle(scipy.sparse.csr_array(features), labels, random_state=0)
    return Examples(matrix.indptr, matrix.indices, matrix.data, (labels + 1) / 2)
