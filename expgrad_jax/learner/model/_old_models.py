"""Reads the models of format version 1."""

import json
import zlib
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa

from expgrad_jax.compat._states import upgrade_state
from expgrad_jax.learner.model._model import Model
from expgrad_jax.learner.model._schema import Column, Schema
from expgrad_jax.learner.model._scores import Scores
from expgrad_jax.learner.model._settings import Settings
from expgrad_jax.learner.model._target import Target, label_value
from expgrad_jax.learner.reader._blocks import Block
from expgrad_jax.learner.reader._cells import tidy
from expgrad_jax.learner.reader._kinds import Kind

NOT_STATE = ("format_version", "description", "slots", "features")


def from_arrays(arrays: dict[str, Any]) -> Model:
    """Returns a model that predicts as the old one did, and can learn more."""
    description = json.loads(str(arrays["description"]))
    options, schema = description["settings"], description["schema"]
    kept = ("l1", "bits", "batch_size", "categories", "drop")
    settings = Settings(**{name: options[name] for name in kept}, standardise=False)
    model = Model(settings, _schema(schema, options["header"]), _target(schema))
    model.scores = _scores(**description["scores"])
    model.seen = model.scores.count
    model.run = {"old": description["place"], "options": options}

    features = arrays["features"]
    names = [name.decode(errors="ignore") for name in features["name"]]
    model.vocabulary.append(arrays["slots"], pa.array(names, pa.string()))
    model.vocabulary.moments[:] = features["sum"], features["squares"]
    model.vocabulary.examples = model.seen
    model.make_room()
    old: dict[str, Any] = {}
    for name, leaf in arrays.items():
        if name not in NOT_STATE:
            if leaf.ndim == 2:  # The file has only the rows that were in use.
                spare = model.shapes["table"][0] - len(leaf) - 1
                leaf = np.pad(leaf, ((1, spare), (0, 0)))
            *parents, last = name.split(".")
            node = old
            for parent in parents:
                node = node.setdefault(parent, {})
            node[last] = leaf
    model.state = upgrade_state(_with_lists(old), model.state)
    return model


def rows_learnt(place: dict[str, Any], blocks: Iterable[Block]) -> int | None:
    """Returns how many rows an old run has read, if the file still begins with them."""
    checksum = count = 0
    for block in blocks:
        block = block[: np.searchsorted(block.lines, place["line"], "right")]
        if not len(block):
            break
        rows = zip(*(column.to_pylist() for column in block.table.columns), strict=True)
        for cells, fault in zip(rows, block.faults, strict=True):
            text = "" if fault else "".join(f"{tidy(cell or '')}\t" for cell in cells)
            checksum = zlib.crc32(text.encode(), checksum)
        count += len(block)
    return count if checksum == place["checksum"] else None


def _schema(old: dict[str, Any], has_header: bool) -> Schema:
    columns = {}
    for name, kind in old["kinds"].items():
        if kind.startswith("%"):  # The format of a date.
            day_first = {"%d": True, "%m": False}.get(kind[:2])
            columns[name] = Column(Kind("date", day_first=day_first, ignores_zone=True))
        else:
            columns[name] = Column(Kind(kind, old["marks"].get(name, ".")))
    header = [old["label"], *columns]
    if not has_header and all(name.isdigit() for name in header):
        header = [str(k + 1) for k in range(max(map(int, header)))]
    return Schema(columns, [], header, has_header, version=1)


def _target(old: dict[str, Any]) -> Target:
    name, mark = old["label"], old["marks"][old["label"]]
    if old["classes"] is None:
        return Target(name, None, mark=mark)
    negative, positive = (text and label_value(text, ".") for text in old["classes"])
    if negative is None:
        return Target(name, [f"not {positive}", positive], is_one_against_rest=True)
    return Target(name, [negative, positive], is_guessed=not isinstance(positive, str))


def _scores(labels: float, squares: float, **old: Any) -> Scores:
    count = old["count"]
    del old["last"], old["jumps"]
    positives = labels + count * old["origin"]
    moments = (
        [count - positives, positives] if old["logistic"] else [count, labels, squares]
    )
    return Scores(**old, moments=moments)


def _with_lists(node: Any) -> Any:
    """Turns each dict whose keys are 0, 1 and so on into a list."""
    if not isinstance(node, dict):
        return node
    if all(key.isdigit() for key in node):
        return [_with_lists(node[key]) for key in sorted(node, key=int)]
    return {key: _with_lists(child) for key, child in node.items()}
