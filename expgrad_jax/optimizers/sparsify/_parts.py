"""Reads the options of `sparsify`, which say what is pruned and by which rule."""

from typing import Any, NamedTuple

import jax
import numpy as np

from expgrad_jax import _checks
from expgrad_jax._trees import PyTree, mask_flags, numbered, spread
from expgrad_jax.optimizers.sparsify._budget import Budget, Tied
from expgrad_jax.optimizers.sparsify._entries import Part
from expgrad_jax.optimizers.sparsify._leaves import Leaf, describe
from expgrad_jax.optimizers.sparsify._pattern import Pattern, parse
from expgrad_jax.optimizers.sparsify._share import Share
from expgrad_jax.regularisers.structures._groups import Axis, Labels, group_structure
from expgrad_jax.units._units import Site, Units, find_sites, units_in

WANTED = 'one number in [0, 1), such as 0.9, a pattern such as "2:4", or "keep"'


class Plan(NamedTuple):
    """The rules for single entries, and the budgets of whole units."""

    parts: list[Part]
    budgets: list[Budget]

    @property
    def indices(self) -> list[int]:
        """The positions of all the leaves that are pruned."""
        sites = [site for budget in self.budgets for site in budget.sites]
        tied = {k for site in sites for k, _ in site.labels}
        return sorted(tied.union(*(part.indices for part in self.parts)))

    @property
    def units(self) -> int:
        """The number of units in all the budgets."""
        return sum(budget.slots for budget in self.budgets)

    @property
    def copied(self) -> list[int]:
        """The positions of the leaves that have a dense copy."""
        return [k for part in self.parts if part.rule for k in part.indices]


def check_options(sparsity: PyTree, groups: PyTree) -> None:
    """Raises for the mistakes that can be detected without the parameters."""
    if sparsity is None:
        raise ValueError(f"`sparsity` must be {WANTED}, but got None.")
    for value in jax.tree.leaves(sparsity):
        if np.ndim(value):
            raise ValueError(f"`sparsity` must be {WANTED}, but got {value!r}.")
        if not isinstance(value, str):
            _checks.check_values(
                "sparsity", value, lambda x: (x >= 0) & (x < 1), WANTED
            )
        elif value != "keep":
            parse(value)
    kinds = units_in(groups)
    for value in _by_units(sparsity, len(kinds)) if kinds else [sparsity]:
        if isinstance(value, str) and value != "keep":
            _check_no_groups(groups)


def plan_for(
    params: PyTree, sparsity: PyTree, mask: Any, groups: PyTree, axis: PyTree
) -> Plan:
    """Gives a rule or a budget to the leaves under each value of ``sparsity``."""
    plan = Plan([], [])
    if not (arrays := jax.tree.leaves(params)):
        return plan
    if kinds := units_in(groups):
        values, sites = _by_units(sparsity, len(kinds)), find_sites(kinds, params)
        flags = mask_flags(True if mask is None else mask, params)
        for row in zip(values, kinds, sites, strict=True):
            plan.budgets.extend(_budgets(*row, flags))
        return plan

    numbers, leaves = numbered(sparsity, params, "sparsity"), describe(params)
    flags = _kernels(leaves, numbers) if mask is None else mask_flags(mask, params)
    chosen = [k for k, flag in enumerate(flags) if flag and 0 not in leaves[k].shape]
    if all(numbers[k] is None for k in chosen):
        raise ValueError(
            "`mask` selects nothing. By default only kernels are pruned, which "
            "have two or more axes. Pass `mask=True` to prune every leaf."
        )
    groups, axes = spread(groups, params, "groups"), spread(axis, params, "axis")
    for number, value in enumerate(jax.tree.leaves(sparsity)):
        own = [k for k in chosen if numbers[k] == number]
        if not own or _checks.is_off(value):
            continue
        if not isinstance(value, str):
            if grouped := [k for k in own if groups[k] is not None]:
                tied = [_groups_of(k, groups[k], arrays[k]) for k in grouped]
                plan.budgets.append(Budget(value, tied))
            if own := [k for k in own if groups[k] is None]:
                share = Share(value, [leaves[k] for k in own])
                plan.parts.append(Part(number, own, share))
        elif value == "keep":
            plan.parts.append(Part(number, own, None))
        else:
            _check_no_groups([groups[k] for k in own])
            pattern = Pattern(value, [leaves[k] for k in own], [axes[k] for k in own])
            plan.parts.append(Part(number, own, pattern))
    return plan


def _by_units(sparsity: PyTree, count: int) -> list[Any]:
    """Returns the sparsity of each of ``count`` `Units`."""
    values = sparsity if isinstance(sparsity, tuple | list) else [sparsity] * count
    are_single = jax.tree_util.all_leaves([v for v in values if v is not None])
    if len(values) != count or not are_single:
        raise ValueError(
            f"`groups` holds {count} `Units`, so `sparsity` must be one "
            f"number, or a tuple with a number for each, but got {sparsity!r}."
        )
    return list(values)


def _budgets(
    sparsity: Any, units: Units, sites: list[Site], flags: list[bool]
) -> list[Budget]:
    """Returns the budgets for those sites of `Units` that the mask selects."""
    chosen = [site for site in sites if any(flags[s.leaf] for s in site.slices)]
    needed = sites if units.uniform or not chosen else chosen
    left_out = [s.name for site in needed for s in site.slices if not flags[s.leaf]]
    if left_out:
        raise ValueError(
            f"`mask` leaves out `{left_out[0]}`, which `Units` names. With `Units`, it "
            "can only leave out some whole layers, and none if `uniform=True`. Remove "
            "`mask`, or make it true for that leaf."
        )
    if sparsity is None or _checks.is_off(sparsity):
        return []
    tied = []
    for site in chosen:
        labels = [(s.leaf, site.labels(s)) for s in site.slices]
        tied.append(Tied(labels, *site.shape, used=site.shape[1]))
    if units.uniform:
        return [Budget(sparsity, [site]) for site in tied]
    # Stacks of unequal depths could not always meet an exact number together.
    depths = sorted({site.depth for site in tied})
    return [Budget(sparsity, [s for s in tied if s.depth == n]) for n in depths]


def _groups_of(k: int, groups: Any, leaf: jax.Array) -> Tied:
    """Returns the groups of one leaf, as the units of one layer."""
    structure, ndim = group_structure(groups, leaf), np.ndim(leaf)
    if isinstance(structure, Labels):
        labels = structure.index[(None,) * (ndim - structure.index.ndim)]
        return Tied([(k, labels)], 1, structure.slots, structure.groups)
    assert isinstance(structure, Axis)
    labels = np.indices(np.shape(leaf), "int32", sparse=True)[structure.axis]
    return Tied([(k, labels)], 1, labels.size, labels.size)


def _kernels(leaves: list[Leaf], numbers: list[Any]) -> list[bool]:
    """Returns the default mask, which selects the kernels.

    In a part without kernels, it selects the embeddings. If that leaves nothing
    selected in the whole model, it selects every leaf with two or more axes.
    """
    rows = list(zip(leaves, numbers, strict=True))
    with_kernel = {number for leaf, number in rows if leaf.role == "kernel"}
    flags = [
        leaf.role == ("kernel" if number in with_kernel else "embedding")
        for leaf, number in rows
    ]
    return flags if any(flags) else [len(leaf.shape) > 1 for leaf in leaves]


def _check_no_groups(groups: PyTree) -> None:
    if jax.tree.leaves(groups):
        raise ValueError(
            "`groups` does not combine with a pattern such as 2:4. Set `groups` to "
            "`None` for the leaves that have a pattern."
        )
