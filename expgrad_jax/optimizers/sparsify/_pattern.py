"""Keeps the ``n`` largest of every ``m`` consecutive entries along an axis.

Those ``m`` entries are called a *run*.
"""

import functools
import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from expgrad_jax._trees import Leaves
from expgrad_jax.numerics._elementary import clip
from expgrad_jax.optimizers.sparsify._clock import Clock
from expgrad_jax.optimizers.sparsify._leaves import Leaf


def parse(text: str) -> tuple[int, int]:
    """Returns ``n`` and ``m`` from the text ``"n:m"``."""
    match = re.fullmatch(r"(\d+):(\d+)", text.replace(" ", ""))
    if not match or not 0 < int(match[1]) <= int(match[2]):
        raise ValueError(
            '`sparsity` must be a number in [0, 1), "keep", or a pattern such as '
            f'"2:4", which keeps 2 of every 4 entries, but got {text!r}.'
        )
    return int(match[1]), int(match[2])


class Pattern:
    """The rule for the pattern ``"n:m"``. ``axes`` holds the axis of each leaf."""

    def __init__(self, text: str, leaves: list[Leaf], axes: list[Any]) -> None:
        self.n, self.m = parse(text)
        rows = zip(leaves, axes, strict=True)
        self.axes = [_axis(leaf, axis, text, self.m) for leaf, axis in rows]

    def choose(
        self, dual: Leaves, threshold: jax.Array, clock: Clock
    ) -> tuple[Any, Leaves, jax.Array]:
        """As in `Share`, but at every step, and with a threshold for each run."""
        # A TPU stores arrays in tiles, so reshaping an array into runs would copy it.
        kept = [
            jax.lax.platform_dependent(
                z,
                clock.progress,
                tpu=functools.partial(self.by_shifts, axis=axis),
                default=functools.partial(self.by_runs, axis=axis),
            )
            for z, axis in zip(dual, self.axes, strict=True)
        ]
        return True, kept, threshold

    def by_runs(self, z: jax.Array, progress: jax.Array, axis: int) -> jax.Array:
        """Returns the entries to keep, comparing within each run by a reshape."""
        before, (length, *after) = z.shape[:axis], z.shape[axis:]
        runs = z.reshape(*before, length // self.m, self.m, *after)
        axis += 1
        sizes, *parts = (
            jnp.abs(x.astype(jnp.float32))
            for x in (runs, *jnp.split(runs, self.m, axis))
        )
        position = _indices(sizes, axis)
        others = [(part, k < position) for k, part in enumerate(parts)]
        return self._rank(sizes, others, progress).reshape(z.shape)

    def by_shifts(self, z: jax.Array, progress: jax.Array, axis: int) -> jax.Array:
        """Returns the same as `by_runs`, but compares by shifting along the axis."""
        position, others = _indices(z, axis) % self.m, []
        for shift in range(1 - self.m, self.m):
            edges = [
                (-shift * (k == axis), shift * (k == axis), 0) for k in range(z.ndim)
            ]
            other = jnp.abs(jax.lax.pad(z, z.dtype.type(0), edges).astype(jnp.float32))
            in_run = (position + shift >= 0) & (position + shift < self.m)
            others.append((jnp.where(in_run, other, -1), shift < 0))
        return self._rank(jnp.abs(z.astype(jnp.float32)), others, progress)

    def _rank(
        self, sizes: jax.Array, others: list[tuple[jax.Array, Any]], progress: jax.Array
    ) -> jax.Array:
        """Keeps the ``n`` largest of each run, and any others above the threshold.

        ``others`` holds the magnitudes in each entry's run, each with a flag that says
        whether it wins a tie against that entry.
        """
        # The n largest magnitudes so far, in descending order.
        best = [jnp.zeros_like(others[0][0])] * self.n
        rank = jnp.zeros_like(sizes)
        for part, wins_ties in others:
            rank += jnp.where(wins_ties, part >= sizes, part > sizes).astype(rank.dtype)
            pushed = [part, *(clip(part, None, larger) for larger in best[:-1])]
            best = [clip(a, b, None) for a, b in zip(best, pushed, strict=True)]
        return (rank < self.n) | (sizes > progress * best[-1])


def _axis(leaf: Leaf, axis: Any, text: str, m: int) -> int:
    """Checks a leaf's pattern axis, and returns it as a non-negative index.

    The default of -2 stands for the input axis, wherever the leaf's layer has it.
    """
    if not isinstance(axis, int | np.integer):
        raise TypeError(
            f"`axis` must be an integer for params{leaf.name}, but got {axis!r}. Under "
            '`optax.inject_hyperparams`, pass `static_args="axis"`.'
        )
    axis = leaf.input_axis if axis == -2 else int(axis)
    if axis is None:
        raise ValueError(
            f'`sparsity="{text}"` runs along the inputs, but params{leaf.name} '
            "does not show which axis those are. Give `axis`, counted from 0. In a "
            "matrix of Equinox or PyTorch, that is `axis=1`."
        )
    if not -len(leaf.shape) <= axis < len(leaf.shape) or leaf.shape[axis] % m:
        raise ValueError(
            f'`sparsity="{text}"` does not divide axis {axis} of params{leaf.name}, '
            f"which has shape {leaf.shape}. Leave that leaf out with `mask`, or name "
            "the input axis with `axis`."
        )
    return axis % len(leaf.shape)


def _indices(array: jax.Array, axis: int) -> jax.Array:
    """Returns each entry's index along an axis, sharded like the array."""
    index = jax.lax.broadcasted_iota("int32", array.shape, axis)
    return jnp.zeros_like(array, "int32") + index
