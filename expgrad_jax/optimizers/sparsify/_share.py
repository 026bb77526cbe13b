"""Prunes a given fraction of the entries, across several layers."""

import dataclasses
import math
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from expgrad_jax._trees import Leaves
from expgrad_jax.numerics._sharding import check_not_mapped
from expgrad_jax.optimizers.sparsify._clock import Clock, zeros_among
from expgrad_jax.optimizers.sparsify._leaves import Leaf
from expgrad_jax.optimizers.sparsify._ranking import Cut, Sizes, count, find_cut
from expgrad_jax.optimizers.sparsify._rule import Choice
from expgrad_jax.regularisers.structures._layout import layout_of
from expgrad_jax.regularisers.structures._stacks import Stacks


@dataclasses.dataclass(frozen=True)
class Share:
    """The rule for a numeric ``sparsity``. ``stacks`` marks the stacked leaves."""

    revives: ClassVar[bool] = True
    sparsity: Any
    stacks: list[bool]

    @classmethod
    def of(cls, sparsity: Any, leaves: list[Leaf]) -> Self:
        """Returns the rule for these leaves, and raises if int32 cannot count them."""
        if sum(math.prod(leaf.shape) for leaf in leaves) >= 2**31:
            raise ValueError(
                "`mask` selects 2³¹ entries or more. Give parts of the model their own "
                "`sparsity`, in a dict."
            )
        return cls(sparsity, [leaf.is_stack for leaf in leaves])

    def choose(self, dual: Leaves, threshold: jax.Array, clock: Clock) -> Choice:
        """Chooses new zeros on the steps at which a search is due."""
        check_not_mapped(dual)
        total = sum(z.size for z in dual)
        wanted = total - zeros_among(total, self.sparsity, clock.progress)
        due = (clock.ramp_end - clock.count) % clock.interval == 0
        due |= clock.count == clock.end

        # A leaf that is a stack of layers already stays apart: no other has its key.
        kinds = [{k: None} if stack else None for k, stack in enumerate(self.stacks)]
        stacks = Stacks.of(layout_of(dual), dual, kinds)

        def count_is_off() -> jax.Array:
            return count([z != 0 for z in stacks.join(dual)]) != wanted

        def search() -> Cut:
            return find_cut(self._sizes(dual, stacks), wanted, threshold, due)

        # Once the zeros are fixed, they are chosen again only if their number is wrong,
        # as it is after `sparsity` has changed or other weights were loaded.
        due = jax.lax.cond(due & clock.settled, count_is_off, lambda: due)
        # The outputs of `lax.cond` are written to memory. The mask is large but cheap
        # to compute, so it is computed outside the branch.
        sizes = self._sizes(dual, stacks)
        cut = jax.lax.cond(due, search, lambda: Cut.none(sizes))
        level = jnp.where(due, cut.threshold, threshold)
        return Choice(due, stacks.split(cut.kept(sizes)), level)

    def _sizes(self, dual: Leaves, stacks: Stacks) -> list[Sizes]:
        lengths = np.array([z.size for z in dual], "int32")
        firsts, sizes = np.cumsum(lengths, dtype="int32") - lengths, []
        for members, z in zip(stacks.members, stacks.join(dual), strict=True):
            starts, is_stack = firsts[members], self.stacks[members[0]]
            if is_stack:
                starts = starts + np.arange(0, z.size, z.size // len(z), dtype="int32")
            # XLA may skip the rounding to a 16-bit dtype in one use of an array and not
            # in another. Rounding explicitly makes all uses agree.
            wide = z.astype("float32")
            if z.dtype.itemsize < 4:
                wide = jax.lax.reduce_precision(wide, 8, jnp.finfo(z.dtype).nmant)
            sizes.append(Sizes(wide, is_stack or len(members) > 1, starts))
        return sizes
