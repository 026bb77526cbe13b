"""Keeps the largest ``n`` of every ``m`` neighbours along an axis."""

import dataclasses
import functools
import re
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from expgrad_jax._trees import Leaves
from expgrad_jax.numerics._elementary import clip
from expgrad_jax.pruning._clock import Clock
from expgrad_jax.pruning._leaves import Leaf
from expgrad_jax.pruning._rule import Choice


def parse(text: str) -> tuple[int, int]:
    """Reads ``"n:m"``."""
    match = re.fullmatch(r"(\d+):(\d+)", text.replace(" ", ""))
    if not match or not 0 < int(match[1]) <= int(match[2]):
        raise ValueError(
            '`sparsity` must be a number in [0, 1), "keep", or a pattern such as '
            f'"2:4", which keeps 2 of every 4 entries, but got {text!r}.'
        )
    return int(match[1]), int(match[2])


@dataclasses.dataclass(frozen=True)
class Pattern:
    """The pattern ``"n:m"``, along an axis of each leaf."""

    n: int
    m: int
    axes: list[int]

    @classmethod
    def of(cls, text: str, leaves: list[Leaf], axes: list[Any]) -> Self:
        """Returns the rule for these leaves, if the pattern divides their axes."""
        n, m = parse(text)
        return cls(
            n, m, [_axis(*row, text, m) for row in zip(leaves, axes, strict=True)]
        )

    def revives(self, clock: Clock) -> jax.Array:
        """A pruned entry may return until the zeros settle."""
        return ~clock.settled

    def choose(
        self, dual: Leaves, params: Leaves, threshold: jax.Array, clock: Clock
    ) -> Choice:
        """Each run has a threshold of its own, which rises with the ramp."""
        rows = zip(dual, self.axes, strict=True)
        kept = [self._in_leaf(z, clock.progress, axis) for z, axis in rows]
        return Choice(~clock.settled, kept, threshold)

    def _in_leaf(self, z: jax.Array, progress: jax.Array, axis: int) -> jax.Array:
        # A TPU stores arrays in tiles, so a reshape into runs would copy them.
        return jax.lax.platform_dependent(
            z,
            progress,
            tpu=functools.partial(self.by_shifts, axis=axis),
            default=functools.partial(self.by_runs, axis=axis),
        )

    def by_runs(self, z: jax.Array, progress: jax.Array, axis: int) -> jax.Array:
        """Finds an entry's rivals by a reshape."""
        runs = z.reshape(
            *z.shape[:axis], z.shape[axis] // self.m, self.m, *z.shape[axis + 1 :]
        )
        axis += 1
        sizes, *parts = (
            jnp.abs(x.astype(jnp.float32))
            for x in (runs, *jnp.split(runs, self.m, axis))
        )
        place = _places(sizes, axis)
        rivals = [(part, k < place) for k, part in enumerate(parts)]
        return self._rank(sizes, rivals, progress).reshape(z.shape)

    def by_shifts(self, z: jax.Array, progress: jax.Array, axis: int) -> jax.Array:
        """Finds them by shifts along the axis."""
        place, rivals = _places(z, axis) % self.m, []
        for shift in range(1 - self.m, self.m):
            edges = [
                (-shift * (k == axis), shift * (k == axis), 0) for k in range(z.ndim)
            ]
            other = jnp.abs(jax.lax.pad(z, z.dtype.type(0), edges).astype(jnp.float32))
            in_run = (place + shift >= 0) & (place + shift < self.m)
            rivals.append((jnp.where(in_run, other, -1), shift < 0))
        return self._rank(jnp.abs(z.astype(jnp.float32)), rivals, progress)

    def _rank(
        self, sizes: jax.Array, rivals: list[tuple[jax.Array, Any]], progress: jax.Array
    ) -> jax.Array:
        """``rivals`` are the sizes of the run, each with whether it wins a tie."""
        # The largest n so far, in order. The last is the smallest that stays.
        best = [jnp.zeros_like(rivals[0][0])] * self.n
        rank = jnp.zeros_like(sizes)
        for part, wins_ties in rivals:
            rank += jnp.where(wins_ties, part >= sizes, part > sizes).astype(rank.dtype)
            pushed = [part, *(clip(part, None, larger) for larger in best[:-1])]
            best = [clip(a, b, None) for a, b in zip(best, pushed, strict=True)]
        return (rank < self.n) | (sizes > progress * best[-1])


def _axis(leaf: Leaf, axis: Any, text: str, m: int) -> int:
    """Returns the axis, counted from 0. Heads and their features count as one."""
    if not isinstance(axis, int | np.integer):
        raise TypeError(
            f"`axis` must be an integer for params{leaf.name}, but got {axis!r}. Under "
            '`optax.inject_hyperparams`, pass `static_args="axis"`.'
        )
    axis = -3 if axis == -2 and leaf.has_heads else int(axis)
    if not -len(leaf.shape) <= axis < len(leaf.shape) or leaf.shape[axis] % m:
        raise ValueError(
            f'`sparsity="{text}"` does not divide axis {axis} of params{leaf.name}, '
            f"which has shape {leaf.shape}. Leave that leaf out with `mask`, or name "
            "the input axis with `axis`."
        )
    return axis % len(leaf.shape)


def _places(array: jax.Array, axis: int) -> jax.Array:
    """Returns each entry's index along an axis, sharded like the array."""
    index = jax.lax.broadcasted_iota("int32", array.shape, axis)
    return jnp.zeros_like(array, "int32") + index
