"""One training loop for both ways to prune."""

import functools
import re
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
    by_layer: bool = False

    @property
    def method(self) -> str:
        """The name of the method."""
        if self.ramp is None:
            return "sparsify"
        return "magnitude{}, {:g} to {:g}".format(
            " by layer" * self.by_layer, *self.ramp
        )


class Kernel(NamedTuple):
    """A leaf to prune: its place, and its shape as layers, inputs and outputs."""

    place: int
    layers: tuple[int, ...]


class Trainer:
    """Runs jobs with one optimiser and budget."""

    def __init__(self, study: Study, steps: int, learning_rate: float) -> None:
        self.study, self.steps, self.rate = study, steps, learning_rate
        model = study.model(0)
        model.train()
        self.graph, self.template, _ = _split(model)
        self._gradient = jax.jit(jax.grad(self._loss, has_aux=True))
        self._logits = jax.jit(self._evaluate)
        self._compiled = functools.cache(self._compile)
        self._start = functools.cache(self._prepare)

    def __call__(self, job: Job, tick: Callable[[], Any]) -> np.ndarray:
        """Returns the accuracy, and the share of zeros among the prunable entries."""
        rate = self.rate / 10 if self.study.pretrain else self.rate
        params, rest = self._train(*self._start(job.seed), job, rate, tick)
        images, labels = self.study.test
        batches = np.split(images, range(50, len(images), 50))
        logits = np.concatenate([self._logits(params, rest, x) for x in batches])
        layers = self._layers(params, job.target)
        zeros = np.concatenate([np.ravel(w) == 0 for w in layers])
        return np.array([np.mean(logits.argmax(1) == labels), zeros.mean()])

    def _prepare(self, seed: int) -> tuple[Any, Any]:
        _, params, rest = _split(self.study.model(seed))
        if not self.study.pretrain:
            return params, rest
        dense = Job(Target(0.0), None, seed)
        return self._train(params, rest, dense, self.rate, lambda: None)

    def _train(
        self, params: Any, rest: Any, job: Job, rate: float, tick: Callable[[], Any]
    ) -> tuple[Any, Any]:
        optimizer, step = self._compiled(None if job.ramp else job.target, rate)
        params = jax.tree.map(jnp.copy, params)
        state, rng = optimizer.init(params), np.random.default_rng(job.seed)
        kept = self._kept(params, job, 0.0) if job.ramp else {}
        for done in range(self.steps):
            if job.ramp and done % PRUNE_EVERY == 0:
                start, end = (share * self.steps for share in job.ramp)
                if start < done + PRUNE_EVERY < end + PRUNE_EVERY:
                    progress = magnitude.ramp(done + PRUNE_EVERY, start, end)
                    kept = self._kept(params, job, progress)
            grads, rest = self._gradient(params, rest, *self.study.batch(rng))
            params, state = step(params, state, grads, kept)
            jax.block_until_ready(params)
            tick()
        return params, rest

    def _kernels(self, target: Target) -> list[Kernel]:
        kernels = []
        for place, (keys, leaf) in enumerate(jax.tree.leaves_with_path(self.template)):
            path, shape = jax.tree_util.keystr(keys), leaf.shape
            if "kernel" in path and self.study.prunable(path, target):
                if self.study.stacked is None or self.study.stacked not in path:
                    shape = (1, *shape)
                if re.search("'(query|key|value)'", path):
                    shape = (*shape[:-2], shape[-2] * shape[-1])
                kernels.append(Kernel(place, shape))
        return kernels

    def _layers(self, params: Any, target: Target) -> list[np.ndarray]:
        leaves = jax.tree.leaves(params)
        return [
            layer
            for place, shape in self._kernels(target)
            for layer in np.asarray(leaves[place]).reshape(shape)
        ]

    def _kept(self, params: Any, job: Job, progress: float) -> dict[int, jax.Array]:
        """Returns the baseline's masks, by the places of their leaves."""
        layers = self._layers(params, job.target)
        masks = iter(magnitude.keep(layers, job.target, progress, job.by_layer))
        return {
            place: jax.device_put(np.stack([next(masks) for _ in range(shape[0])]))
            for place, shape in self._kernels(job.target)
        }

    def _sparsify(self, inner: Any, target: Target) -> Any:
        leaves, tree = jax.tree.flatten(self.template)
        kernels = dict(self._kernels(target))

        def channels(place: int) -> Any:
            layers, *_, outputs = kernels.get(place, (1, 1))
            labels = np.arange(layers * outputs).reshape(layers, 1, outputs)
            return labels if layers > 1 else -1

        places = range(len(leaves))
        return eg.sparsify(
            inner,
            target.sparsity,
            steps=self.steps,
            mask=jax.tree.unflatten(tree, [place in kernels for place in places]),
            groups=jax.tree.unflatten(tree, map(channels, places))
            if target.channels
            else None,
        )

    def _compile(self, target: Target | None, rate: float) -> tuple[Any, Any]:
        optimizer = optax.adamw(optax.cosine_decay_schedule(rate, self.steps))
        optimizer = self._sparsify(optimizer, target) if target else optimizer

        @functools.partial(jax.jit, donate_argnums=(0, 1))
        def step(params: Any, state: Any, grads: Any, kept: dict[int, Any]) -> Any:
            updates, state = optimizer.update(grads, state, params)
            leaves, tree = jax.tree.flatten(optax.apply_updates(params, updates))
            for place, mask in kept.items():
                shape = leaves[place].shape
                leaves[place] = jnp.where(mask.reshape(shape), leaves[place], 0)
            return jax.tree.unflatten(tree, leaves), state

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
