"""Prunes whole units, which never return and so need no dense copy.

A unit is a neuron, a head or a channel of `Units`, or a group of one leaf. It counts as
removed while all of its entries are 0, so the parameters themselves are the mask. A
normalisation layer gives a removed channel a huge gradient, so if it could return, it
would displace a useful one.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from expgrad_jax.numerics._elementary import nan_unless_finite
from expgrad_jax.numerics._sharding import (
    check_not_mapped,
    placed_like,
    replicated_result,
)
from expgrad_jax.optimizers.sparsify._budget import Budget, Tied, scored
from expgrad_jax.optimizers.sparsify._clock import Clock
from expgrad_jax.optimizers.sparsify._weight import ByLeaf, Weights

# A kept unit of zeros gets this value, so that `shrink` leaves it in the model.
TRACE = 1e-15


class UnitStep:
    """The units' choice in one update, by the position of each leaf.

    Attributes:
        factors: What each entry is multiplied by after the inner optimiser's update.
        is_blank: The entries of the kept units that are 0 so far.
        scores: The running score of every unit, or ``None`` for groups of one leaf.
    """

    def __init__(
        self, budgets: list[Budget], weights: Weights, scores: Any, clock: Clock
    ) -> None:
        """Scores and chooses the units. With no ``scores``, it goes by magnitudes."""
        factors: ByLeaf = {}
        blank: ByLeaf = {}
        new_scores, first = [], 0
        for budget in budgets:
            sums = [_sums(site, weights) for site in budget.sites]
            squares, changes = jnp.concatenate(sums, axis=1)
            own = None
            if scores is not None:
                own = scored(scores[first : first + budget.slots], changes)
            factor, start = budget.factors(squares, own, clock), 0
            if own is not None:
                new_scores.append(jnp.where(factor > 0, own, 0))
            for site in budget.sites:
                for k, labels in site.labels:
                    factors[k] = factors.get(k, 1) * factor[start + labels]
                    blank[k] = blank.get(k, False) | (squares == 0)[start + labels]
                start += site.slots
            first += budget.slots
        self.weights, self.factors, self.is_blank = weights, factors, blank
        self.scores = jnp.concatenate(new_scores) if new_scores else scores

    def grads(self) -> ByLeaf:
        """Returns the gradients for the inner optimiser, without the removed units."""
        return {
            k: self.weights[k].masked_grad(self._spread(k, factor > 0))
            for k, factor in self.factors.items()
        }

    def finish(self, inner_updates: ByLeaf) -> ByLeaf:
        updates = {}
        for k, factor in self.factors.items():
            weight = self.weights[k]
            trace = max(float(jnp.finfo(weight.param.dtype).tiny), TRACE)
            traces = weight.wide(jnp.where(self.is_blank[k], trace, 0))
            z = weight.wide(weight.x) + weight.wide(inner_updates[k])
            factor = self._spread(k, weight.wide(factor))
            target = (z + self._spread(k, traces)) * factor
            updates[k] = weight.update_to(nan_unless_finite(target, z))
        return updates

    def _spread(self, k: int, array: jax.Array) -> jax.Array:
        leaf = self.weights[k].param
        return placed_like(jnp.broadcast_to(array, leaf.shape), leaf)


def _sums(site: Tied, weights: Weights) -> jax.Array:
    """Returns a row with each unit's ``Σ x²``, and a row with its ``Σ g·x``."""
    sums = []
    for k, labels in site.labels:
        x, grad = jax.lax.stop_gradient((weights[k].x, weights[k].grad))
        check_not_mapped([x, grad])
        sums.append(_sums_in_leaf(x, grad, labels, site.slots))
    return sum(sums[1:], sums[0])


@functools.partial(jax.jit, static_argnums=3)
def _sums_in_leaf(x: jax.Array, grad: jax.Array, labels: Any, slots: int) -> jax.Array:
    x, grad = x.astype("float32"), grad.astype("float32")
    others = tuple(k for k, length in enumerate(np.shape(labels)) if length == 1)
    parts = jnp.stack([(x * x).sum(others), (grad * x).sum(others)])
    labels = placed_like(labels.squeeze(others), parts[0])
    # Each device adds its own part, so that none has to gather an array.
    zeros = jnp.zeros((2, slots), "float32")
    return zeros.at[:, labels].add(parts, **replicated_result(parts))
