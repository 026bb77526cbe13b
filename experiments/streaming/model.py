"""A linear model in training, and the file that holds it."""

import dataclasses
import functools
import json
from pathlib import Path
from typing import Any, Self

import jax
import numpy as np

import expgrad_jax as eg
from experiments.common.files import load_arrays, reading, save_arrays
from experiments.streaming import linear
from experiments.streaming.examples import Example, hashed
from experiments.streaming.schema import Schema
from experiments.streaming.scores import Scores

KIND = "a model that `stream` saved"
# The first name that fell into each slot, and the sums of its values and their squares.
FEATURE = np.dtype([("name", "S48"), ("sum", "f8"), ("squares", "f8")])


@dataclasses.dataclass
class Place:
    """How far a pass has come.

    Attributes:
        line: The last line that was read.
        checksum: Of the records up to there, which tells one file from another.
        skipped: The rows that were not learnt.
        is_finished: Whether that was the end of the file.
    """

    line: int = 0
    checksum: int = 0
    skipped: int = 0
    is_finished: bool = False


class Model:
    """All that a pass needs in order to go on."""

    def __init__(self, settings: dict[str, Any], schema: Schema) -> None:
        self.settings, self.schema, self.place = settings, schema, Place()
        self.scores = Scores(logistic=schema.classes is not None)
        self.learner = _learner(settings["l1"])
        self.state = self.learner.init(linear.zeros(2 ** settings["bits"]))
        self.features = np.zeros(2 ** settings["bits"], FEATURE)

    def learn(self, rows: list[Example]) -> None:
        """Scores each row, and then learns it."""
        examples, names = hashed(rows, self.settings["bits"])
        size, logistic = self.settings["batch_size"], self.scores.logistic
        self.state, scores = linear.learn(
            self.learner, self.state, examples, size, logistic
        )
        self.scores.add(scores, examples.labels)
        slots = np.fromiter(names, int)
        new = slots[self.features["name"][slots] == b""]
        self.features["name"][new] = [names[slot].encode() for slot in new.tolist()]
        values = examples.values.astype(float)
        np.add.at(self.features["sum"], examples.ids, values)
        np.add.at(self.features["squares"], examples.ids, values**2)

    def params(self) -> dict[str, np.ndarray]:
        """Returns the weights."""
        return jax.device_get(jax.jit(self.learner.read)(self.state))

    def strongest(self, weights: np.ndarray, count: int) -> list[dict[str, Any]]:
        """Ranks features by their effect: the weight times the standard deviation."""
        rows = max(self.scores.count, 1)
        variance = self.features["squares"] / rows - (self.features["sum"] / rows) ** 2
        effects = weights * np.sqrt(variance.clip(0))
        return [
            {
                "feature": self.features["name"][slot].decode(errors="ignore"),
                "weight": float(weights[slot]),
                "effect": float(effects[slot]),
            }
            for slot in np.argsort(-np.abs(effects))[:count]
            if effects[slot]
        ]

    def save(self, path: Path) -> None:
        """Writes the file whole or not at all, with only the slots that are in use."""
        slots = np.flatnonzero(self.features["name"] != b"")
        description = {
            "settings": self.settings,
            "schema": self.schema._asdict(),
            "place": dataclasses.asdict(self.place),
            "scores": dataclasses.asdict(self.scores),
        }
        arrays = {
            name: np.asarray(leaf)[slots] if np.ndim(leaf) == 2 else leaf
            for name, leaf in _by_name(self.state).items()
        }
        arrays |= {"slots": slots, "features": self.features[slots]}
        save_arrays(path, {"description": json.dumps(description)} | arrays)

    @classmethod
    def load(cls, path: Path) -> Self:
        """Undoes `save`."""
        arrays = load_arrays(path, KIND)
        with reading(path, KIND):
            description = json.loads(str(arrays["description"]))
            model = cls(description["settings"], Schema(**description["schema"]))
            model.place = Place(**description["place"])
            model.scores = Scores(**description["scores"])
            slots = arrays["slots"]
            model.features[slots] = arrays["features"]
            leaves = [
                leaf.at[slots].set(arrays[name]) if leaf.ndim == 2 else arrays[name]
                for name, leaf in _by_name(model.state).items()
            ]
            state = jax.tree.unflatten(jax.tree.structure(model.state), leaves)
            model.state = jax.device_put(state)
        return model


@functools.cache
def _learner(l1: float) -> Any:
    return eg.lazy_ada_exp(l1={"table": l1, "bias": 0.0})


def _by_name(state: Any) -> dict[str, Any]:
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): leaf
        for path, leaf in jax.tree.leaves_with_path(state)
    }
