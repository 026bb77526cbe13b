"""Keeps a share of the sizes. Layers compete for it, each on its own scale."""

import dataclasses
import math
from typing import Any, Self

import jax
import jax.numpy as jnp

from expgrad_jax import _checks
from expgrad_jax._trees import Leaves
from expgrad_jax.numerics._sharding import check_not_mapped
from expgrad_jax.pruning._clock import Clock
from expgrad_jax.pruning._leaves import Leaf
from expgrad_jax.pruning._ranking import Cut, Sizes, count, find_cut
from expgrad_jax.pruning._rule import Choice
from expgrad_jax.structures._layout import Layout
from expgrad_jax.structures._structure import Entries

# An exact count takes many passes, so the zeros are chosen anew only this often.
LONGEST_WAIT = 64
RAMP_SEARCHES = 50  # At least this many, in a ramp that has as many steps.


@dataclasses.dataclass(frozen=True)
class Share:
    """A share of the sizes is 0. ``stacks`` flags leaves of several layers."""

    sparsity: Any
    layout: Layout
    stacks: list[bool]

    @classmethod
    def of(cls, sparsity: Any, leaves: list[Leaf], structures: list[Entries]) -> Self:
        """Returns the rule for these leaves, if their sizes can be counted."""
        if sum(math.prod(leaf.shape) for leaf in leaves) >= 2**31:
            raise ValueError(
                "`mask` selects 2³¹ entries or more. Give parts of the model their own "
                "`sparsity`, in a dict."
            )
        rows = zip(leaves, structures, strict=True)
        stacks = [leaf.is_stack and structure.entrywise for leaf, structure in rows]
        return cls(sparsity, Layout(structures, None), stacks)

    def revives(self, clock: Clock) -> jax.Array:
        """A pruned entry may return until the zeros settle, but a group never does.

        A norm layer divides a pruned channel's output by nearly zero, so its gradient
        is huge and keeps its sign, while that of a channel in use is mostly noise. It
        would outgrow any of them, and so would the one that it replaces.
        """
        return ~clock.settled & self.layout.entrywise

    def choose(
        self, dual: Leaves, params: Leaves, threshold: jax.Array, clock: Clock
    ) -> Choice:
        """Chooses anew when that is due."""
        check_not_mapped(dual)
        total = self.layout.dimension(dual)
        wanted = total - self._zeros(total, clock.progress)
        wait = jnp.clip(clock.ramp_end // RAMP_SEARCHES, 1, LONGEST_WAIT)
        wait = jnp.where(clock.settled, LONGEST_WAIT, wait)
        due = (clock.ramp_end - clock.count) % wait == 0

        def count_is_off() -> jax.Array:
            flags = self.layout.gather([(x != 0).astype("float32") for x in params])
            rows = zip(flags, self._sizes(dual), strict=True)
            return count([(flag > 0) & size.in_use() for flag, size in rows]) != wanted

        def search() -> Cut:
            return find_cut(self._sizes(dual), wanted, total, threshold, due)

        def small_flags() -> tuple[Leaves, jax.Array]:
            cut = search()
            return cut.kept(self._sizes(dual)), cut.threshold

        # Settled zeros move only for a `sparsity` that has changed since.
        due = jax.lax.cond(due & clock.settled, count_is_off, lambda: due)
        sizes = self._sizes(dual)
        # What leaves a branch is stored. So entries are flagged outside it, at little
        # cost, and groups inside, which spares the other steps their norms.
        if self.layout.entrywise:
            cut = jax.lax.cond(due, search, lambda: Cut.none(sizes))
            kept, level = cut.kept(sizes), cut.threshold
        else:
            unused = [jnp.zeros_like(size.values, bool) for size in sizes], threshold
            kept, level = jax.lax.cond(due, small_flags, lambda: unused)
        return Choice(
            due, self.layout.scatter(kept, dual), jnp.where(due, level, threshold)
        )

    def _zeros(self, total: Any, progress: jax.Array) -> jax.Array:
        share = _checks.concrete(self.sparsity)
        if share is None or isinstance(total, jax.Array):
            final = jnp.round(jnp.float32(self.sparsity) * jnp.float32(total))
            final = final.astype(jnp.int32)
        else:
            final = jnp.int32(round(float(share) * total))
        return final - (final.astype(jnp.float32) * (1 - progress)).astype(jnp.int32)

    def _sizes(self, dual: Leaves) -> list[Sizes]:
        # XLA may skip the rounding of a narrow leaf for one reader, and not another.
        wide = [
            jax.lax.reduce_precision(z.astype("float32"), 8, jnp.finfo(z.dtype).nmant)
            if z.dtype.itemsize < 4
            else z.astype("float32")
            for z in dual
        ]
        rows = zip(self.layout.structures, wide, self.stacks, strict=True)
        return [Sizes(s.split(z)[0], s.count(z), stack) for s, z, stack in rows]
