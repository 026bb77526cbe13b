"""One training loop for both ways to prune."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx

import expgrad_jax as eg
from experiments.pruning import magnitude
from experiments.pruning.magnitude import Target
from experiments.pruning.studies import Study

PRUNE_EVERY = 10


class Job(NamedTuple):
    """``ramp`` holds the shares of the run at which magnitude pruning starts and ends.

    Without it, the job is `sparsify`.
    """

    target: Target
    ramp: tuple[float, float] | None
    seed: int

    @property
    def method(self) -> str:
        """The name of the method."""
        return "magnitude, {:g} to {:g}".format(*self.ramp) if self.ramp else "sparsify"


class Trainer:
    """Runs jobs with one optimiser and budget."""

    def __init__(self, study: Study, steps: int, learning_rate: float) -> None:
        self.study, self.steps = study, steps
        self.inner = optax.adamw(optax.cosine_decay_schedule(learning_rate, steps))
        model = study.model(0)
        model.train()
        self.graph, params, _ = _split(model)
        self.mask = jax.tree.map_with_path(
            lambda path, leaf: study.prunable(jax.tree_util.keystr(path), leaf), params
        )
        self._gradient = jax.jit(jax.grad(self._loss, has_aux=True))
        self._logits = jax.jit(self._evaluate)
        self._compiled = functools.cache(self._compile)

    def __call__(self, job: Job, tick: Callable[[], Any]) -> np.ndarray:
        """Returns the accuracy, and the share of zeros among the prunable entries."""
        _, params, rest = _split(self.study.model(job.seed))
        optimizer, step = self._compiled(None if job.ramp else job.target)
        state, rng = optimizer.init(params), np.random.default_rng(job.seed)
        kept = [np.ones(w.shape, bool) for w in self._prunable(params)]
        for done in range(self.steps):
            if job.ramp and done % PRUNE_EVERY == 0:
                start, end = (share * self.steps for share in job.ramp)
                if start < done + PRUNE_EVERY < end + PRUNE_EVERY:
                    progress = magnitude.ramp(done + PRUNE_EVERY, start, end)
                    weights = list(map(np.asarray, self._prunable(params)))
                    kept = jax.device_put(magnitude.keep(weights, job.target, progress))
            grads, rest = self._gradient(params, rest, *self.study.batch(rng))
            params, state = step(params, state, grads, kept if job.ramp else None)
            jax.block_until_ready(params)
            tick()
        images, labels = self.study.test
        batches = np.split(images, range(50, len(images), 50))
        logits = np.concatenate([self._logits(params, rest, x) for x in batches])
        zeros = np.concatenate([np.ravel(w) == 0 for w in self._prunable(params)])
        return np.array([np.mean(logits.argmax(1) == labels), zeros.mean()])

    def _prunable(self, params: Any) -> list[jax.Array]:
        rows = zip(*map(jax.tree.leaves, (params, self.mask)), strict=True)
        return [leaf for leaf, chosen in rows if chosen]

    def _compile(self, target: Target | None) -> tuple[Any, Callable[..., Any]]:
        optimizer = self.inner
        if target:
            optimizer = eg.sparsify(
                self.inner,
                target.sparsity,
                steps=self.steps,
                mask=self.mask,
                groups=-1 if target.channels else None,
            )

        @functools.partial(jax.jit, donate_argnums=(0, 1))
        def step(params: Any, state: Any, grads: Any, kept: Any) -> Any:
            updates, state = optimizer.update(grads, state, params)
            params = optax.apply_updates(params, updates)
            if kept is None:
                return params, state
            masks = iter(kept)
            return jax.tree.map(
                lambda w, chosen: jnp.where(next(masks), w, 0) if chosen else w,
                params,
                self.mask,
            ), state

        return optimizer, step

    def _loss(self, params: Any, rest: Any, x: jax.Array, y: jax.Array) -> Any:
        model = nnx.merge(self.graph, params, rest, copy=True)
        losses = optax.softmax_cross_entropy_with_integer_labels(model(x), y)
        return losses.mean(), _split(model)[2]

    def _evaluate(self, params: Any, rest: Any, x: jax.Array) -> jax.Array:
        model = nnx.merge(self.graph, params, rest, copy=True)
        model.eval()
        return model(x)


def _split(model: nnx.Module) -> Any:
    """Returns the graph, the parameters, and the rest of the state."""
    return nnx.split(model, nnx.Param, ...)
