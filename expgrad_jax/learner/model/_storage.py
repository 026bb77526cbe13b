"""A model as named arrays, and as one ``.npz`` file that holds no pickle."""

import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from expgrad_jax.learner.model import _old_models
from expgrad_jax.learner.model._model import Model
from expgrad_jax.learner.model._sample import Encoded, Sample
from expgrad_jax.learner.model._schema import Column, Schema
from expgrad_jax.learner.model._scores import Scores
from expgrad_jax.learner.model._settings import Settings
from expgrad_jax.learner.model._target import Target
from expgrad_jax.learner.reader._arrays import read_arrays
from expgrad_jax.learner.reader._cells import split_at, string_buffers
from expgrad_jax.learner.reader._errors import InputError, reading
from expgrad_jax.learner.reader._kinds import Kind
from expgrad_jax.learner.reader._output import replacing

FORMAT_VERSION = 3  # Version 1 is read by `_old_models`.
STATE = "state."
# What a file holds of each part. A field that an earlier file lacks takes its default.
FIELDS = {
    "settings": "l1 l2 bits batch_size categories numbers text drop cross standardise",
    "schema": "crosses header has_header version width",
    "target": "name classes is_one_against_rest is_guessed is_from_file mark centre "
    "scale weight class_weights",
    "scores": "logistic count loss moments origin curve",
}
OWN_FIELDS = "seen usual_weight has_l2 shapes run"  # Those of the model itself.
SAMPLE_FIELDS = "values columns starts labels weights losses draws share"
SAMPLE = [f"sample.{name}" for name in SAMPLE_FIELDS.split()]


def save(model: Model, path: Path) -> None:
    """Writes the file whole or not at all."""
    with replacing(path) as partial:
        write(model, partial)


def write(model: Model, path: Path, is_finished: bool = True) -> None:
    """Fills an output's temporary file. An unfinished run keeps its sample too."""
    arrays = to_arrays(model)
    if model.sample and not is_finished:
        (matrix, *labelled), *rest = model.sample
        fields = matrix.data, matrix.indices, matrix.indptr, *labelled, *rest
        arrays.update(zip(SAMPLE, fields, strict=True))
    with path.open("wb") as file:
        np.savez(file, **arrays)


def is_model(path: Path) -> bool:
    """Whether a file has the arrays that the models of all releases have."""
    try:
        with zipfile.ZipFile(path) as archive:
            names = {name.removesuffix(".npy") for name in archive.namelist()}
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
        return False
    return names >= {"format_version", "description", "slots"}


def load(path: Path) -> Model:
    """Reads a model of this release, or of an earlier one."""
    with reading(path, "a model of `expgrad`"):
        arrays = read_arrays(path)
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
        part: {name: getattr(getattr(model, part), name) for name in names.split()}
        for part, names in FIELDS.items()
    }
    description["schema"]["columns"] = {
        name: [kind.name, kind.mark, kind.day_first, kind.ignores_zone, centre, scale]
        for name, (kind, centre, scale) in model.schema.columns.items()
    }
    description |= {name: getattr(model, name) for name in OWN_FIELDS.split()}
    description["counted"] = vocabulary.examples
    names, offsets = string_buffers(vocabulary.names.combine_chunks())
    nonzero = np.flatnonzero(weights.any(axis=1)).astype(np.int32)
    return {
        "format_version": FORMAT_VERSION,
        "description": np.frombuffer(json.dumps(description).encode(), np.uint8),
        "slots": vocabulary.keys,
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
    if arrays["format_version"] == 2:
        _upgrade(description)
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
    for name in OWN_FIELDS.split():
        setattr(model, name, description[name])
    model.shapes = {name: tuple(shape) for name, shape in model.shapes.items()}
    model.vocabulary.examples = description["counted"]
    names = split_at(arrays["names"].tobytes(), arrays["name_offsets"])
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
    if "sample.share" in arrays:
        values, columns, starts, labels, weights, *rest = (arrays[n] for n in SAMPLE)
        examples = Encoded(model.matrix(values, columns - 1, starts), labels, weights)
        model.sample = Sample(examples, *rest)
    return model


def _upgrade(description: dict[str, Any]) -> None:
    """Turns the description of format version 2 into today's."""
    schema, scores = description["schema"], description["scores"]
    schema["version"] = 1 if schema.pop("has_old_features") else 2
    for column in schema["columns"].values():
        column.insert(3, True)  # It ignored time zones.
    del scores["last"], scores["jumps"]
    description["usual_weight"] = description["target"].pop("usual_weight")
    description["counted"], description["has_l2"] = description["seen"], False
