"""Searches for a valid change by following two-point gradient estimates."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax

from expgrad_jax._trees import select
from expgrad_jax._two_point import combine, draw_directions
from expgrad_jax.explain._oracle import CandidatesByRow, Oracle
from expgrad_jax.explain._pipeline import pad_rows
from expgrad_jax.explain.features._descent import DescentState, SparseDescent
from expgrad_jax.explain.features._task import Features

# The width is the size of a perturbation, in units of each feature's scale.
INITIAL_WIDTH = 0.01
# The limit is generous because, without bounds, the scale is only an estimate.
MAX_WIDTH = 1000.0
# The width doubles after this many steps without improvement.
PATIENCE = 10


class ZerothOrderSearch:
    """Runs the optimiser on estimated gradients, for chunks of ``rows`` inputs."""

    def __init__(self, descent: SparseDescent, samples: int, rows: int) -> None:
        self.descent, self.samples, self.rows = descent, samples, rows
        self._start = jax.jit(jax.vmap(descent.start))
        self._draw = jax.jit(jax.vmap(self._draw_one, (0, None, 0, 0)))
        self._step = jax.jit(jax.vmap(self._step_one))

    def __call__(
        self, oracle: Oracle, rows: list[int], keys: jax.Array, steps: int
    ) -> CandidatesByRow:
        """Returns the first valid point that is evaluated for each row.

        The perturbations double in width where the output is constant or has stopped
        improving. They return to the initial width once they far exceed the bounds.
        """
        padded_rows = pad_rows(list(range(len(keys))), self.rows)
        task = jax.tree.map(jnp.asarray, oracle.task.take(padded_rows))
        keys, carry = keys[padded_rows], self._start(task)
        lower, upper = oracle.task.box()
        max_width = np.clip(np.maximum(-lower, upper).max(axis=1), 1, MAX_WIDTH)
        width = np.full(self.rows, INITIAL_WIDTH, np.float32)
        best_score = np.full(self.rows, -np.inf)
        stalled_steps = np.zeros(self.rows, int)
        is_constant, found = np.zeros(self.rows, bool), {}
        for step in range(steps):
            if not (active := [row for row in rows if row not in found]):
                break
            directions = self._draw(keys, step, carry.w, is_constant)
            centres, offsets = np.asarray(carry.w), np.asarray(directions)
            points = {
                row: np.vstack(
                    [centres[row], centres[row] + width[row] * offsets[row]]
                ).clip(lower[row], upper[row])
                for row in active
            }
            scores = np.zeros((self.rows, self.samples + 1))
            for row, score in oracle(points).items():
                scores[row] = score
                if score.max() > 0:
                    found[row] = points[row][0 if score[0] > 0 else score.argmax()]
            carry = self._step(carry, task, scores.astype("f4"), directions, width)

            is_constant = (scores == scores[:, :1]).all(axis=1)
            stalled_steps = np.where(scores[:, 0] > best_score, 0, stalled_steps + 1)
            best_score = np.maximum(best_score, scores[:, 0])
            width[is_constant | (stalled_steps % PATIENCE == PATIENCE - 1)] *= 2
            unpadded = width[: len(max_width)]
            unpadded[unpadded > 4 * max_width] = INITIAL_WIDTH
        return found

    def has_line_search(self, task: Features) -> bool:
        """Returns whether the optimiser has a line search, which needs a JAX model."""
        state = jax.eval_shape(self._start, task).state
        return optax.tree.get(state, "evaluations") is not None

    def _draw_one(
        self, key: jax.Array, step: int, w: jax.Array, is_constant: jax.Array
    ) -> jax.Array:
        signs_key, sizes_key = jax.random.split(jax.random.fold_in(key, step))
        (signs,) = draw_directions(signs_key, [w], self.samples, "rademacher")
        # Random signs reach only the corners of a cube, and can miss a valid region
        # inside it. So where the output is constant, the lengths are random too.
        return select(
            is_constant,
            signs * jax.random.uniform(sizes_key, signs.shape, w.dtype),
            signs,
        )

    def _step_one(
        self,
        carry: DescentState,
        task: Features,
        scores: jax.Array,
        directions: jax.Array,
        width: jax.Array,
    ) -> DescentState:
        # The gradient is normalised, because otherwise one jump in a tree's output
        # would shrink all later adaptive steps.
        cast = functools.partial(jnp.asarray, dtype=directions.dtype)
        grads = combine(self.descent.loss(cast(scores)), directions, cast(width))
        return self.descent.step(carry, task, grads, scores[0] > 0, normalise=True)
