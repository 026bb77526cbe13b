"""Names the slices that make up a neuron, a head or a channel, and finds them."""

import dataclasses
import difflib
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from expgrad_jax import _checks
from expgrad_jax._trees import VALUE, PyTree

Axes = Mapping[str, int | tuple[int, ...]]


@dataclasses.dataclass(frozen=True, eq=False)
class Units:
    """Neurons, heads or channels, each of which has a slice in several arrays.

    `sparsify` sets all the slices of a unit to zero together, and `shrink` cuts them
    out. Name every array that has an axis for the units: those of the layer that
    computes them, and those of each layer that reads them.

    Attributes:
        axes: Maps the end of a path to the axis that counts the units in that leaf, or
            to a tuple of such axes. A path consists of keys, attribute names and
            indices, joined by ``/``. The units occur once under each parent that has
            all of the paths, so one `Units` can cover every layer of a model.
        size: The number of neighbouring indices in one unit, such as 32 for heads of
            width 32 that share one axis.
        uniform: Whether every layer keeps the same fraction of its units, so that
            layers of equal width stay equal. By default one budget covers all layers.
        layers: The axis along which ``nn.scan`` or ``vmap`` has stacked layers. Each of
            them chooses its own units, and all keep the same number.
        statistics: Like ``axes``, for arrays that are not trained but must be cut, such
            as the running mean and variance of a batch norm.

    Examples:
        >>> neurons = eg.Units({"up/kernel": -1, "up/bias": -1, "down/kernel": -2})
        >>> heads = eg.Units({"qkv/kernel": -2, "qkv/bias": -2, "out/kernel": -3})
        >>> optimizer = eg.sparsify(
        ...     optax.adamw(1e-3), (0.75, 0.5), steps=1000, groups=(neurons, heads)
        ... )
    """

    axes: Axes
    _: dataclasses.KW_ONLY
    size: int = 1
    uniform: bool = False
    layers: int | None = None
    statistics: Axes | None = None

    def __post_init__(self) -> None:
        vars(self)["axes"] = _checked("axes", self.axes)
        if self.statistics is not None:
            vars(self)["statistics"] = _checked("statistics", self.statistics)
        _checks.check_count("size", self.size)
        _checks.check_choice("uniform", self.uniform, (False, True))
        if not (self.layers is None or _is_axis(self.layers)):
            raise TypeError(
                "`layers` must be the axis along which the layers are stacked, which "
                f"is usually 0, but got {self.layers!r}."
            )


class Slices(NamedTuple):
    """One axis of one leaf, along which each unit has a slice.

    Attributes:
        name: The leaf's path.
        leaf: The leaf's position in the flattened tree.
        shape: The leaf's shape.
        axis: The axis that counts the units.
        layers: The axis of the stacked layers, if there is one.
    """

    name: str
    leaf: int
    shape: tuple[int, ...]
    axis: int
    layers: int | None

    @property
    def lengths(self) -> tuple[int, int]:
        """The number of stacked layers, and the length of the units' axis."""
        depth = 1 if self.layers is None else self.shape[self.layers]
        return depth, self.shape[self.axis]

    def arranged(self, table: np.ndarray) -> np.ndarray:
        """Reshapes a table with a row for each layer, to broadcast to the leaf."""
        shape = [1] * len(self.shape)
        shape[self.axis] = table.shape[1]
        if self.layers is None:
            return table.reshape(shape)
        shape[self.layers] = len(table)
        return (table if self.layers < self.axis else table.T).reshape(shape)

    def __str__(self) -> str:
        return f"axis {self.axis} of `{self.name}`, which has shape {self.shape}"


class Site(NamedTuple):
    """One layer, or one stack of layers, in which the units occur.

    Attributes:
        parent: The start of the paths. It is empty, or ends with a slash.
        slices: The axes that count the units.
        size: The number of indices in one unit.
    """

    parent: str
    slices: list[Slices]
    size: int

    @property
    def shape(self) -> tuple[int, int]:
        """The number of layers, and the number of units in each."""
        depth, length = self.slices[0].lengths
        return depth, length // self.size

    def labels(self, slices: Slices) -> np.ndarray:
        """Returns the number of each entry's unit, in an array that broadcasts."""
        numbers = np.arange(np.prod(self.shape), dtype="int32").reshape(self.shape)
        return slices.arranged(numbers.repeat(self.size, axis=1))


def units_in(groups: Any) -> tuple[Units, ...]:
    """Returns the `Units` that the option ``groups`` consists of, if it has any."""
    given = tuple(groups) if isinstance(groups, tuple | list) else (groups,)
    if all(isinstance(units, Units) for units in given):
        return given
    if any(isinstance(leaf, Units) for leaf in jax.tree.leaves(groups)):
        raise TypeError(
            "`groups` must be one `Units` or a tuple of them, with nothing else. To "
            "cover only a part of the model, make their paths longer."
        )
    return ()


def find_sites(kinds: tuple[Units, ...], tree: PyTree) -> list[list[Site]]:
    """Returns the sites of each kind of unit, and raises if they do not fit."""
    found = [_sites(units, tree) for units in kinds]
    seen = set()
    for slices in (s for sites in found for site in sites for s in site.slices):
        if (slices.leaf, slices.axis) in seen:
            raise ValueError(
                f"`groups` counts two sets of units along {slices}. Name all the "
                "arrays that share an axis in one `Units`, with paths that are long "
                "enough to match only once."
            )
        seen.add((slices.leaf, slices.axis))
    return found


