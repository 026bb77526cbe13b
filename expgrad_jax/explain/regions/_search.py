"""Finds a region by running `exp_md` on the grid, within a shrinking ℓ1 ball."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from expgrad_jax._two_point import combine
from expgrad_jax.explain._model import Model
from expgrad_jax.explain._oracle import CandidatesByRow, Oracle, Stage
from expgrad_jax.explain._pipeline import pad_rows
from expgrad_jax.explain.regions._masks import Regions
from expgrad_jax.numerics._elementary import divide_or_zero
from expgrad_jax.optimizers._adaptive import exp_md

INITIAL_AREA = 0.6
# The area shrinks to the requested one over this fraction of the steps.
SHRINK_PHASE = 0.6
# With no requested area, these factors change the area after a valid and after an
# invalid check.
SHRINK_FACTOR, GROWTH_FACTOR = 0.75, 1.05
CHECK_EVERY = 3
# After this fraction of the steps, a search with no valid region yet stops its random
# shifts and flips.
AUGMENTATION_PHASE = 0.75
LEARNING_RATE, BETA, SMOOTHNESS_WEIGHT = 0.7, 0.5, 0.2
# The steepness of the soft mask's edge, with and without random shifts.
STEEPNESS, UNSHIFTED_STEEPNESS = 8.0, 16.0
# The soft mask is 0 where its sigmoid is below this value.
SIGMOID_CUTOFF = 0.1
PERTURBATIONS, PERTURBATION_WIDTH = 10, 0.25
BISECTIONS = 6
# The largest random shifts of the mask and of the image, as fractions of a side.
MASK_SHIFT, IMAGE_SHIFT = 0.06, 0.07
# The image is shifted and flipped only if the gradients with and without that
# augmentation have at least this correlation.
MIN_CORRELATION = 0.15


class RegionSearch:
    """Searches for regions. All chunks of images reuse its compiled steps."""

    def __init__(
        self, model: Model, area: float | None, steps: int, keep_label: bool
    ) -> None:
        self.model, self.area, self.steps = model, area, steps
        self.keep_label = keep_label
        self._gradient = jax.jit(jax.grad(self._loss))
        self._step = jax.jit(jax.vmap(_step))
        self._perturb = jax.jit(jax.vmap(_perturb, (0, 0, None)))

    def search(self, oracle: Oracle, keys: jax.Array) -> CandidatesByRow:
        empty = oracle.task.unchanged(0)
        scores = oracle(dict.fromkeys(range(len(keys)), empty[None]))
        done = {row: empty for row, (score,) in scores.items() if score > 0}
        rows = [row for row in scores if row not in done]
        return done | (self._descend(oracle, rows, keys) if rows else {})

    def prune(self, oracle: Oracle, found: CandidatesByRow) -> CandidatesByRow:
        if self.area is not None:
            return found
        return found | oracle.run(
            {k: _bisect_area(w) for k, w in found.items() if w[-1]}
        )

    def _descend(
        self, oracle: Oracle, rows: list[int], keys: jax.Array
    ) -> CandidatesByRow:
        """Optimises the grid of each row, and returns the best candidate checked."""
        padded_rows = pad_rows(rows, self.model.compiled_batch_size)
        task, goal = oracle.task.take(padded_rows), oracle.goal.take(padded_rows)
        cost = PERTURBATIONS + 1 if self.model.black_box else 1
        budget = oracle.remaining[rows].min() - BISECTIONS - 3
        steps = min(self.steps, int(budget / (cost + 1 / CHECK_EVERY)))
        areas = np.full(len(padded_rows), max(INITIAL_AREA, self.area or 0))
        w = jnp.full((len(padded_rows), *task.grid), INITIAL_AREA, "float32")
        state = jax.vmap(_optimizer(1.0).init)(w)
        best: dict[int, tuple[tuple[float, ...], np.ndarray]] = {}
        had_gradient = np.zeros(len(padded_rows), bool)
        if steps > 0 and not self.model.black_box:
            loss_args = jax.tree.map(jnp.asarray, task), goal.label, keys[padded_rows]
            # Flipping and shifting the image helps only if the model then responds to
            # the same parts of it.
            all_true = np.ones(len(w), bool)
            plain_grads, augmented_grads = (
                self._gradient(
                    w, np.float32(areas), *loss_args, 1, augment_image, ~all_true
                )
                for augment_image in (~all_true, all_true)
            )
            augment_images = (
                _correlation(np.asarray(plain_grads), np.asarray(augmented_grads))
                > MIN_CORRELATION
            )
            oracle.remaining[rows] -= 2

        for step in range(1, steps + 1):
            if self.area is not None:
                remaining = max(1 - step / (SHRINK_PHASE * steps), 0)
                areas[:] = self.area * max(INITIAL_AREA / self.area, 1) ** remaining
            if self.model.black_box:
                grads = self._estimate_gradient(
                    oracle, rows, w, areas, keys[padded_rows], step
                )
            else:
                has_valid = [row in best and best[row][0][0] for row in padded_rows]
                is_early = step < AUGMENTATION_PHASE * steps
                shift_masks = np.array(has_valid, bool) | is_early
                grads = self._gradient(
                    w,
                    np.float32(areas),
                    *loss_args,
                    step,
                    augment_images & shift_masks,
                    shift_masks,
                )
                oracle.remaining[rows] -= 1
            had_gradient |= np.asarray(grads).any(axis=(1, 2))
            w, state = self._step(w, state, grads, np.float32(areas))
            if (steps - step) % CHECK_EVERY or (self.area and areas[0] > self.area):
                continue
            candidates = _candidates(np.asarray(w)[:, None], areas)
            scores = oracle(dict(zip(rows, candidates, strict=False)))
            for k, row in enumerate(rows):
                valid = scores[row][0] > 0
                rank = valid, -areas[k], scores[row][0]
                # If the user gave the area, the best attempt is returned even if it is
                # invalid.
                if (valid or (self.area and had_gradient[k])) and (
                    row not in best or rank > best[row][0]
                ):
                    best[row] = rank, candidates[k, 0]
                if self.area is None:
                    growth = GROWTH_FACTOR if row in best else GROWTH_FACTOR**2
                    areas[k] = min(areas[k] * (SHRINK_FACTOR if valid else growth), 1)

        found = {row: candidate for row, (_, candidate) in best.items()}
        # As a last resort, try the whole image, which pruning then reduces.
        if self.area is None:
            whole_image = _candidates(np.asarray(w)[:, None], np.ones(len(padded_rows)))
            unsolved = {
                row: whole_image[k] for k, row in enumerate(rows) if row not in found
            }
            scores = oracle(unsolved)
            found |= {row: w[0] for row, w in unsolved.items() if scores[row][0] > 0}
        return found

    def _estimate_gradient(
        self,
        oracle: Oracle,
        rows: list[int],
        w: jax.Array,
        areas: np.ndarray,
        keys: jax.Array,
        step: int,
    ) -> jax.Array:
        """Returns two-point gradient estimates, which are cheap on a coarse grid."""
        directions, points = self._perturb(w, keys, step)
        candidates = _candidates(np.asarray(points), areas)
        scores = np.zeros(candidates.shape[:2], np.float32)
        scores[: len(rows)] = [
            *oracle(dict(zip(rows, candidates, strict=False))).values()
        ]
        losses = jnp.asarray(-np.nan_to_num(scores, posinf=1e3, neginf=-1e3))
        # Subtracting the centre's loss makes the estimate exactly 0 for a constant
        # output.
        losses -= losses[:, :1]
        return jax.vmap(combine, (0, 0, None))(
            losses, directions, jnp.float32(PERTURBATION_WIDTH)
        )

    def _loss(
        self,
        w: jax.Array,
        areas: jax.Array,
        task: Regions,
        label: jax.Array,
        keys: jax.Array,
        step: int,
        augment_images: jax.Array,
        shift_masks: jax.Array,
    ) -> jax.Array:
        """Returns the label's log odds under a soft mask, or their negative.

        The negative is the loss for a region that must keep the label.
        """

        def masked_image(
            w: Any,
            outside: Any,
            inside: Any,
            key: Any,
            augment_image: Any,
            shift_mask: Any,
            area: Any,
        ) -> Any:
            # Random shifts and flips stop the mask from exploiting its own shape or
            # edge as an adversarial pattern.
            first, second = jax.random.split(jax.random.fold_in(key, step))
            heatmap = task.row_basis @ w @ task.column_basis.T
            heatmap = jnp.where(shift_mask, _shift(heatmap, first, MASK_SHIFT), heatmap)
            steepness = jnp.where(shift_mask, STEEPNESS, UNSHIFTED_STEEPNESS)
            mask = _soft_mask(heatmap, area, steepness)
            image = outside + mask[..., None].astype(inside.dtype) * (inside - outside)
            augmented = _shift(
                jnp.where(step % 2 == 1, image[:, ::-1], image), second, IMAGE_SHIFT
            )
            return jnp.where(augment_image, augmented, image)

        images = jax.vmap(masked_image)(
            w, task.outside, task.inside, keys, augment_images, shift_masks, areas
        )
        logits = self.model.logits(images)
        is_label = jax.nn.one_hot(label, logits.shape[1], dtype=bool)
        others = jax.nn.logsumexp(logits, 1, where=~is_label)
        odds = logits.sum(axis=1, where=is_label) - others
        return -odds.sum() if self.keep_label else odds.sum()


def _optimizer(radius: Any) -> optax.GradientTransformationExtraArgs:
    return exp_md(LEARNING_RATE, beta=BETA, radius=radius, lower=0.0, upper=1.0)


def _step(w: jax.Array, state: Any, grads: jax.Array, area: jax.Array) -> Any:
    """Takes one step on the normalised gradient plus a smoothness penalty."""

    def roughness(w: jax.Array) -> jax.Array:
        return ((jnp.diff(w, axis=0) ** 2).sum() + (jnp.diff(w) ** 2).sum()) / 2

    grads = jnp.where(jnp.isfinite(grads), grads, 0).astype(w.dtype)
    grads = divide_or_zero(grads, jnp.abs(grads).max())
    grads += SMOOTHNESS_WEIGHT * jax.grad(roughness)(w)
    updates, state = _optimizer(area * w.size).update(grads, state, w)
    return w + updates, state


def _soft_mask(heatmap: jax.Array, area: jax.Array, steepness: jax.Array) -> jax.Array:
    """Returns a differentiable approximation of the mask, whose mean is ``area``."""

    def at(heatmap: jax.Array, level: Any) -> jax.Array:
        soft = jax.nn.sigmoid(steepness.astype(heatmap.dtype) * (heatmap - level))
        return (soft - SIGMOID_CUTOFF) / (1 - SIGMOID_CUTOFF)

    coarse = jax.lax.stop_gradient(heatmap)[::2, ::2]
    level = jnp.asarray(0.5, heatmap.dtype)
    for stride in 0.5 ** np.arange(1, 9):
        excess = jnp.maximum(at(coarse, level), 0).mean() - area
        level += float(stride) * jnp.sign(excess)
    # Outside the region the mask is 0 but keeps a small gradient, so that the region
    # can move to a new place.
    mask = at(heatmap, level)
    return mask - jax.lax.stop_gradient(jnp.minimum(mask, 0))


def _shift(array: jax.Array, key: jax.Array, fraction: float) -> jax.Array:
    """Shifts the first two axes at random, by up to ``fraction`` of their lengths."""
    max_shift = [int(fraction * n) for n in array.shape[:2]] + [0] * (array.ndim - 2)
    span = 2 * np.array(max_shift, np.int32) + 1
    start = jax.random.randint(key, span.shape, 0, span, "int32")
    wider = jnp.pad(array, [(n, n) for n in max_shift], "edge")
    return jax.lax.dynamic_slice(wider, start, array.shape)


def _correlation(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Returns the correlation of each pair of grids."""
    a, b = (x - x.mean((1, 2), np.float64, keepdims=True) for x in (first, second))
    norms = np.sqrt((a * a).sum((1, 2)) * (b * b).sum((1, 2)))
    return (a * b).sum((1, 2)) / np.where(norms > 0, norms, 1)


def _perturb(w: jax.Array, key: jax.Array, step: int) -> tuple[jax.Array, jax.Array]:
    """Returns random directions, and ``w`` followed by its perturbation along each."""
    key = jax.random.fold_in(key, step)
    directions = jax.random.rademacher(key, (PERTURBATIONS // 2, *w.shape), w.dtype)
    directions = jnp.concatenate([directions, -directions])
    return directions, jnp.concatenate(
        [w[None], w[None] + PERTURBATION_WIDTH * directions]
    )


def _candidates(weights: np.ndarray, areas: np.ndarray) -> np.ndarray:
    """Flattens each grid of weights, and appends the area of its image."""
    flat = weights.reshape(*weights.shape[:2], math.prod(weights.shape[2:]))
    return np.dstack([flat, np.broadcast_to(areas[:, None], flat.shape[:2])])


def _bisect_area(candidate: np.ndarray) -> Stage:
    """Finds the smallest valid area by bisection, with the weights held fixed."""
    low, high = 0.0, candidate[-1]
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        (score,) = yield np.append(candidate[:-1], middle)[None]
        low, high = (low, middle) if score > 0 else (middle, high)
    return np.append(candidate[:-1], high)
