"""Searches for a valid change by following the model's gradient."""

import jax
import jax.numpy as jnp
import numpy as np

from expgrad_jax.explain._model import Model, margins
from expgrad_jax.explain._oracle import CandidatesByRow, Goal, Oracle
from expgrad_jax.explain._pipeline import pad_rows
from expgrad_jax.explain.features._descent import DescentState, SparseDescent
from expgrad_jax.explain.features._task import Features


class GradientSearch:
    """Runs the optimiser on exact gradients. All chunks reuse its compiled step."""

    def __init__(self, model: Model, descent: SparseDescent) -> None:
        self.model, self.descent = model, descent
        self._start = jax.jit(jax.vmap(descent.start))
        self._descend = jax.jit(self._descend_once)

    def __call__(self, oracle: Oracle, rows: list[int], steps: int) -> CandidatesByRow:
        """Returns the smallest valid iterate of each row that had a valid iterate."""
        padded_rows = pad_rows(rows, self.model.compiled_batch_size)
        task, goal = jax.tree.map(
            jnp.asarray, (oracle.task.take(padded_rows), oracle.goal.take(padded_rows))
        )
        carry = self._start(task)
        # This is a Python loop because, on the CPU, XLA computes the gradient of a
        # convolution nine times more slowly inside a compiled loop.
        for _ in range(steps):
            carry = self._descend(task, goal, carry)
        final = jax.device_get(carry)
        oracle.remaining[rows] -= steps
        return {
            row: final.best[k]
            for k, row in enumerate(rows)
            if final.best_size[k] < np.inf
        }

    def _descend_once(
        self, task: Features, goal: Goal, carry: DescentState
    ) -> DescentState:
        def margin(task: Features, goal: Goal, w: jax.Array) -> jax.Array:
            logits = self.model.logits(task.base + task.scale * w)
            return margins(logits, goal.label, goal.sign.astype(w.dtype), jnp)

        def total_loss(w: jax.Array) -> tuple[jax.Array, jax.Array]:
            current_margin = margin(task, goal, w)
            return self.descent.loss(current_margin).sum(), current_margin

        def step_one(
            carry: DescentState,
            task: Features,
            goal: Goal,
            grads: jax.Array,
            current_margin: jax.Array,
        ) -> DescentState:
            return self.descent.step(
                carry,
                task,
                grads,
                current_margin > goal.min_margin.astype(current_margin.dtype),
                value=self.descent.loss(current_margin),
                value_fn=lambda w: self.descent.loss(
                    margin(task.take(None), goal.take(None), w[None])[0]
                ),
            )

        grads, current_margin = jax.grad(total_loss, has_aux=True)(carry.w)
        return jax.vmap(step_one)(carry, task, goal, grads, current_margin)
