"""Splits the parameters into parts, one for each value of ``sparsity``."""

from typing import Any, NamedTuple

import jax
import numpy as np

from expgrad_jax import _checks
from expgrad_jax._trees import PyTree, like, mask_flags, spread
from expgrad_jax.optimizers.sparsify._leaves import Leaf, describe
from expgrad_jax.optimizers.sparsify._pattern import Pattern, parse
from expgrad_jax.optimizers.sparsify._rule import Keep, Rule
from expgrad_jax.optimizers.sparsify._share import Share
from expgrad_jax.regularisers._composite import is_off
from expgrad_jax.regularisers.structures._groups import group_structure

WANTED = 'one number in [0, 1), such as 0.9, a pattern such as "2:4", or "keep"'


class Part(NamedTuple):
    """The leaves that one value of ``sparsity`` applies to.

    Attributes:
        indices: The positions of the leaves in the flattened parameters.
        rule: How their zeros are chosen, or ``None`` if nothing is pruned.
    """

    indices: list[int]
    rule: Rule | None


class Options(NamedTuple):
    """The arguments of `sparsify` that say what is pruned."""

    sparsity: PyTree
    mask: Any
    groups: PyTree
    axis: PyTree

    def check(self) -> None:
        """Raises for the mistakes that can be detected without the parameters."""
        if self.sparsity is None:
            raise ValueError(f"`sparsity` must be {WANTED}, but got None.")
        for value in jax.tree.leaves(self.sparsity):
            if isinstance(value, str):
                if value != "keep":
                    parse(value)
            elif np.ndim(value):
                raise ValueError(f"`sparsity` must be {WANTED}, but got {value!r}.")
            else:
                _checks.check_values(
                    "sparsity", value, lambda x: (x >= 0) & (x < 1), WANTED
                )
        if isinstance(self.sparsity, str) and self.sparsity != "keep":
            _check_no_groups([self.groups])

    def parts(self, params: PyTree) -> list[Part]:
        """Returns a part for each value of ``sparsity`` that is not ``None``."""
        values = jax.tree.leaves(self.sparsity)
        numbers = _numbered(self.sparsity, params)
        leaves, arrays = describe(params), jax.tree.leaves(params)
        flags = self._flags(params, leaves, numbers)
        groups = spread(self.groups, params, "groups")
        axes = spread(self.axis, params, "axis")

        def rule(value: Any, indices: list[int]) -> Rule | None:
            chosen = [leaves[k] for k in indices]
            if not indices or is_off(value):
                return None
            if not isinstance(value, str):
                structures = [group_structure(groups[k], arrays[k]) for k in indices]
                return Share.of(value, chosen, structures)
            if value == "keep":
                return Keep()
            _check_no_groups([groups[k] for k in indices])
            return Pattern.of(value, chosen, [axes[k] for k in indices])

        indices = [
            [k for k, flag in enumerate(flags) if flag and numbers[k] == number]
            for number in range(len(values))
        ]
        if leaves and not any(indices):
            raise ValueError(
                "`mask` selects nothing. By default only kernels are pruned, which "
                "have two or more axes. Pass `mask=True` to prune every leaf."
            )
        return [
            Part(p, rule(value, p)) for value, p in zip(values, indices, strict=True)
        ]

    def _flags(
        self, params: PyTree, leaves: list[Leaf], numbers: list[Any]
    ) -> list[Any]:
        mask = self.mask
        flags = _kernels(leaves, numbers) if mask is None else mask_flags(mask, params)
        rows = zip(flags, leaves, strict=True)
        return [flag and 0 not in leaf.shape for flag, leaf in rows]


def _numbered(sparsity: PyTree, params: PyTree) -> list[Any]:
    """Returns, for each leaf, the index of the value of ``sparsity`` that applies."""
    count = len(jax.tree.leaves(sparsity))
    numbers = spread(like(sparsity, range(count)), params, "sparsity")
    if any(map(np.ndim, numbers)):
        raise ValueError(f"`sparsity` must be {WANTED}, but got {sparsity!r}.")
    return numbers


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


def _check_no_groups(groups: list[Any]) -> None:
    if jax.tree.leaves(groups):
        raise ValueError(
            "`groups` does not combine with a pattern such as 2:4. Set `groups` to "
            "`None` for the leaves that have a pattern."
        )
