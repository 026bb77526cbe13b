"""Keeps the largest ``n`` of every ``m`` neighbours along an axis."""

import dataclasses
import re
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from expgrad_jax._trees import Leaves
from expgrad_jax.numerics._elementary import clip
from expgrad_jax.pruning._share import Choice, Clock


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

    def _in_leaf(
        self, z: jax.Array, progress: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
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
        place = jnp.zeros_like(sizes, "int32")
        place += jax.lax.broadcasted_iota("int32", shape, axis)

        # The largest n + 1 so far, in order. The last is the largest that must go.
        best = [jnp.zeros_like(parts[0])] * (self.n + 1)
        rank = jnp.zeros_like(sizes)
        for k, part in enumerate(parts):
            ahead = jnp.where(k < place, part >= sizes, part > sizes)
            rank += ahead.astype(rank.dtype)
            pushed = [part, *(clip(part, None, larger) for larger in best[:-1])]
            best = [clip(a, b, None) for a, b in zip(best, pushed, strict=True)]
        level = best[-1]
        kept = (rank < self.n) | (sizes > progress * level)
        ratios = level / clip(sizes, level + 1e-37, None)
        return kept.reshape(z.shape), ratios.reshape(z.shape)
