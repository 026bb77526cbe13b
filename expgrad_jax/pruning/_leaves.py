"""Tells kernels from the other leaves of a network, and reads their axes.

Shapes alone cannot: a stack of biases is a matrix too. So this goes by the names that
Flax, Haiku and Equinox give, and by the shapes of a leaf's neighbours.
"""

import re
from typing import Any, NamedTuple

import jax
import numpy as np

from expgrad_jax._trees import PyTree

VECTOR = re.compile(r"b|bias(es)?|scales?|gamma|beta|offsets?|(layer|rms)?norm|ln|bn")
EMBEDDING = re.compile(r"emb|embed\w*|wte|wpe|pos|pos(ition|embed)\w*|cls|tokens?")
UNTELLING = ("w", "weight", "weights")  # Then the name of the layer tells.
PROJECTIONS = ("query", "key", "value")

Names = tuple[str, ...]


class Leaf(NamedTuple):
    """One leaf of the parameters.

    Attributes:
        name: Its path, for messages.
        role: ``"kernel"``, ``"embedding"``, or ``"vector"`` for biases and scales.
        has_heads: Whether its outputs take two axes, for heads and their features.
        is_stack: Whether its first axis runs over layers.
    """

    name: str
    shape: tuple[int, ...]
    role: str
    has_heads: bool
    is_stack: bool


def describe(params: PyTree) -> list[Leaf]:
    """Describes each leaf."""
    rows = jax.tree.leaves_with_path(params)
    shapes = {_names(path): np.shape(leaf) for path, leaf in rows}
    described = []
    for (path, leaf), owner in zip(rows, _owners(params), strict=True):
        names, shape = _names(path), np.shape(leaf)
        bias = shapes.get((*names[:-1], "bias"), shapes.get((*names[:-1], "b")))
        heads = _has_heads(names, shape, bias, shapes)
        stack = _is_stack(names, shape, bias, heads, shapes)
        role = _role(names, owner) if len(shape) > 1 else "vector"
        described.append(Leaf(jax.tree_util.keystr(path), shape, role, heads, stack))
    return described


def _names(path: tuple[Any, ...]) -> Names:
    """An NNX variable adds the attribute ``value`` to its path."""
    if path[-1:] == (jax.tree_util.GetAttrKey("value"),):
        path = path[:-1]
    return tuple(jax.tree_util.keystr((key,), simple=True) for key in path)


def _owners(params: PyTree) -> list[str]:
    """Names the class that holds each leaf: in Equinox, only that tells what it is."""

    def walk(tree: Any, owner: str) -> list[str]:
        if (node := tree.node_data()) is None:
            return [owner]
        return [
            name for part in tree.children() for name in walk(part, node[0].__name__)
        ]

    return walk(jax.tree.structure(params), "")


def _role(names: Names, owner: str) -> str:
    telling = names[-1:]
    if telling and telling[0] in UNTELLING:
        telling = (
            (owner,)
            if owner.endswith(("Norm", "Embedding", "Linear"))
            else names[-2:-1]
        )
    words = [word.lower() for word in re.findall("[A-Z]*[a-z]+", " ".join(telling))]
    if "kernel" in words or {"w", "weight", "lora"} & {*words}:
        return "kernel"
    if any(map(VECTOR.fullmatch, words)):
        return "vector"
    return "embedding" if any(map(EMBEDDING.fullmatch, words)) else "kernel"


def _has_heads(
    names: Names, shape: tuple[int, ...], bias: Any, shapes: dict[Names, Any]
) -> bool:
    if len(shape) < 3 or names[-1:] != ("kernel",):
        return False
    out = shapes.get((*names[:-2], "out", "kernel"), ())
    if len(names) > 1 and names[-2] in PROJECTIONS and out[-3:-1] == shape[-2:]:
        return True
    # If the two axes before the last are equal, a stack of plain layers looks the same.
    return bias is not None and bias[-2:] == shape[-2:] and shape[-3] != shape[-2]


def _is_stack(
    names: Names,
    shape: tuple[int, ...],
    bias: Any,
    heads: bool,
    shapes: dict[Names, Any],
) -> bool:
    if bias is not None:
        return len(bias) > 1 + heads and len(shape) > 2 and bias[0] == shape[0]
    value = shapes.get((*names[:-2], "value", "kernel"), ())
    reads_heads = names[-2:] == ("out", "kernel") and value[-2:] == shape[-3:-1]
    return len(shape) - (heads or reads_heads) in (3, 5)
