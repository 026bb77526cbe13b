"""Searches for a valid change, by gradients or by probing."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax

from expgrad_jax._trees import select
from expgrad_jax._two_point import combine, draw_directions
from expgrad_jax.explain._learner import Learner, Progress
from expgrad_jax.explain._model import Model, Oracle, margins
from expgrad_jax.explain._task import Task

FIRST_WIDTH = 0.01
WIDEST_PROBE = 1000.0  # Without bounds, the scale is a guess.
PATIENCE = 10

Found = dict[int, np.ndarray]


class Search:
    """The compiled parts of both searches, which every chunk of inputs reuses."""

    def __init__(self, model: Model, learner: Learner, samples: int, rows: int) -> None:
        self.model, self.learner, self.samples, self.rows = (
            model,
            learner,
            samples,
            rows,
        )
        self._start = jax.jit(jax.vmap(learner.start))
        self._descend = jax.jit(self._descend_once)
        self._draw = jax.jit(jax.vmap(self._draw_one, (0, None, 0, 0)))
        self._follow = jax.jit(jax.vmap(self._follow_probes))

    def by_gradients(self, oracle: Oracle, steps: int) -> Found:
        """Returns the best valid iterate of each input that had one."""
        count = len(oracle.remaining)
        task = self._padded(oracle.task)
        progress = self._start(task)
        # Inside a compiled loop, XLA's CPU convolution gradients are nine times slower.
        for _ in range(steps):
            progress = self._descend(task, progress)
        end = jax.device_get(progress)
        oracle.remaining -= steps
        return {
            row: end.best[row] for row in range(count) if end.best_size[row] < np.inf
        }

    def by_probes(
        self, oracle: Oracle, rows: list[int], keys: jax.Array, steps: int
    ) -> Found:
        """Follows two-point estimates until a point that the model saw is valid.

        Where the output is flat or stops improving, the probes widen.
        """
        # Probes need no class, and hard labels may be strings, which JAX cannot hold.
        task = self._padded(oracle.task._replace(label=None))
        keys, progress = keys[self._padding(len(keys))], self._start(task)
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

    def needs_values(self, task: Task) -> bool:
        """Whether the optimiser has a line search, which probes cannot feed."""
        state = jax.eval_shape(self._start, self._padded(task)).state
        return optax.tree.get(state, "evaluations") is not None

    def _padding(self, count: int) -> np.ndarray:
        return np.arange(self.rows).clip(max=count - 1)

    def _padded(self, task: Task) -> Task:
        """Fills up the last chunk, so that it needs no compilation of its own."""
        return jax.tree.map(jnp.asarray, task.take(self._padding(len(task.base))))

    def _descend_once(self, task: Task, progress: Progress) -> Progress:
        def margin(task: Task, w: jax.Array) -> jax.Array:
            logits = self.model.logits(task.base + task.scale * w)
            return margins(logits, task.label, task.sign.astype(w.dtype), jnp)

        def total_loss(w: jax.Array) -> tuple[jax.Array, jax.Array]:
            reached = margin(task, w)
            return self.learner.loss(reached).sum(), reached

        def step_one(
            progress: Progress, task: Task, grads: jax.Array, reached: jax.Array
        ) -> Progress:
            return self.learner.step(
                progress,
                task,
                grads,
                reached > task.safety.astype(reached.dtype),
                value=self.learner.loss(reached),
                value_fn=lambda w: self.learner.loss(
                    margin(task.take(None), w[None])[0]
                ),
            )

        grads, reached = jax.grad(total_loss, has_aux=True)(progress.w)
        return jax.vmap(step_one)(progress, task, grads, reached)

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
        task: Task,
        scores: jax.Array,
        drawn: jax.Array,
        width: jax.Array,
    ) -> Progress:
        # One jump of a tree's output would shrink all later steps, unless normalised.
        cast = functools.partial(jnp.asarray, dtype=drawn.dtype)
        grads = combine(self.learner.loss(cast(scores)), drawn, cast(width))
        return self.learner.step(progress, task, grads, scores[0] > 0, normalise=True)
