"""Searches for a valid change of features along the model's gradient."""

import jax
import jax.numpy as jnp
import numpy as np

from expgrad_jax.explain._model import Model, margins
from expgrad_jax.explain._oracle import Found, Goal, Oracle
from expgrad_jax.explain._pipeline import padded
from expgrad_jax.explain.features._learner import Learner, Progress
from expgrad_jax.explain.features._task import Features


class GradientSearch:
    """Holds the compiled step, which every chunk of inputs reuses."""

    def __init__(self, model: Model, learner: Learner) -> None:
        self.model, self.learner = model, learner
        self._start = jax.jit(jax.vmap(learner.start))
        self._descend = jax.jit(self._descend_once)

    def __call__(self, oracle: Oracle, rows: list[int], steps: int) -> Found:
        """Returns the best valid iterate of each of these inputs that had one."""
        filled = padded(rows, self.model.compiled_rows)
        task, goal = jax.tree.map(
            jnp.asarray, (oracle.task.take(filled), oracle.goal.take(filled))
        )
        progress = self._start(task)
        # Inside a compiled loop, XLA's CPU convolution gradients are nine times slower.
        for _ in range(steps):
            progress = self._descend(task, goal, progress)
        end = jax.device_get(progress)
        oracle.remaining[rows] -= steps
        return {
            row: end.best[k] for k, row in enumerate(rows) if end.best_size[k] < np.inf
        }

    def _descend_once(self, task: Features, goal: Goal, progress: Progress) -> Progress:
        def margin(task: Features, goal: Goal, w: jax.Array) -> jax.Array:
            logits = self.model.logits(task.base + task.scale * w)
            return margins(logits, goal.label, goal.sign.astype(w.dtype), jnp)

        def total_loss(w: jax.Array) -> tuple[jax.Array, jax.Array]:
            reached = margin(task, goal, w)
            return self.learner.loss(reached).sum(), reached

        def step_one(
            progress: Progress,
            task: Features,
            goal: Goal,
            grads: jax.Array,
            reached: jax.Array,
        ) -> Progress:
            return self.learner.step(
                progress,
                task,
                grads,
                reached > goal.safety.astype(reached.dtype),
                value=self.learner.loss(reached),
                value_fn=lambda w: self.learner.loss(
                    margin(task.take(None), goal.take(None), w[None])[0]
                ),
            )

        grads, reached = jax.grad(total_loss, has_aux=True)(progress.w)
        return jax.vmap(step_one)(progress, task, goal, grads, reached)
