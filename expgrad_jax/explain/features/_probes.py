"""Searches for a valid change of features along two-point estimates."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax

from expgrad_jax._trees import select
from expgrad_jax._two_point import combine, draw_directions
from expgrad_jax.explain._oracle import Found, Oracle
from expgrad_jax.explain._pipeline import padded
from expgrad_jax.explain.features._learner import Learner, Progress
from expgrad_jax.explain.features._task import Features

FIRST_WIDTH = 0.01
WIDEST_PROBE = 1000.0  # Without bounds, the scale is a guess.
PATIENCE = 10


class ProbeSearch:
    """Holds the compiled steps, which every chunk of ``rows`` inputs reuses."""

    def __init__(self, learner: Learner, samples: int, rows: int) -> None:
        self.learner, self.samples, self.rows = learner, samples, rows
        self._start = jax.jit(jax.vmap(learner.start))
        self._draw = jax.jit(jax.vmap(self._draw_one, (0, None, 0, 0)))
        self._follow = jax.jit(jax.vmap(self._follow_probes))

    def __call__(
        self, oracle: Oracle, rows: list[int], keys: jax.Array, steps: int
    ) -> Found:
        """Follows two-point estimates until a point that the model saw is valid.

        Where the output is flat or stops improving, the probes widen.
        """
        filled = padded(list(range(len(keys))), self.rows)
        task = jax.tree.map(jnp.asarray, oracle.task.take(filled))
        keys, progress = keys[filled], self._start(task)
        lower, upper = oracle.task.box()
        widest = np.clip(np.maximum(-lower, upper).max(axis=1), 1, WIDEST_PROBE)
        width = np.full(self.rows, FIRST_WIDTH, np.float32)
        record, stale = np.full(self.rows, -np.inf), np.zeros(self.rows, int)
        flat, found = np.zeros(self.rows, bool), {}
        for step in range(steps):
            if not (active := [row for row in rows if row not in found]):
                break
            drawn = self._draw(keys, step, progress.w, flat)
            centres, offsets = np.asarray(progress.w), np.asarray(drawn)
            probes = {
                row: np.vstack(
                    [centres[row], centres[row] + width[row] * offsets[row]]
                ).clip(lower[row], upper[row])
                for row in active
            }
            scores = np.zeros((self.rows, self.samples + 1))
            for row, score in oracle(probes).items():
                scores[row] = score
                if score.max() > 0:
                    found[row] = probes[row][0 if score[0] > 0 else score.argmax()]
            progress = self._follow(progress, task, scores.astype("f4"), drawn, width)

            flat = (scores == scores[:, :1]).all(axis=1)
            stale = np.where(scores[:, 0] > record, 0, stale + 1)
            record = np.maximum(record, scores[:, 0])
            width[flat | (stale % PATIENCE == PATIENCE - 1)] *= 2
            width[: len(widest)][width[: len(widest)] > 4 * widest] = FIRST_WIDTH
        return found

    def need_values(self, task: Features) -> bool:
        """Whether the optimiser has a line search, which probes cannot feed."""
        state = jax.eval_shape(self._start, task).state
        return optax.tree.get(state, "evaluations") is not None

    def _draw_one(
        self, key: jax.Array, step: int, w: jax.Array, flat: jax.Array
    ) -> jax.Array:
        signs_key, sizes_key = jax.random.split(jax.random.fold_in(key, step))
        (signs,) = draw_directions(signs_key, [w], self.samples, "rademacher")
        # Signs alone reach only the corners of a cube, and may jump over a region.
        return select(
            flat, signs * jax.random.uniform(sizes_key, signs.shape, w.dtype), signs
        )

    def _follow_probes(
        self,
        progress: Progress,
        task: Features,
        scores: jax.Array,
        drawn: jax.Array,
        width: jax.Array,
    ) -> Progress:
        # One jump of a tree's output would shrink all later steps, unless normalised.
        cast = functools.partial(jnp.asarray, dtype=drawn.dtype)
        grads = combine(self.learner.loss(cast(scores)), drawn, cast(width))
        return self.learner.step(progress, task, grads, scores[0] > 0, normalise=True)
