"""Prunes single entries, which go on learning in a dense copy and so can return."""

from typing import Any, NamedTuple, Self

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
from expgrad_jax.optimizers.sparsify._rule import Part
from expgrad_jax.optimizers.sparsify._weight import Weight

ByLeaf = dict[int, jax.Array]


class EntryStep(NamedTuple):
    """What is known before the inner optimiser's update, by the position of each leaf.

    Attributes:
        dense: The weights, with the stored values in the place of the pruned ones.
        alive: The entries that are not pruned.
        is_trained: The entries that the inner optimiser updates.
    """

    parts: list[Part]
    weights: dict[int, Weight]
    clock: Clock
    dense: ByLeaf
    alive: ByLeaf
    is_trained: ByLeaf

    @classmethod
    def of(
        cls, parts: list[Part], weights: dict[int, Weight], stored: ByLeaf, clock: Clock
    ) -> Self:
        """Reads the pruned values in ``stored``, unless those are another model's."""
        rules = {k: part.rule for part in parts for k in part.indices}
        returning = [k for k, rule in rules.items() if rule.revives]
        clashes = [_clash(weights[k], stored[k]) for k in returning]
        is_own = ~jnp.stack([jnp.zeros((), bool), *clashes]).any()
        dense = {k: weights[k].x for k in rules}
        alive = {k: x != 0 for k, x in dense.items()}
        is_trained = dict(alive)
        for k in returning:
            if weights[k].center is not None:  # See `_clash`.
                alive[k] &= ~(is_own & (stored[k] != 0))
            hidden = stored[k].astype(dense[k].dtype)
            dense[k] = jnp.where(alive[k] | ~is_own, dense[k], hidden)
            alive[k] |= clock.count == 1  # A weight that starts at 0 is not pruned.
            is_trained[k] = alive[k] | ~clock.settled
        return cls(parts, weights, clock, dense, alive, is_trained)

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
        thresholds, updates, stored = list(jnp.atleast_1d(threshold)), {}, {}
        for number, indices, rule in self.parts:
            dense = [self._updated(k, inner_updates[k]) for k in indices]
            dense = list(map(stored_on_cpu, dense)) if rule.revives else dense
            choice = rule.choose(dense, thresholds[number], self.clock)
            thresholds[number] = choice.threshold
            for k, z, chosen in zip(indices, dense, choice.kept, strict=True):
                kept = jnp.where(choice.is_new, chosen, self.alive[k])
                if rule.revives:
                    # With its mask read from the state, the update copies no weights.
                    pruned = jnp.where(kept, 0, z).astype(self.weights[k].param.dtype)
                    stored[k] = stored_on_cpu(pruned)
                    kept = (stored[k] == 0) & (z != 0)
                updates[k] = _update(self.weights[k], z, kept)
        return updates, stored, jnp.reshape(jnp.array(thresholds), jnp.shape(threshold))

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
