"""Prunes a given fraction of the entries or groups, across several layers."""

import dataclasses
import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from expgrad_jax import _checks
from expgrad_jax._trees import Leaves
from expgrad_jax.numerics._sharding import check_not_mapped
from expgrad_jax.optimizers.sparsify._clock import Clock
from expgrad_jax.optimizers.sparsify._leaves import Leaf
from expgrad_jax.optimizers.sparsify._ranking import Cut, Sizes, count, find_cut
from expgrad_jax.optimizers.sparsify._rule import Choice
from expgrad_jax.regularisers.structures._layout import Layout
from expgrad_jax.regularisers.structures._stacks import Stacks
from expgrad_jax.regularisers.structures._structure import Entries

# Finding an exact number of zeros takes many passes over the weights, so it is not done
# at every step. This is the longest interval between two searches.
MAX_INTERVAL = 64
# The rising phase has at least this many searches, or one at every step if it is
# shorter.
RAMP_SEARCHES = 50


@dataclasses.dataclass(frozen=True)
class Share:
    """The rule for a numeric ``sparsity``. ``stacks`` marks the stacked leaves."""

    sparsity: Any
    layout: Layout
    stacks: list[bool]

    @classmethod
    def of(cls, sparsity: Any, leaves: list[Leaf], structures: list[Entries]) -> Self:
        """Returns the rule for these leaves, and raises if int32 cannot count them."""
        if sum(math.prod(leaf.shape) for leaf in leaves) >= 2**31:
            raise ValueError(
                "`mask` selects 2³¹ entries or more. Give parts of the model their own "
                "`sparsity`, in a dict."
            )
        rows = zip(leaves, structures, strict=True)
        stacks = [leaf.is_stack and structure.entrywise for leaf, structure in rows]
        return cls(sparsity, Layout(structures, None), stacks)

    def revives(self, clock: Clock) -> jax.Array:
        """A pruned entry may return until the zeros are fixed, but a group never does.

        A normalisation layer divides a pruned channel's output by nearly zero. The
        channel's gradient is then very large and of constant sign, while the gradient
        of an active channel is mostly noise. So the pruned channel would soon displace
        an active one, which would then do the same in turn.
        """
        return ~clock.settled & self.layout.entrywise

    def choose(
        self, dual: Leaves, params: Leaves, threshold: jax.Array, clock: Clock
    ) -> Choice:
        """Chooses new zeros on the steps at which a search is due."""
        check_not_mapped(dual)
        total = self.layout.dimension(dual)
        wanted = total - self._zeros(total, clock.progress)
        interval = jnp.clip(clock.ramp_end // RAMP_SEARCHES, 1, MAX_INTERVAL)
        interval = jnp.where(clock.settled, MAX_INTERVAL, interval)
        due = (clock.ramp_end - clock.count) % interval == 0
        due |= clock.count == clock.end

        # A leaf that is a stack of layers already stays apart: no other has its key.
        kinds = [{k: None} if stack else None for k, stack in enumerate(self.stacks)]
        stacks = Stacks.of(self.layout, dual, kinds)
        layout = stacks.layout(self.layout)

        def count_is_off() -> jax.Array:
            flags = layout.gather(
                [(x != 0).astype("float32") for x in stacks.join(params)]
            )
            rows = zip(flags, self._sizes(dual, stacks), strict=True)
            return count([(flag > 0) & size.in_use() for flag, size in rows]) != wanted

        def search() -> Cut:
            return find_cut(self._sizes(dual, stacks), wanted, total, threshold, due)

        def search_groups() -> tuple[Leaves, jax.Array]:
            cut = search()
            return cut.kept(self._sizes(dual, stacks)), cut.threshold

        # Once the zeros are fixed, they are chosen again only if their number is wrong,
        # as it is after `sparsity` has changed or other weights were loaded.
        due = jax.lax.cond(due & clock.settled, count_is_off, lambda: due)
        sizes = self._sizes(dual, stacks)
        # The outputs of `lax.cond` are written to memory. A mask of entries is large
        # but cheap to compute, so it is computed outside the branch. A mask of groups
        # is small but needs their norms, so it is computed inside.
        if self.layout.entrywise:
            cut = jax.lax.cond(due, search, lambda: Cut.none(sizes))
            kept, level = cut.kept(sizes), cut.threshold
        else:
            unused = [jnp.zeros_like(size.values, bool) for size in sizes], threshold
            kept, level = jax.lax.cond(due, search_groups, lambda: unused)
        kept = self.layout.scatter(stacks.split(kept), dual)
        return Choice(due, kept, jnp.where(due, level, threshold))

    def _zeros(self, total: Any, progress: jax.Array) -> jax.Array:
        """Returns the number of zeros that the schedule requires at this point."""
        share = _checks.concrete(self.sparsity)
        if share is None or isinstance(total, jax.Array):
            final = jnp.round(jnp.float32(self.sparsity) * jnp.float32(total))
            final = final.astype(jnp.int32)
        else:
            final = jnp.int32(round(float(share) * total))
        return final - (final.astype(jnp.float32) * (1 - progress)).astype(jnp.int32)

    def _sizes(self, dual: Leaves, stacks: Stacks) -> list[Sizes]:
        # XLA may skip the rounding to a 16-bit dtype in one use of an array and not in
        # another. Rounding explicitly makes all uses agree.
        wide = [
            jax.lax.reduce_precision(z.astype("float32"), 8, jnp.finfo(z.dtype).nmant)
            if z.dtype.itemsize < 4
            else z.astype("float32")
            for z in stacks.join(dual)
        ]
        layout = stacks.layout(self.layout)
        values, _ = layout.split(wide)
        lengths = np.zeros(len(dual), "int32")
        for members, stack in zip(stacks.members, values, strict=True):
            lengths[members] = stack.size // len(members)
        firsts, sizes = np.cumsum(lengths, dtype="int32") - lengths, []
        rows = zip(layout.structures, stacks.members, wide, values, strict=True)
        for structure, members, z, stack in rows:
            starts, is_stack = firsts[members], self.stacks[members[0]]
            if is_stack:
                starts = starts + np.arange(0, z.size, z.size // len(z), dtype="int32")
            sizes.append(
                Sizes(stack, structure.count(z), is_stack or structure.joined, starts)
            )
        return sizes
