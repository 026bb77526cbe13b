"""Prunes single entries, which go on learning in a dense copy and so can return."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from expgrad_jax.numerics._elementary import (
    clip,
    nan_unless_finite,
    stored_on_cpu,
    with_sign,
)
from expgrad_jax.numerics._landing import last_place
from expgrad_jax.optimizers.sparsify._clock import Clock
from expgrad_jax.optimizers.sparsify._pattern import Pattern
from expgrad_jax.optimizers.sparsify._share import Share
from expgrad_jax.optimizers.sparsify._weight import ByLeaf, Weight, Weights


class Part(NamedTuple):
    """The leaves whose entries one value of ``sparsity`` applies to.

    Attributes:
        number: The position of that value.
        indices: The positions of the leaves in the flattened parameters.
        rule: How their zeros are chosen. With ``None``, for ``"keep"``, none returns.
    """

    number: int
    indices: list[int]
    rule: Share | Pattern | None


class EntryStep:
    """What is known before the inner optimiser's update, by the position of each leaf.

    Attributes:
        dense: The weights, with the stored values in the place of the pruned ones.
        alive: The entries that are not pruned.
        is_trained: The entries that the inner optimiser updates.
    """

    def __init__(
        self, parts: list[Part], weights: Weights, stored: ByLeaf, clock: Clock
    ) -> None:
        """Reads the pruned values in ``stored``, unless those are another model's."""
        self.parts, self.weights, self.clock = parts, weights, clock
        clashes = [_clash(weights[k], z) for k, z in stored.items()]
        is_own = ~jnp.stack([jnp.zeros((), bool), *clashes]).any()
        self.dense = {k: weights[k].x for part in parts for k in part.indices}
        self.alive = {k: x != 0 for k, x in self.dense.items()}
        self.is_trained = dict(self.alive)
        for k, z in stored.items():
            x, alive = self.dense[k], self.alive[k]
            if weights[k].center is not None:  # See `_clash`.
                alive &= ~(is_own & (z != 0))
            self.dense[k] = jnp.where(alive | ~is_own, x, z.astype(x.dtype))
            # A weight that starts at 0 is not pruned.
            self.alive[k] = alive | (clock.count == 1)
            self.is_trained[k] = self.alive[k] | ~clock.settled

    def inputs(self) -> tuple[ByLeaf, ByLeaf]:
        """Returns the gradients and the parameters for the inner optimiser."""
        grads, params = {}, {}
        for k, z in self.dense.items():
            weight = self.weights[k]
            grads[k] = weight.masked_grad(self.is_trained[k])
            z = z if weight.center is None else weight.center + z
            params[k] = z.astype(weight.param.dtype)
        return grads, params

    def finish(
        self, inner_updates: ByLeaf, threshold: jax.Array
    ) -> tuple[ByLeaf, ByLeaf, jax.Array]:
        """Returns the updates, the values of the pruned entries, and the thresholds."""
        levels, updates, stored = list(jnp.atleast_1d(threshold)), {}, {}
        for number, indices, rule in self.parts:
            dense = [self._updated(k, inner_updates[k]) for k in indices]
            if rule is None:
                for k, z in zip(indices, dense, strict=True):
                    updates[k] = _update(self.weights[k], z, self.alive[k])
                continue
            dense = list(map(stored_on_cpu, dense))
            is_new, new, levels[number] = rule.choose(dense, levels[number], self.clock)
            for k, z, chosen in zip(indices, dense, new, strict=True):
                pruned = jnp.where(jnp.where(is_new, chosen, self.alive[k]), 0, z)
                stored[k] = stored_on_cpu(pruned.astype(self.weights[k].param.dtype))
                # With its mask read from the state, the update copies no weights.
                updates[k] = _update(self.weights[k], z, (stored[k] == 0) & (z != 0))
        return updates, stored, jnp.reshape(jnp.array(levels), jnp.shape(threshold))

    def _updated(self, k: int, update: jax.Array) -> jax.Array:
        """Returns the dense weights after the update. Only the fixed zeros are 0."""
        weight, dense = self.weights[k], self.dense[k]
        z: Any = optax.apply_updates(dense, update.astype(dense.dtype))
        # Anything smaller could be lost when the update is added to the weight.
        info = jnp.finfo(weight.param.dtype)
        least = 2 * float(info.eps) * abs(weight.x) + max(float(info.tiny), 1e-30)
        return jnp.where(self.is_trained[k], _at_least(z, least), 0)


def _clash(weight: Weight, stored: jax.Array) -> jax.Array:
    """Returns whether a weight that is in use has another value in the state.

    An update cannot always land on a centre at once. A pruned weight then keeps a
    rounding error for a step, which is smaller than its value in the state.
    """
    x, z = weight.wide(weight.x), weight.wide(stored)
    differs = abs(z - x) > abs(x) / 64 if weight.center is None else abs(x) > abs(z)
    return (differs & (x != 0) & (z != 0)).any()


def _update(weight: Weight, z: jax.Array, kept: jax.Array) -> jax.Array:
    """Returns an update that makes pruned entries exactly 0, and kept ones nonzero."""
    z = weight.wide(z)
    if weight.center is not None:
        z = _at_least(z, last_place(weight.center, weight.param.dtype))
    return weight.update_to(nan_unless_finite(jnp.where(kept, z, 0), z))


def _at_least(z: jax.Array, size: jax.Array) -> jax.Array:
    return with_sign(clip(abs(z), size, None), z)
