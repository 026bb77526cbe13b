"""Versioned files that are written whole or not at all."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from expgrad_jax.learner.reader._arrays import read_arrays
from expgrad_jax.learner.reader._errors import InputError, reading
from expgrad_jax.learner.reader._output import replacing

FORMAT_VERSION = 1


def save_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    """Writes an ``.npz`` file with a format version."""
    with replacing(path) as partial, partial.open("wb") as file:
        np.savez_compressed(file, format_version=FORMAT_VERSION, **arrays)


def load_arrays(path: Path, what: str) -> dict[str, np.ndarray]:
    """Reads an ``.npz`` file. One without a version counts as version 1."""
    with reading(path, what):
        arrays = read_arrays(path)
        _check_version(path, int(arrays.pop("format_version", 1)))
    return arrays


def save_report(path: Path, settings: Mapping[str, Any], results: Any) -> None:
    """Writes results as JSON, with their settings and a format version."""
    report = {
        "format_version": FORMAT_VERSION,
        "settings": settings,
        "results": results,
    }
    with replacing(path) as partial:
        partial.write_text(json.dumps(report, indent=1) + "\n")


def load_report(path: Path) -> tuple[dict[str, Any], Any]:
    """Returns the settings and the results that `save_report` wrote."""
    with reading(path, "a report in JSON"):
        report = json.loads(path.read_bytes())
        _check_version(path, report["format_version"])
        return report["settings"], report["results"]


class Checkpoint:
    """Named arrays that survive an interruption, tied to the settings of a run."""

    def __init__(self, path: Path, settings: Mapping[str, Any]) -> None:
        self.path = path
        self.settings = json.dumps(settings, sort_keys=True)
        self.arrays: dict[str, np.ndarray] = {}
        if path.exists():
            self.arrays = load_arrays(path, "a checkpoint")
            stored = str(self.arrays.pop("settings", "unknown"))
            if stored != self.settings:
                raise InputError(
                    f"{path} holds a run with other settings, {stored}; "
                    "choose another --out, or delete the file."
                )

    def update(self, arrays: Mapping[str, Any]) -> None:
        """Adds or replaces entries, on disk too."""
        self.arrays |= {name: np.asarray(array) for name, array in arrays.items()}
        save_arrays(self.path, {"settings": self.settings, **self.arrays})


def _check_version(path: Path, version: int) -> None:
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}; upgrade expgrad_jax."
        )
