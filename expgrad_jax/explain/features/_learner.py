"""One input's optimiser, with the search for its penalty and its best valid point."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from expgrad_jax._trees import select
from expgrad_jax.explain.features._task import Features

FIRST_SHARE = 0.5
SHARE_FACTOR = 1.05


class Progress(NamedTuple):
    """The searched ℓ1 weight is ``share`` of ``pull``, the largest useful gradient."""

    w: jax.Array
    state: Any
    share: jax.Array
    pull: jax.Array
    best: jax.Array
    best_size: jax.Array


@dataclasses.dataclass(frozen=True)
class Learner:
    """Minimises ``max(-margin, -kappa)`` plus the elastic net, for one input."""

    optimizer: Callable[..., optax.GradientTransformation]
    l1: float | None
    l2: float
    kappa: float

    def start(self, task: Features) -> Progress:
        """Begins with no change, and no valid point."""
        w = jnp.zeros_like(task.base)
        zero = jnp.zeros((), w.dtype)
        state = self._build(task, zero, zero + 1).init(w)
        return Progress(w, state, zero + FIRST_SHARE, zero, w, zero + jnp.inf)

    def loss(self, margin: Any) -> jax.Array:
        """The paper's hinge."""
        return jnp.maximum(-margin, -self.kappa)

    def step(
        self,
        progress: Progress,
        task: Features,
        grads: jax.Array,
        valid: jax.Array,
        *,
        normalise: bool = False,
        **extra_args: Any,
    ) -> Progress:
        """Notes whether ``progress.w`` is valid, adapts the penalty, and moves on."""
        w, (lower, upper) = progress.w, task.box()
        grads = jnp.where(jnp.isfinite(grads) & (lower < upper), grads, 0)
        pull = jnp.where(
            jnp.where(grads < 0, upper, lower) != 0, jnp.abs(grads), 0
        ).max()
        pull = jnp.where(pull > 0, pull, progress.pull)
        weight = 1 / jnp.where(normalise & (pull > 0), pull, 1)
        updates, state = self._build(task, progress.share * pull, weight).update(
            weight * grads, progress.state, w, **extra_args
        )
        size = jnp.sqrt(jnp.abs(w)).sum()  # Between counting features and adding them.
        best = select(
            valid & (size < progress.best_size),
            (w, size),
            (progress.best, progress.best_size),
        )
        share = progress.share * jnp.where(valid, SHARE_FACTOR, 1 / SHARE_FACTOR)
        return Progress(w + updates, state, share, pull, *best)

    def _build(
        self, task: Features, searched: jax.Array, weight: jax.Array
    ) -> optax.GradientTransformationExtraArgs:
        # Given penalties apply to the change in the input's own units.
        l1 = searched if self.l1 is None else self.l1 * task.scale
        l2 = weight * self.l2 * task.scale**2 if self.l2 else 0.0
        lower, upper = task.box()
        return optax.with_extra_args_support(
            self.optimizer(l1=weight * l1, l2=l2, lower=lower, upper=upper)
        )
