"""Loads classifiers and their class names from Hugging Face, or from a folder."""

import json
import re
from pathlib import Path

import click
import jax
import safetensors.numpy

from experiments.common.files import InputError, reading
from experiments.common.hub import download
from experiments.imagenet.resnet import SIDE, ResNet

NAMES = "microsoft/resnet-50"
KNOWN = re.compile(
    r"(layer[1-4]\.\d+\.)?(conv[123]|bn[123]|downsample\.[01]|fc)\.[a-z_]+"
)


def load_resnet(model: str) -> ResNet:
    """Reads ``model.safetensors`` from a folder, or the repository of that name."""
    path = Path(model)
    if path.is_dir():
        path /= "model.safetensors"
    elif not path.exists():
        path = download(model, "model.safetensors")
    with reading(path, "the weights of a plain timm ResNet"):
        weights = safetensors.numpy.load_file(path)
        if unknown := [name for name in weights if not KNOWN.fullmatch(name)]:
            raise ValueError(f"it holds {unknown[0]}")
        network = ResNet({name: w.astype("float32") for name, w in weights.items()})
        jax.eval_shape(network, jax.ShapeDtypeStruct((1, SIDE, SIDE, 3), "float32"))
    return network


def class_names(model: str, classes: int) -> list[str]:
    """Returns the names in a folder's ``config.json``, or ImageNet's, or numbers."""
    own = Path(model) / "config.json"
    names = _names_in(own) if own.is_file() else []
    if len(names) != classes == 1000:
        try:
            names = _names_in(download(NAMES, "config.json"))
        except InputError:
            click.echo(f"Could not download the class names from {NAMES}.", err=True)
    return names if len(names) == classes else [f"class {k}" for k in range(classes)]


def _names_in(path: Path) -> list[str]:
    with reading(path, "a model's configuration"):
        config = json.loads(path.read_bytes())
        by_index = config.get("id2label") or {}
        names = config.get("label_names") or [
            by_index[str(k)] for k in range(len(by_index))
        ]
        return [str(name).partition(",")[0] for name in names]
