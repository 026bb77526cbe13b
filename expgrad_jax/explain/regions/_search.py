"""Finds a region: `exp_md` on the cells' weights, in a box and a ball that shrinks."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from expgrad_jax._two_point import combine
from expgrad_jax.explain._model import Model
from expgrad_jax.explain._oracle import Found, Oracle, Stage
from expgrad_jax.explain._pipeline import padded
from expgrad_jax.explain.regions._masks import Regions
from expgrad_jax.numerics._elementary import divide_or_zero
from expgrad_jax.optimizers._adaptive import exp_md

FIRST_AREA = 0.6
SHRINKING = 0.6  # The share of the steps that it takes to reach a given area.
SHRINK, RELAX = 0.75, 1.05  # The smallest area's factors after a check.
CHECK_EVERY = 3
STEADY = 0.75  # From this share of the steps, a search that still fails stops shaking.
RATE, BETA, SMOOTHNESS = 0.7, 0.5, 0.2
STEEPNESS, STEADY_STEEPNESS = 8.0, 16.0  # Of the soft mask's rim.
LEAK = 0.1  # The part of the soft mask's slope that lies below 0.
PROBES, PROBE_WIDTH = 10, 0.25
BISECTIONS = 6
JITTER, SHIFT, LEAST_AGREEMENT = 0.06, 0.07, 0.15


class RegionSearch:
    """Holds the compiled steps, which every chunk of images reuses."""

    def __init__(
        self, model: Model, area: float | None, steps: int, keeps: bool
    ) -> None:
        self.model, self.area, self.steps, self.keeps = model, area, steps, keeps
        self._gradient = jax.jit(jax.grad(self._loss))
        self._step = jax.jit(jax.vmap(_step))
        self._probe = jax.jit(jax.vmap(_probe, (0, 0, None)))

    def search(self, oracle: Oracle, keys: jax.Array) -> Found:
        empty = oracle.task.unchanged(0)
        scores = oracle(dict.fromkeys(range(len(keys)), empty[None]))
        done = {row: empty for row, (score,) in scores.items() if score > 0}
        rows = [row for row in scores if row not in done]
        return done | (self._descend(oracle, rows, keys) if rows else {})

    def prune(self, oracle: Oracle, found: Found) -> Found:
        if self.area is not None:
            return found
        return found | oracle.run({k: _trim(w) for k, w in found.items() if w[-1]})

    def _descend(self, oracle: Oracle, rows: list[int], keys: jax.Array) -> Found:
        filled = padded(rows, self.model.compiled_rows)
        task, goal = oracle.task.take(filled), oracle.goal.take(filled)
        cost = PROBES + 1 if self.model.black_box else 1
        budget = oracle.remaining[rows].min() - BISECTIONS - 3
        steps = min(self.steps, int(budget / (cost + 1 / CHECK_EVERY)))
        areas = np.full(len(filled), max(FIRST_AREA, self.area or 0))
        w = jnp.full((len(filled), *task.grid), FIRST_AREA, "float32")
        state = jax.vmap(_optimizer(1.0).init)(w)
        best: dict[int, tuple[tuple[float, ...], np.ndarray]] = {}
        moved = np.zeros(len(filled), bool)
        if steps > 0 and not self.model.black_box:
            given = jax.tree.map(jnp.asarray, task), goal.label, keys[filled]
            # Flips and shifts suit only a model that then looks at the same things.
            on = np.ones(len(w), bool)
            plain, turned = (
                self._gradient(w, np.float32(areas), *given, 1, moves, ~on)
                for moves in (~on, on)
            )
            movable = (
                _agreement(np.asarray(plain), np.asarray(turned)) > LEAST_AGREEMENT
            )
            oracle.remaining[rows] -= 2

        for step in range(1, steps + 1):
            if self.area is not None:
                left = max(1 - step / (SHRINKING * steps), 0)
                areas[:] = self.area * max(FIRST_AREA / self.area, 1) ** left
            if self.model.black_box:
                grads = self._estimate(oracle, rows, w, areas, keys[filled], step)
            else:
                works = [row in best and best[row][0][0] for row in filled]
                shaken = np.array(works, bool) | (step < STEADY * steps)
                grads = self._gradient(
                    w, np.float32(areas), *given, step, movable & shaken, shaken
                )
                oracle.remaining[rows] -= 1
            moved |= np.asarray(grads).any(axis=(1, 2))
            w, state = self._step(w, state, grads, np.float32(areas))
            if (steps - step) % CHECK_EVERY or (self.area and areas[0] > self.area):
                continue
            candidates = _candidates(np.asarray(w)[:, None], areas)
            scores = oracle(dict(zip(rows, candidates, strict=False)))
            for k, row in enumerate(rows):
                valid = scores[row][0] > 0
                merit = valid, -areas[k], scores[row][0]
                # At a given area, the best attempt is worth showing even if it fails.
                if (valid or (self.area and moved[k])) and (
                    row not in best or merit > best[row][0]
                ):
                    best[row] = merit, candidates[k, 0]
                if self.area is None:
                    growth = RELAX if row in best else RELAX**2
                    areas[k] = min(areas[k] * (SHRINK if valid else growth), 1)

        found = {row: candidate for row, (_, candidate) in best.items()}
        if self.area is None:  # The whole image may do, and then be trimmed.
            whole = _candidates(np.asarray(w)[:, None], np.ones(len(filled)))
            left_over = {
                row: whole[k] for k, row in enumerate(rows) if row not in found
            }
            scores = oracle(left_over)
            found |= {row: w[0] for row, w in left_over.items() if scores[row][0] > 0}
        return found

    def _estimate(
        self,
        oracle: Oracle,
        rows: list[int],
        w: jax.Array,
        areas: np.ndarray,
        keys: jax.Array,
        step: int,
    ) -> jax.Array:
        """Returns two-point estimates, which few cells make affordable."""
        drawn, probes = self._probe(w, keys, step)
        candidates = _candidates(np.asarray(probes), areas)
        scores = np.zeros(candidates.shape[:2], np.float32)
        scores[: len(rows)] = [
            *oracle(dict(zip(rows, candidates, strict=False))).values()
        ]
        losses = jnp.asarray(-np.nan_to_num(scores, posinf=1e3, neginf=-1e3))
        losses -= losses[:, :1]  # So that a flat output gives exactly 0.
        return jax.vmap(combine, (0, 0, None))(losses, drawn, jnp.float32(PROBE_WIDTH))

    def _loss(
        self,
        w: jax.Array,
        areas: jax.Array,
        task: Regions,
        label: jax.Array,
        keys: jax.Array,
        step: int,
        movable: jax.Array,
        shaken: jax.Array,
    ) -> jax.Array:
        """Returns the label's log odds under a soft mask, signed as a loss."""

        def show(
            w: Any,
            outside: Any,
            inside: Any,
            key: Any,
            moves: Any,
            shakes: Any,
            area: Any,
        ) -> Any:
            # A mask that must bear these moves cannot draw a shape, or lean on its rim.
            first, second = jax.random.split(jax.random.fold_in(key, step))
            field = task.down @ w @ task.across.T
            field = jnp.where(shakes, _shift(field, first, JITTER), field)
            steepness = jnp.where(shakes, STEEPNESS, STEADY_STEEPNESS)
            mask = _soft_mask(field, area, steepness)
            image = outside + mask[..., None].astype(inside.dtype) * (inside - outside)
            moved = _shift(
                jnp.where(step % 2 == 1, image[:, ::-1], image), second, SHIFT
            )
            return jnp.where(moves, moved, image)

        images = jax.vmap(show)(
            w, task.outside, task.inside, keys, movable, shaken, areas
        )
        logits = self.model.logits(images)
        own = jax.nn.one_hot(label, logits.shape[1], dtype=bool)
        odds = logits.sum(axis=1, where=own) - jax.nn.logsumexp(logits, 1, where=~own)
        return -odds.sum() if self.keeps else odds.sum()


