"""Optimises the change to one input, while adapting the ℓ1 weight."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from expgrad_jax._trees import select
from expgrad_jax.explain.features._task import Features

# The ℓ1 weight is a fraction of the largest gradient entry. The fraction is multiplied
# by the factor after a valid iterate, and divided by it after an invalid one.
INITIAL_L1_FRACTION = 0.5
L1_FRACTION_FACTOR = 1.05


class DescentState(NamedTuple):
    """The state of the search for one input."""

    w: jax.Array  # The current change, in units of each feature's scale.
    state: Any  # The optimiser's state.
    l1_fraction: jax.Array  # The adaptive ℓ1 weight, as a fraction of `max_gradient`.
    max_gradient: jax.Array  # Among the features that the bounds let move downhill.
    best: jax.Array  # The smallest valid iterate so far.
    best_size: jax.Array  # The size of `best`, or infinity if no iterate was valid.


@dataclasses.dataclass(frozen=True)
class SparseDescent:
    """Minimises ``max(-margin, -kappa)`` plus an elastic net, for one input."""

    optimizer: Callable[..., optax.GradientTransformation]
    l1: float | None
    l2: float
    kappa: float

    def start(self, task: Features) -> DescentState:
        """Returns the initial state, in which the change is zero."""
        w = jnp.zeros_like(task.base)
        zero = jnp.zeros((), w.dtype)
        state = self._make_optimizer(task, zero, zero + 1).init(w)
        l1_fraction, best_size = zero + INITIAL_L1_FRACTION, zero + jnp.inf
        return DescentState(w, state, l1_fraction, zero, w, best_size)

    def loss(self, margin: Any) -> jax.Array:
        """Returns the hinge loss of the paper."""
        return jnp.maximum(-margin, -self.kappa)

    def step(
        self,
        carry: DescentState,
        task: Features,
        grads: jax.Array,
        valid: jax.Array,
        *,
        normalise: bool = False,
        **extra_args: Any,
    ) -> DescentState:
        """Records the iterate if it is the best, adapts the ℓ1 weight, and updates.

        With ``normalise``, the objective is divided by the largest gradient entry.
        """
        w, (lower, upper) = carry.w, task.box()
        grads = jnp.where(jnp.isfinite(grads) & (lower < upper), grads, 0)
        can_descend = jnp.where(grads < 0, upper, lower) != 0
        max_gradient = jnp.where(can_descend, jnp.abs(grads), 0).max()
        max_gradient = jnp.where(max_gradient > 0, max_gradient, carry.max_gradient)
        loss_scale = 1 / jnp.where(normalise & (max_gradient > 0), max_gradient, 1)
        adaptive_l1 = carry.l1_fraction * max_gradient
        update = self._make_optimizer(task, adaptive_l1, loss_scale).update
        updates, state = update(loss_scale * grads, carry.state, w, **extra_args)
        # This measure of size is a compromise between the ℓ0 and ℓ1 norms.
        size = jnp.sqrt(jnp.abs(w)).sum()
        is_best = valid & (size < carry.best_size)
        best = select(is_best, (w, size), (carry.best, carry.best_size))
        factor = jnp.where(valid, L1_FRACTION_FACTOR, 1 / L1_FRACTION_FACTOR)
        l1_fraction = carry.l1_fraction * factor
        return DescentState(w + updates, state, l1_fraction, max_gradient, *best)

    def _make_optimizer(
        self, task: Features, adaptive_l1: jax.Array, loss_scale: jax.Array
    ) -> optax.GradientTransformationExtraArgs:
        # The user's penalties apply to the change in the input's units, whereas `w` is
        # in units of each feature's scale.
        l1 = adaptive_l1 if self.l1 is None else self.l1 * task.scale
        l2 = loss_scale * self.l2 * task.scale**2 if self.l2 else 0.0
        lower, upper = task.box()
        optimizer = self.optimizer(l1=loss_scale * l1, l2=l2, lower=lower, upper=upper)
        return optax.with_extra_args_support(optimizer)
