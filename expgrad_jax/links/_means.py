"""FTRL's sums of gradients and penalties, which are stored as weighted means."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from expgrad_jax._trees import PyTree, like
from expgrad_jax.links._round import MeanRate, Round
from expgrad_jax.numerics._tally import add_unbiased
from expgrad_jax.regularisers._options import Options
from expgrad_jax.regularisers._regulariser import Regulariser


class _Tangent(NamedTuple):
    """The option ``l1``, and the slopes of a concave penalty, which FTRL averages."""

    option: PyTree
    slopes: PyTree


class Means(NamedTuple):
    """Means keep constant terms exact. A concave penalty makes ``l1`` a `_Tangent`."""

    gradient: PyTree
    l1: PyTree
    l2: PyTree

    @classmethod
    def seen(cls, r: Regulariser, x: PyTree, gradient: PyTree, weights: Any) -> "Means":
        """Returns what one round adds to the means."""
        (l1, l2), leaves = weights, jax.tree.leaves(x)
        if (slopes := r.with_gram().slopes(leaves)) is not None:
            l1 = _Tangent(l1, like(x, r.layout.scatter(slopes, leaves)))
        return cls(gradient, l1, l2)

    def regulariser(self, options: Options, x: PyTree) -> Regulariser:
        """Returns the mean of the convex penalties so far."""
        if not isinstance(self.l1, _Tangent):
            return options.bind(x, (self.l1, self.l2))
        r = options.bind(x, (self.l1.option, self.l2))
        return r.linearised(r.layout.gather(jax.tree.leaves(self.l1.slopes)))

    def extended(
        self, seen: "Means", news: Round, rate: MeanRate, count: Any
    ) -> "Means":
        """Adds ``g_t`` and the penalties of round ``t + 1``, which round 1 gets too."""

        def blend(mean: PyTree, value: PyTree, share: Any, growth: Any = None) -> Any:
            def extended(old: jax.Array, new: jax.Array) -> jax.Array:
                change = share * (new - old)
                change = change if growth is None else change + growth * old
                return add_unbiased(old, change, count)

            return like(mean, list(map(extended, *map(jax.tree.leaves, (mean, value)))))

        own = news.weight / news.total_weight
        share = news.next_weight / (news.total_weight + news.next_weight)
        share, growth = jnp.where(count == 0, 1, share), None
        if news.hint is None:
            # Each penalty keeps the rate at which it entered. This scales the mean by
            # `before` and the new term by `now`, in a form that rounding does not lose.
            share, growth = rate.now * share, (own - share) * (rate.before - rate.now)
        return Means(
            blend(self.gradient, seen.gradient, rate.now * own),
            *blend((self.l1, self.l2), (seen.l1, seen.l2), share, growth),
        )