def _optimizer(radius: Any) -> optax.GradientTransformationExtraArgs:
    return exp_md(RATE, beta=BETA, radius=radius, lower=0.0, upper=1.0)


def _step(w: jax.Array, state: Any, grads: jax.Array, area: jax.Array) -> Any:
    def roughness(w: jax.Array) -> jax.Array:
        return ((jnp.diff(w, axis=0) ** 2).sum() + (jnp.diff(w) ** 2).sum()) / 2

    grads = jnp.where(jnp.isfinite(grads), grads, 0).astype(w.dtype)
    grads = divide_or_zero(grads, jnp.abs(grads).max())
    grads += SMOOTHNESS * jax.grad(roughness)(w)
    updates, state = _optimizer(area * w.size).update(grads, state, w)
    return w + updates, state


def _soft_mask(field: jax.Array, area: jax.Array, steepness: jax.Array) -> jax.Array:
    """Returns a differentiable stand-in for the mask, with the same mean."""

    def at(field: jax.Array, level: Any) -> jax.Array:
        soft = jax.nn.sigmoid(steepness.astype(field.dtype) * (field - level))
        return (soft - LEAK) / (1 - LEAK)

    coarse = jax.lax.stop_gradient(field)[::2, ::2]
    level = jnp.asarray(0.5, field.dtype)
    for stride in 0.5 ** np.arange(1, 9):
        excess = jnp.maximum(at(coarse, level), 0).mean() - area
        level += float(stride) * jnp.sign(excess)
    # Far from the rim the value is 0, but a little slope lets a new place be found.
    mask = at(field, level)
    return mask - jax.lax.stop_gradient(jnp.minimum(mask, 0))


