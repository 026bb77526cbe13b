"""Searches for a valid change along the model's gradient, or along estimates of it."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

from expgrad_jax._two_point import combine, draw_directions
from expgrad_jax.explain._model import Model, margins
from expgrad_jax.explain._oracle import CandidatesByRow, Goal, Oracle
from expgrad_jax.explain.features._descent import DescentState, SparseDescent
from expgrad_jax.explain.features._task import Features

# The width is the size of a perturbation, in units of each feature's scale.
INITIAL_WIDTH = 0.01
# The limit is generous because, without bounds, the scale is only an estimate.
MAX_WIDTH = 1000.0
# The width doubles after this many steps without improvement.
PATIENCE = 10


class GradientSearch:
    """Runs the optimiser on a chunk of rows. All chunks reuse its compiled steps."""

    def __init__(self, descent: SparseDescent, samples: int) -> None:
        self.descent, self.samples = descent, samples
        self._start = jax.jit(jax.vmap(descent.start))
        self._exact_step = jax.jit(self._step_all, static_argnums=0)
        self._draw = jax.jit(jax.vmap(self._draw_one, (0, None, 0, 0)))
        self._estimated_step = jax.jit(jax.vmap(self._step_one))

    def exact(self, oracle: Oracle, rows: list[int], steps: int) -> CandidatesByRow:
        """Returns the smallest valid iterate of each row that had a valid iterate."""
        padded = oracle.model.padded(rows)
        task, goal = oracle.task.take(padded), oracle.goal.take(padded)
        task, goal = jax.tree.map(jnp.asarray, (task, goal))
        carry = self._start(task)
        # This is a Python loop because, on the CPU, XLA computes the gradient of a
        # convolution nine times more slowly inside a compiled loop.
        for _ in range(steps):
            carry = self._exact_step(oracle.model, task, goal, carry)
        oracle.remaining[rows] -= steps
        best, size = jax.device_get((carry.best, carry.best_size))
        return {row: best[k] for k, row in enumerate(rows) if size[k] < np.inf}

    def estimated(
        self, oracle: Oracle, rows: list[int], keys: jax.Array, steps: int
    ) -> CandidatesByRow:
        """Returns the first valid point that is evaluated for each row.

        The perturbations double in width where the output is constant or has stopped
        improving. They return to the initial width once they far exceed the bounds.
        """
        padded = oracle.model.padded(rows)
        task, keys, count = oracle.task.take(padded), keys[padded], len(padded)
        (lower, upper), task = task.box(), jax.tree.map(jnp.asarray, task)
        max_width = np.clip(np.maximum(-lower, upper).max(axis=1), 1, MAX_WIDTH)
        carry, width = self._start(task), np.full(count, INITIAL_WIDTH, np.float32)
        best_score, stalled_steps = np.full(count, -np.inf), np.zeros(count, int)
        is_constant, found = np.zeros(count, bool), {}
        for step in range(steps):
            active = {row: k for k, row in enumerate(rows) if row not in found}
            if not active:
                break
            directions = self._draw(keys, step, carry.w, is_constant)
            w, offsets, points = np.asarray(carry.w), np.asarray(directions), {}
            for row, k in active.items():
                around = w[k] + width[k] * offsets[k]
                points[row] = np.vstack([w[k], around]).clip(lower[k], upper[k])
            scores = np.zeros((count, self.samples + 1))
            for row, score in oracle(points).items():
                scores[active[row]] = score
                if score.max() > 0:
                    found[row] = points[row][0 if score[0] > 0 else score.argmax()]
            carry = self._estimated_step(
                carry, task, scores.astype("f4"), directions, width
            )

            is_constant = (scores == scores[:, :1]).all(axis=1)
            stalled_steps = np.where(scores[:, 0] > best_score, 0, stalled_steps + 1)
            best_score = np.maximum(best_score, scores[:, 0])
            has_stalled = stalled_steps % PATIENCE == PATIENCE - 1
            width = np.where(is_constant | has_stalled, 2 * width, width)
            width[width > 4 * max_width] = INITIAL_WIDTH
        return found

    def has_line_search(self, task: Features) -> bool:
        """Returns whether the optimiser has a line search, which needs a JAX model."""
        state = jax.eval_shape(self._start, task).state
        return optax.tree.get(state, "evaluations") is not None

    def _step_all(
        self, model: Model, task: Features, goal: Goal, carry: DescentState
    ) -> DescentState:
        def loss(w: jax.Array, task: Features, goal: Goal) -> tuple[jax.Array, ...]:
            logits = model.logits(task.base + task.scale * w)
            margin = margins(logits, goal.label, goal.sign.astype(w.dtype), jnp)
            return self.descent.loss(margin).sum(), margin

        def step(
            carry: DescentState,
            task: Features,
            goal: Goal,
            grads: jax.Array,
            margin: jax.Array,
        ) -> DescentState:
            return self.descent.step(
                carry,
                task,
                grads,
                margin > goal.min_margin.astype(margin.dtype),
                value=self.descent.loss(margin),
                value_fn=lambda w: loss(w[None], task.take(None), goal.take(None))[0],
            )

        grads, margin = jax.grad(loss, has_aux=True)(carry.w, task, goal)
        return jax.vmap(step)(carry, task, goal, grads, margin)

    def _draw_one(
        self, key: jax.Array, step: int, w: jax.Array, is_constant: jax.Array
    ) -> jax.Array:
        signs_key, sizes_key = jax.random.split(jax.random.fold_in(key, step))
        (signs,) = draw_directions(signs_key, [w], self.samples, "rademacher")
        # Random signs reach only the corners of a cube, and can miss a valid region
        # inside it. So where the output is constant, the lengths are random too.
        lengths = jax.random.uniform(sizes_key, signs.shape, w.dtype)
        return jnp.where(is_constant, signs * lengths, signs)

    def _step_one(
        self,
        carry: DescentState,
        task: Features,
        scores: jax.Array,
        directions: jax.Array,
        width: jax.Array,
    ) -> DescentState:
        losses = self.descent.loss(scores.astype(directions.dtype))
        grads = combine(losses, directions, width.astype(directions.dtype))
        # The gradient is normalised, because otherwise one jump in a tree's output
        # would shrink all later adaptive steps.
        return self.descent.step(carry, task, grads, scores[0] > 0, normalise=True)
