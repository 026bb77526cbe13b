"""A model as named arrays, and as one ``.npz`` file that holds no pickle."""

import dataclasses
import json
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.lib.npyio import NpzFile

from expgrad_jax.files._cells import string_buffers
from expgrad_jax.files._errors import InputError, reading, replacing
from expgrad_jax.files._kinds import Kind
from expgrad_jax.learning import _old_models
from expgrad_jax.learning._model import Model
from expgrad_jax.learning._schema import Column, Schema
from expgrad_jax.learning._scores import Scores
from expgrad_jax.learning._settings import Settings
from expgrad_jax.learning._target import Target

FORMAT_VERSION = 2  # Version 1 is read by `_old_models`.
KIND = "a model that `stream` saved, or that `expgrad learn` did"
STATE = "state."


def save(model: Model, path: Path) -> None:
    """Writes the file whole or not at all."""
    arrays = to_arrays(model)
    with replacing(path) as partial, partial.open("wb") as file:
        np.savez(file, **arrays)


def load(path: Path) -> Model:
    """Reads a model of this release, or of an earlier one."""
    with reading(path, KIND), path.open("rb") as file:
        arrays = dict(NpzFile(file))
        if (version := int(arrays["format_version"])) > FORMAT_VERSION:
            raise InputError(
                f"{path} has format version {version}, and this release reads up to "
                f"{FORMAT_VERSION}; upgrade expgrad_jax."
            )
        return from_arrays(arrays)


def to_arrays(model: Model) -> dict[str, Any]:
    """Returns the weights that are not zero, and the state from which to learn more."""
    weights, vocabulary = model.coefficients(), model.vocabulary
    description: dict[str, Any] = {
        part: dataclasses.asdict(getattr(model, part))
        for part in ("settings", "schema", "target", "scores")
    } | {"seen": model.seen, "shapes": model.shapes, "run": model.run}
    description["schema"]["columns"] = {
        name: [*dataclasses.astuple(kind), centre, scale]
        for name, (kind, centre, scale) in model.schema.columns.items()
    }
    names, offsets = string_buffers(vocabulary.names.combine_chunks())
    nonzero = np.flatnonzero(weights.any(axis=1)).astype(np.int32)
    return {
        "format_version": FORMAT_VERSION,
        "description": np.frombuffer(json.dumps(description).encode(), np.uint8),
        "slots": vocabulary.slots,
        "names": names,
        "name_offsets": offsets,
        "moments": vocabulary.moments,
        "weight_rows": nonzero,
        "weights": weights[nonzero].astype(np.float32),
    } | {STATE + name: leaf for name, leaf in model.leaves().items()}


def from_arrays(arrays: dict[str, Any]) -> Model:
    """Undoes `to_arrays`. It compiles nothing, so that predicting starts quickly."""
    if arrays["format_version"] == 1:
        return _old_models.from_arrays(arrays)
    description = json.loads(arrays["description"].tobytes())
    description["schema"]["columns"] = {
        name: Column(Kind(*kind), centre, scale)
        for name, (*kind, centre, scale) in description["schema"]["columns"].items()
    }
    model = Model(
        Settings(**description["settings"]),
        Schema(**description["schema"]),
        Target(**description["target"]),
    )
    model.scores = Scores(**description["scores"])
    model.seen, model.run = description["seen"], description["run"]
    model.shapes = {name: tuple(shape) for name, shape in description["shapes"].items()}
    buffers = (
        pa.py_buffer(arrays[name].tobytes()) for name in ("name_offsets", "names")
    )
    names = pa.StringArray.from_buffers(len(arrays["slots"]), *buffers)
    names.validate(full=True)
    model.vocabulary.append(arrays["slots"], names)
    model.vocabulary.moments[:] = arrays["moments"]
    model.weights = np.zeros((len(names) + 1, arrays["weights"].shape[1]))
    model.weights[arrays["weight_rows"]] = arrays["weights"]
    model.stored = {
        name.removeprefix(STATE): leaf
        for name, leaf in arrays.items()
        if name.startswith(STATE)
    }
    return model
