"""Keeps the largest ``n`` of every ``m`` neighbours along an axis."""

import dataclasses
import re
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from expgrad_jax._trees import Leaves
from expgrad_jax.numerics._elementary import clip
from expgrad_jax.pruning._share import Choice, Clock

Pair = tuple[jax.Array, jax.Array]  # Which entries stay, and `Choice.ratios`.


@dataclasses.dataclass(frozen=True)
class Pattern:
    """The pattern ``"n:m"``."""

    n: int
    m: int
    axis: int

    @classmethod
    def parse(cls, text: str, axis: int) -> Self:
        """Reads the argument ``sparsity``."""
        match = re.fullmatch(r"(\d+):(\d+)", text.replace(" ", ""))
        if not match or not 0 < int(match[1]) <= int(match[2]):
            raise ValueError(
                '`sparsity` must be a number in [0, 1), or a pattern such as "2:4", '
                f"which keeps 2 of every 4 entries, but got {text!r}."
            )
        if not isinstance(axis, int | np.integer):
            raise TypeError(
                f"`axis` must be an integer, but got {axis!r}. Under "
                '`optax.inject_hyperparams`, pass `static_args="axis"`.'
            )
        return cls(int(match[1]), int(match[2]), axis)

    def check(self, names: list[str], leaves: Leaves) -> None:
        """Raises unless the pattern divides the axis of each leaf."""
        for name, shape in zip(names, map(np.shape, leaves), strict=True):
            if not -len(shape) <= self.axis < len(shape) or shape[self.axis] % self.m:
                raise ValueError(
                    f'`sparsity="{self.n}:{self.m}"` does not divide axis {self.axis} '
                    f"of params{name}, which has shape {shape}. Leave that leaf out "
                    "with `mask`, or name the input axis with `axis`."
                )

    def choose(
        self, dual: Leaves, params: Leaves, threshold: jax.Array, clock: Clock
    ) -> Choice:
        """Each run has a threshold of its own, which rises with the ramp."""
        kept, ratios = zip(
            *(self._in_leaf(z, clock.progress) for z in dual), strict=True
        )
        return Choice(list(kept), list(ratios), threshold)

    def _in_leaf(self, z: jax.Array, progress: jax.Array) -> Pair:
        # A TPU stores arrays in tiles, so a reshape into runs would copy them.
        return jax.lax.platform_dependent(
            z, progress, tpu=self._by_shifts, default=self._by_runs
        )

    def _by_runs(self, z: jax.Array, progress: jax.Array) -> Pair:
        axis = self.axis % z.ndim + 1
        shape = (
            *z.shape[: axis - 1],
            z.shape[axis - 1] // self.m,
            self.m,
            *z.shape[axis:],
        )
        runs = z.reshape(shape)
        sizes, *parts = (
            jnp.abs(x.astype(jnp.float32))
            for x in (runs, *jnp.split(runs, self.m, axis))
        )
        place = _places(sizes, axis)
        rivals = [(part, k < place) for k, part in enumerate(parts)]
        kept, ratios = self._rank(sizes, rivals, progress)
        return kept.reshape(z.shape), ratios.reshape(z.shape)

    def _by_shifts(self, z: jax.Array, progress: jax.Array) -> Pair:
        axis, rivals = self.axis % z.ndim, []
        place = _places(z, axis) % self.m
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
    ) -> Pair:
        """``rivals`` are the sizes of the run, each with whether it wins a tie."""
        # The largest n + 1 so far, in order. The last is the largest that must go.
        best = [jnp.zeros_like(rivals[0][0])] * (self.n + 1)
        rank = jnp.zeros_like(sizes)
        for part, wins_ties in rivals:
            rank += jnp.where(wins_ties, part >= sizes, part > sizes).astype(rank.dtype)
            pushed = [part, *(clip(part, None, larger) for larger in best[:-1])]
            best = [clip(a, b, None) for a, b in zip(best, pushed, strict=True)]
        level = best[-1]
        kept = (rank < self.n) | (sizes > progress * level)
        return kept, level / clip(sizes, level + 1e-37, None)


def _places(array: jax.Array, axis: int) -> jax.Array:
    """Returns each entry's index along an axis, sharded like the array."""
    index = jax.lax.broadcasted_iota("int32", array.shape, axis)
    return jnp.zeros_like(array, "int32") + index
