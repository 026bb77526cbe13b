"""Classifies the leaves of a network as kernels, embeddings or vectors.

Shapes are not enough for this, because the biases of stacked layers also form a matrix.
So the classification uses the names that Flax, Haiku and Equinox give to leaves, and
the shapes of the other leaves in the same layer.
"""

import re
from collections import Counter
from typing import Any, NamedTuple

import jax
import numpy as np

from expgrad_jax._trees import VALUE, PyTree

VECTOR = re.compile(r"b|bias(es)?|scales?|gamma|beta|offsets?|(layer|rms)?norm|ln|bn")
# Matrices have the other names of vectors too, such as the `b` of a low-rank adapter.
CLEARLY_VECTOR = re.compile(r"bias(es)?|scales?|(layer|rms)?norm|ln|bn")
EMBEDDING = re.compile(r"emb|embed\w*|wte|wpe|pos|pos(ition|embed)\w*|cls|tokens?")
# A leaf with one of these names is classified by the name of its layer.
GENERIC_NAMES = ("w", "weight", "weights")
PROJECTIONS = ("query", "key", "value")

Names = tuple[str, ...]
Shape = tuple[int, ...]
Shapes = dict[Names, Shape]


class Leaf(NamedTuple):
    """A description of one leaf of the parameters.

    Attributes:
        name: The leaf's path, for error messages.
        shape: The leaf's shape.
        role: ``"kernel"``, ``"embedding"``, or ``"vector"`` for biases and scales.
        input_axis: The axis of a kernel's inputs, or ``None`` if it is in doubt.
        is_stack: Whether the first axis indexes layers.
    """

    name: str
    shape: Shape
    role: str
    input_axis: int | None
    is_stack: bool


def describe(params: PyTree) -> list[Leaf]:
    rows = jax.tree.leaves_with_path(params)
    shapes = {_names(path): np.shape(leaf) for path, leaf in rows}
    described = []
    for (path, leaf), owner in zip(rows, _owners(params), strict=True):
        names, shape = _names(path), np.shape(leaf)
        bias = shapes.get((*names[:-1], "bias"), shapes.get((*names[:-1], "b")))
        heads = _has_heads(names, shape, bias, shapes)
        stack = _is_stack(names, shape, bias, heads, shapes)
        role = _role(names, owner.__name__) if len(shape) > 1 else "vector"
        if role == "vector" and _is_matrix(names, owner.__name__, shapes):
            role = "kernel"
        inputs = -3 if heads else _input_axis(names, shape, bias, owner)
        described.append(Leaf(jax.tree_util.keystr(path), shape, role, inputs, stack))
    return described


def _names(path: tuple[Any, ...]) -> Names:
    """Returns the names in a path, without the ``value`` that an NNX variable adds."""
    if path[-1:] == (VALUE,):
        path = path[:-1]
    return tuple(jax.tree_util.keystr((key,), simple=True) for key in path)


def _owners(params: PyTree) -> list[type]:
    """Returns the class that holds each leaf.

    Equinox calls nearly every array ``weight``, so only the class reveals its role.
    """

    def walk(tree: Any, owner: type) -> list[type]:
        if (node := tree.node_data()) is None:
            return [owner]
        return [kind for part in tree.children() for kind in walk(part, node[0])]

    return walk(jax.tree.structure(params), object)


def _input_axis(names: Names, shape: Shape, bias: Any, owner: type) -> int | None:
    """Flax and Haiku put the outputs last. Equinox and PyTorch put them first."""
    name = names[-1] if names else ""
    of_equinox = [k for k in owner.__mro__ if k.__module__.startswith("equinox")]
    if name == "kernel" or not (of_equinox or re.fullmatch(r"weight(_\w+)?", name)):
        return -2
    for kind in of_equinox:
        if convolution := re.fullmatch(r"Conv\D*(\d)d", kind.__name__):
            return -1 - int(convolution[1])
        if kind.__name__.endswith(("Linear", "Cell", "Embedding")):
            return -2 if kind.__name__ == "Embedding" else -1
    if len(shape) == 2 and shape[0] != shape[1] and bias in (shape[:1], shape[1:]):
        return -1 if bias == shape[:1] else -2
    return None


def _role(names: Names, owner: str) -> str:
    informative = names[-1:]
    if informative and informative[0] in GENERIC_NAMES:
        is_telling = owner.endswith(("Norm", "Embedding", "Linear"))
        informative = (owner,) if is_telling else names[-2:-1]
    words = _words(informative)
    if {"kernel", "w", "weight", "lora"} & {*words}:
        return "kernel"
    if any(map(VECTOR.fullmatch, words)):
        return "vector"
    return "embedding" if any(map(EMBEDDING.fullmatch, words)) else "kernel"


def _words(names: Names) -> list[str]:
    return [word.lower() for word in re.findall("[A-Z]*[a-z]+", " ".join(names))]


def _is_matrix(names: Names, owner: str, shapes: Shapes) -> bool:
    """Whether a leaf that is named like a vector has the shape of a matrix.

    A bias with several axes, in a stack or for attention heads, has a kernel beside it
    that has those axes and more. A stacked norm may stand in a layer of its own.
    """
    axes = [length for length in shapes[names] if length > 1]
    if len(axes) < 2 or any(map(CLEARLY_VECTOR.fullmatch, _words((*names, owner)))):
        return False
    shape = shapes[names]
    if {"gamma", "beta", "offset"} & {*_words(names[-1:])} and any(
        len(other) > len(shape) and other[0] == shape[0] for other in shapes.values()
    ):
        return False
    return not any(
        other[: len(names) - 1] == names[:-1]
        and len(shape) > len(axes)
        and other != names
        and Counter(axes) <= Counter(shape)
        for other, shape in shapes.items()
    )


def _has_heads(names: Names, shape: Shape, bias: Any, shapes: Shapes) -> bool:
    if len(shape) < 3 or names[-1:] != ("kernel",):
        return False
    out = shapes.get((*names[:-2], "out", "kernel"), ())
    if len(names) > 1 and names[-2] in PROJECTIONS and out[-3:-1] == shape[-2:]:
        return True
    # If the two axes before the last have equal lengths, the leaf could also be a stack
    # of dense layers, and is treated as one.
    return bias is not None and bias[-2:] == shape[-2:] and shape[-3] != shape[-2]


def _is_stack(
    names: Names, shape: Shape, bias: Any, heads: bool, shapes: Shapes
) -> bool:
    if bias is not None:
        return len(bias) > 1 + heads and len(shape) > 2 and bias[0] == shape[0]
    value = shapes.get((*names[:-2], "value", "kernel"), ())
    reads_heads = names[-2:] == ("out", "kernel") and value[-2:] == shape[-3:-1]
    return len(shape) - (heads or reads_heads) in (3, 5)
