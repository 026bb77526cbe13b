"""Cuts the units that are zero out of a model's arrays."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from expgrad_jax._trees import PyTree
from expgrad_jax.units._units import (
    Site,
    Slices,
    Units,
    check_equal,
    find_sites,
    matches,
    names,
    slices_of,
    units_in,
    unmatched,
)


def shrink(
    tree: PyTree, groups: Units | Sequence[Units], *, like: PyTree = None
) -> PyTree:
    """Cuts out the units that are zero in all of their slices.

    The smaller arrays give the same outputs, unless the model normalises across the
    units or otherwise depends on their number. Layers that must have one width, in a
    stack or with ``uniform=True``, keep as many units as the widest of them needs. Call
    it outside ``jit``, since the shapes of the result depend on the values.

    Args:
        tree: The parameters, alone or with the batch statistics. If it is a model,
            the widths that its layers store are not changed, so rebuild it.
        groups: The `Units`, or a tuple of them.
        like: The parameters before the cut, if ``tree`` is another tree, such as batch
            statistics or the state of Adam. ``tree`` is then cut in the same places.

    Returns:
        A tree of the same structure, with smaller arrays.

    Examples:
        >>> params = {"up": jnp.array([[1.0, 0, 2]]), "down": jnp.array([3.0, 0, 4])}
        >>> small = eg.shrink(params, eg.Units({"up": -1, "down": 0}))
        >>> print(small["up"], small["down"])
        [[1. 2.]] [3. 4.]
    """
    if not (kinds := units_in(groups)):
        raise TypeError(
            "`groups` must be a `Units` or a tuple of them, which name the arrays that "
            f"compute and read each unit, but got {groups!r}."
        )
    params = tree if like is None else like
    if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves((tree, params))):
        raise TypeError("`shrink` changes shapes, so call it outside `jax.jit`.")
    leaves, structure = jax.tree.flatten(tree)
    cut: dict[int, np.ndarray] = {}
    for units, sites in zip(kinds, find_sites(kinds, params), strict=True):
        kept = _kept(sites, jax.tree.leaves(params), units.uniform)
        for site, slices in _counterparts(units, sites, tree, params):
            array = np.asarray(cut.get(slices.leaf, leaves[slices.leaf]))
            indices = slices.arranged(kept[site.parent])
            cut[slices.leaf] = np.take_along_axis(array, indices, slices.axis)
    _check_statistics(kinds, tree, is_cut=bool(cut))
    leaves = [_placed(cut[k], x) if k in cut else x for k, x in enumerate(leaves)]
    return jax.tree.unflatten(structure, leaves)


def _kept(sites: list[Site], leaves: list[Any], uniform: bool) -> dict[str, np.ndarray]:
    """Returns, for each site's parent, a row with the indices that each layer keeps."""
    in_use = [_in_use(site, leaves) for site in sites]
    widths = [max(flags.sum(axis=1).max(), 1) for flags in in_use]
    kept = {}
    for site, flags, width in zip(sites, in_use, widths, strict=True):
        if uniform:
            rows = zip(sites, widths, strict=True)
            width = max(w for other, w in rows if other.shape[1] == site.shape[1])
        units = np.sort(np.argsort(~flags, kind="stable")[:, :width])
        indices = units[..., None] * site.size + np.arange(site.size)
        kept[site.parent] = indices.reshape(len(units), -1)
    return kept


def _in_use(site: Site, leaves: list[Any]) -> np.ndarray:
    """Returns, for each layer and unit, whether any of its entries is not zero."""
    flags = np.zeros(math.prod(site.shape), bool)
    for slices in site.slices:
        labels = site.labels(slices)
        others = tuple(k for k, length in enumerate(labels.shape) if length == 1)
        nonzero = np.asarray(leaves[slices.leaf]) != 0
        flags[labels[nonzero.any(others, keepdims=True)]] = True
    return flags.reshape(site.shape)


def _counterparts(
    units: Units, sites: list[Site], tree: PyTree, params: PyTree
) -> Iterator[tuple[Site, Slices]]:
    """Yields the slices of ``tree`` that belong to a site in the parameters.

    ``tree`` may hold the layers deeper down, as an optimiser's state does. So a parent
    in ``tree`` stands for the longest parent in the parameters that it ends with.
    """
    by_parent = {site.parent: site for site in sites}
    known = {parent: by_parent.get(parent) for parent in matches(params, units.axes)}
    # Flax Linen keeps the statistics in a collection beside "params".
    known = {p.removeprefix("params/"): site for p, site in known.items()} | known
    axes, leaves = {**units.axes, **(units.statistics or {})}, jax.tree.leaves(tree)
    for parent, found in matches(tree, axes).items():
        ends = [end for end in known if f"/{parent}".endswith(f"/{end}")]
        if not ends or (site := known[max(ends, key=len)]) is None:
            continue
        shapes = {slices.name: slices.shape for slices in site.slices}
        for path, leaf in found.items():
            # Some optimisers keep one number for each array.
            if not (shape := np.shape(leaves[leaf])):
                continue
            if shape != (wanted := shapes.get(site.parent + path, shape)):
                raise ValueError(
                    f"`{parent}{path}` has shape {shape}, but its parameter in `like` "
                    f"has shape {wanted}. Pass the parameters from before the cut. If "
                    "an optimiser's state has other shapes, call `init` again instead."
                )
            for own in slices_of(parent + path, leaf, shape, axes[path], units.layers):
                check_equal(site.slices[0], own)
                yield site, own


def _check_statistics(kinds: tuple[Units, ...], tree: PyTree, is_cut: bool) -> None:
    """A tree may lack the statistics, but not some of them, nor all that is named."""
    paths = [path for units in kinds for path in units.statistics or {}]
    missing = [path for path in paths if not matches(tree, [path])]
    is_missed = not is_cut and any(map(np.ndim, jax.tree.leaves(tree)))
    # An array that nothing names, beside a missing one, shows a misspelt path.
    named = [path for units in kinds for path in units.axes]
    folders = tuple(f"/{path.rpartition('/')[0]}" for path in missing if "/" in path)
    known = {k for found in matches(tree, named).values() for k in found.values()}
    leaves = jax.tree.leaves(tree)
    has_stray = any(
        f"/{name.rpartition('/')[0]}".endswith(folders) and np.ndim(leaves[k])
        for k, name in names(tree)
        if k not in known
    )
    if missing and (is_missed or has_stray or len(missing) < len(paths)):
        raise unmatched(missing[0], tree)
    if is_missed:
        raise ValueError(
            "`tree` has no array that `groups` names, under the parents that the units "
            "have in `like`. Name the arrays of a batch norm in `statistics`, and pass "
            "`tree` and `like` from the same level of the model."
        )


def _placed(array: np.ndarray, leaf: Any) -> Any:
    """Puts an array where the leaf was, and splits the axes that still divide."""
    if not isinstance(leaf, jax.Array):
        return array
    sharding = leaf.sharding
    if not isinstance(sharding, NamedSharding):
        return jax.device_put(array, sharding if leaf.committed else None)
    parts = np.floor_divide(leaf.shape, sharding.shard_shape(leaf.shape))
    rows = zip(sharding.spec, array.shape, parts, strict=False)
    spec = PartitionSpec(*(name if n % k == 0 else None for name, n, k in rows))
    return jax.device_put(array, sharding.update(spec=spec))