def _shift(array: jax.Array, key: jax.Array, share: float) -> jax.Array:
    """Moves the first two axes at random, by up to a share of their lengths."""
    reach = [int(share * n) for n in array.shape[:2]] + [0] * (array.ndim - 2)
    span = 2 * np.array(reach, np.int32) + 1
    start = jax.random.randint(key, span.shape, 0, span, "int32")
    wider = jnp.pad(array, [(n, n) for n in reach], "edge")
    return jax.lax.dynamic_slice(wider, start, array.shape)


def _agreement(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Returns the correlation of each pair of grids."""
    a, b = (x - x.mean((1, 2), np.float64, keepdims=True) for x in (left, right))
    norms = np.sqrt((a * a).sum((1, 2)) * (b * b).sum((1, 2)))
    return (a * b).sum((1, 2)) / np.where(norms > 0, norms, 1)


def _probe(w: jax.Array, key: jax.Array, step: int) -> tuple[jax.Array, jax.Array]:
    """Returns random directions, and the centre followed by a probe along each."""
    key = jax.random.fold_in(key, step)
    drawn = jax.random.rademacher(key, (PROBES // 2, *w.shape), w.dtype)
    drawn = jnp.concatenate([drawn, -drawn])
    return drawn, jnp.concatenate([w[None], w[None] + PROBE_WIDTH * drawn])


def _candidates(weights: np.ndarray, areas: np.ndarray) -> np.ndarray:
    """Appends each image's area to each of its grids."""
    flat = weights.reshape(*weights.shape[:2], math.prod(weights.shape[2:]))
    return np.dstack([flat, np.broadcast_to(areas[:, None], flat.shape[:2])])


def _trim(candidate: np.ndarray) -> Stage:
    """Bisects on the area, with the cells' weights as they are."""
    low, high = 0.0, candidate[-1]
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        (score,) = yield np.append(candidate[:-1], middle)[None]
        low, high = (low, middle) if score > 0 else (middle, high)
    return np.append(candidate[:-1], high)