def matches(tree: PyTree, paths: Iterable[str]) -> dict[str, dict[str, int]]:
    """Maps each parent to the paths that it has, and those to positions of leaves."""
    parents: dict[str, dict[str, int]] = {}
    for leaf, name in names(tree):
        for path in paths:
            if f"/{name}".endswith(f"/{path}"):
                parents.setdefault(name.removesuffix(path), {})[path] = leaf
    return parents


def slices_of(
    name: str, leaf: int, shape: tuple[int, ...], axes: Any, layers: int | None
) -> list[Slices]:
    """Returns the slices along each of ``axes``, which the leaf must have."""

    def counted_from_zero(axis: int) -> int:
        if not -len(shape) <= axis < len(shape):
            raise ValueError(
                f"`Units` names axis {axis} of `{name}`, which has shape {shape}. "
                "Give an axis that it has."
            )
        return int(axis) % len(shape)

    stacked = None if layers is None else counted_from_zero(layers)
    own = [counted_from_zero(axis) for axis in np.atleast_1d(axes)]
    if stacked in own:
        raise ValueError(
            f"Axis {stacked} of `{name}`, which has shape {shape}, cannot count both "
            "the units and the `layers`. Count the units' axis from the end, or leave "
            "`layers` out if the layers are not stacked."
        )
    return [Slices(name, leaf, shape, axis, stacked) for axis in own]


def unmatched(path: str, tree: PyTree) -> ValueError:
    """Returns the error for a path that no leaf ends with."""
    depth = path.count("/") + 1
    ends = {"/".join(name.split("/")[-depth:]) for _, name in names(tree)}
    nearest = difflib.get_close_matches(path, sorted(ends), cutoff=0)
    return ValueError(
        f"`Units` names the path `{path}`, but no leaf's path ends with it. The "
        f"nearest are {', '.join(f'`{end}`' for end in nearest)}."
    )


def _sites(units: Units, tree: PyTree) -> list[Site]:
    parents, leaves = matches(tree, units.axes), jax.tree.leaves(tree)
    whole = jax.tree.map(
        lambda _: 0, tree, is_leaf=lambda x: isinstance(x, optax.MaskedNode)
    )
    for parent, found in matches(whole, units.axes).items():
        hidden = found.keys() - parents.get(parent, found)
        if hidden and len(found) == len(units.axes):
            raise ValueError(
                f"A mask or a partition leaves out `{parent}{min(hidden)}`, but not "
                "the other arrays that `Units` ties to it. Select all of them, or none."
            )
    for path in units.axes:
        if not any(path in found for found in parents.values()):
            raise unmatched(path, tree)
    parent = max(parents, key=lambda parent: len(parents[parent]))
    if missing := [path for path in units.axes if path not in parents[parent]]:
        raise ValueError(
            f"No parent has all the paths of `Units`. There is a leaf `{parent}"
            f"{next(iter(parents[parent]))}`, but no `{parent}{missing[0]}`. Write "
            "every path from the module that holds all of the arrays."
        )
    return [
        _site(units, parent, found, leaves)
        for parent, found in parents.items()
        if len(found) == len(units.axes)
    ]


def _site(units: Units, parent: str, found: dict[str, int], leaves: list[Any]) -> Site:
    slices = []
    for path, axes in units.axes.items():
        shape = np.shape(leaves[found[path]])
        slices += slices_of(parent + path, found[path], shape, axes, units.layers)
    first = slices[0]
    for other in slices:
        check_equal(first, other)
    if 0 in first.lengths or first.lengths[1] % units.size:
        raise ValueError(
            f"Units of `size` {units.size} do not fill {first}. Give a `size` that "
            "divides the length of that axis."
        )
    return Site(parent, slices, units.size)


def check_equal(first: Slices, other: Slices) -> None:
    """Raises unless two axes have the same length, in stacks of the same depth."""
    if first.lengths[1] != other.lengths[1]:
        raise ValueError(
            f"`Units` ties axes of unequal lengths: {first}, and {other}. Give each "
            "path the axis that counts the units. An axis that holds them several "
            "times, as that of a fused kernel does, must be split in the model."
        )
    if first.lengths != other.lengths:
        raise ValueError(
            f"`{first.name}` has {first.lengths[0]} layers along the axis `layers`, "
            f"but `{other.name}` has {other.lengths[0]}. Give `layers` only if all the "
            "arrays are stacked along that axis."
        )


def names(tree: PyTree) -> Iterator[tuple[int, str]]:
    """Yields each leaf's path. A Flax variable goes with and without its ``value``."""
    for leaf, (path, _) in enumerate(jax.tree.leaves_with_path(tree)):
        name = jax.tree_util.keystr(path, simple=True, separator="/")
        yield leaf, name
        if path[-1:] == (VALUE,):
            yield leaf, name.removesuffix("/value")


def _checked(name: str, axes: Any) -> Axes:
    def is_valid(path: Any, axis: Any) -> bool:
        several = axis if isinstance(axis, tuple | list) and axis else [axis]
        return isinstance(path, str) and all(map(_is_axis, several))

    is_mapping = isinstance(axes, Mapping)
    if not (is_mapping and axes and all(map(is_valid, axes, axes.values()))):
        raise TypeError(
            f"`{name}` must map paths to an axis or a tuple of axes, as in "
            f'{{"up/kernel": -1, "down/kernel": -2}}, but got {axes!r}.'
        )
    return dict(axes)


def _is_axis(value: Any) -> bool:
    return isinstance(value, int | np.integer) and not isinstance(value, bool)
