"""Finds a region by running `exp_md` on the grid, within a shrinking ℓ1 ball."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from expgrad_jax._two_point import combine
from expgrad_jax.explain._model import Model
from expgrad_jax.explain._oracle import CandidatesByRow, Oracle
from expgrad_jax.explain._prune import shrink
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

# For each image: its key, whether the image is augmented, and whether the mask shifts.
Draws = tuple[jax.Array, Any, Any]


@dataclasses.dataclass(eq=False)
class RegionSearch:
    """Searches for regions. All chunks of images reuse its compiled steps."""

    model: Model
    area: float | None
    steps: int
    keep_label: bool

    def __post_init__(self) -> None:
        self._gradient = jax.jit(jax.grad(self._loss))

    def __call__(
        self, oracle: Oracle, rows: list[int], keys: jax.Array
    ) -> CandidatesByRow:
        empty = oracle.valid(dict.fromkeys(rows, oracle.task.unchanged()))
        rows = [row for row in rows if row not in empty]
        found = self._descend(oracle, rows, keys) if rows else {}
        if self.area is None:  # Lowers each area, with the weights held fixed.
            found = oracle.run({k: shrink(w, -1, BISECTIONS) for k, w in found.items()})
        return empty | found

    def _descend(
        self, oracle: Oracle, rows: list[int], keys: jax.Array
    ) -> CandidatesByRow:
        """Optimises the grid of each row, and returns the best candidate checked."""
        padded, black_box = self.model.padded(rows), self.model.black_box
        task, goal = oracle.task.take(padded), oracle.goal.take(padded)
        keys, cost = keys[padded], PERTURBATIONS + 1 if black_box else 1
        budget = oracle.remaining[rows].min() - BISECTIONS - 3
        steps = min(self.steps, int(budget / (cost + 1 / CHECK_EVERY)))
        areas = np.full(len(padded), max(INITIAL_AREA, self.area or 0))
        w = jnp.full((len(padded), *task.grid), INITIAL_AREA, "float32")
        state = jax.vmap(_optimizer(1.0).init)(w)
        had_gradient, had_valid, never = np.zeros((3, len(padded)), bool)
        found: CandidatesByRow = {}
        ranks: dict[int, tuple[float, float]] = {}

        def gradient(step: int, augment_images: Any, shift_masks: Any) -> jax.Array:
            oracle.remaining[rows] -= 1
            draws = keys, augment_images, shift_masks
            return self._gradient(w, np.float32(areas), task, goal.label, draws, step)

        if steps > 0 and not black_box:
            task = jax.tree.map(jnp.asarray, task)
            # Flipping and shifting the image helps only if the model then responds to
            # the same parts of it.
            plain, augmented = gradient(1, never, never), gradient(1, ~never, never)
            augment_images = _correlation(plain, augmented) > MIN_CORRELATION

        for step in range(1, steps + 1):
            if self.area is not None:
                remaining = max(1 - step / (SHRINK_PHASE * steps), 0)
                areas[:] = self.area * max(INITIAL_AREA / self.area, 1) ** remaining
            if black_box:
                grads = _estimate_gradient(oracle, rows, w, areas, keys, step)
            else:
                shift_masks = had_valid | (step < AUGMENTATION_PHASE * steps)
                grads = gradient(step, augment_images & shift_masks, shift_masks)
            had_gradient |= np.asarray(grads).any(axis=(1, 2))
            w, state = _step(w, state, grads, np.float32(areas))
            if (steps - step) % CHECK_EVERY or (self.area and areas[0] > self.area):
                continue
            candidates = _candidates(rows, w[:, None], areas)
            for k, (row, (score,)) in enumerate(oracle(candidates).items()):
                valid, rank = score > 0, (-areas[k], score)
                had_valid[k] |= valid
                # With a given area, the best attempt is returned even if it is invalid.
                is_attempt = valid or (self.area and had_gradient[k])
                if is_attempt and (row not in found or rank > ranks[row]):
                    found[row], ranks[row] = candidates[row][0], rank
                if self.area is None:
                    growth = GROWTH_FACTOR if had_valid[k] else GROWTH_FACTOR**2
                    areas[k] = min(areas[k] * (SHRINK_FACTOR if valid else growth), 1)

        if self.area is None:  # As a last resort, start from the whole image.
            whole = {row: np.append(w[k], 1.0) for k, row in enumerate(rows)}
            found |= oracle.valid({row: whole[row] for row in rows if row not in found})
        return found

    def _loss(
        self,
        w: jax.Array,
        areas: jax.Array,
        task: Regions,
        label: jax.Array,
        draws: Draws,
        step: int,
    ) -> jax.Array:
        """Returns the label's log odds under a soft mask, or their negative.

        The negative is the loss for a region that must keep the label.
        """
        axes = 0, 0, Regions(0, 0, None, None), 0, None
        images = jax.vmap(_masked_image, axes)(w, areas, task, draws, step)
        logits = self.model.logits(images)
        is_label = jax.nn.one_hot(label, logits.shape[1], dtype=bool)
        others = jax.nn.logsumexp(logits, 1, where=~is_label)
        odds = logits.sum(axis=1, where=is_label) - others
        return -odds.sum() if self.keep_label else odds.sum()


def _masked_image(
    w: jax.Array, area: jax.Array, task: Regions, draws: Draws, step: int
) -> jax.Array:
    """Applies a soft mask to one image.

    Random shifts and flips stop the mask from exploiting its own shape or edge as an
    adversarial pattern.
    """
    key, augment_image, shift_mask = draws
    first, second = jax.random.split(jax.random.fold_in(key, step))
    heatmap = task.row_basis @ w @ task.column_basis.T
    heatmap = jnp.where(shift_mask, _shift(heatmap, first, MASK_SHIFT), heatmap)
    steepness = jnp.where(shift_mask, STEEPNESS, UNSHIFTED_STEEPNESS)
    mask = _soft_mask(heatmap, area, steepness)[..., None].astype(task.inside.dtype)
    image = task.outside + mask * (task.inside - task.outside)
    flipped = jnp.where(step % 2 == 1, image[:, ::-1], image)
    return jnp.where(augment_image, _shift(flipped, second, IMAGE_SHIFT), image)


def _estimate_gradient(
    oracle: Oracle,
    rows: list[int],
    w: jax.Array,
    areas: np.ndarray,
    keys: jax.Array,
    step: int,
) -> jax.Array:
    """Returns two-point gradient estimates, which are cheap on a coarse grid."""
    directions, points = _perturb(w, keys, step)
    scores = np.zeros(points.shape[:2], np.float32)
    scores[: len(rows)] = list(oracle(_candidates(rows, points, areas)).values())
    losses = jnp.asarray(-np.nan_to_num(scores, posinf=1e3, neginf=-1e3))
    # Subtracting the centre's loss makes the estimate exactly 0 for a constant output.
    losses -= losses[:, :1]
    width = jnp.float32(PERTURBATION_WIDTH)
    return jax.vmap(combine, (0, 0, None))(losses, directions, width)


def _optimizer(radius: Any) -> optax.GradientTransformationExtraArgs:
    return exp_md(LEARNING_RATE, beta=BETA, radius=radius, lower=0.0, upper=1.0)


@jax.jit
@jax.vmap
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


def _correlation(first: jax.Array, second: jax.Array) -> np.ndarray:
    """Returns the correlation of each pair of grids."""
    grids = np.array([first, second], np.float64)
    a, b = grids - grids.mean((2, 3), keepdims=True)
    norms = np.sqrt((a * a).sum((1, 2)) * (b * b).sum((1, 2)))
    return (a * b).sum((1, 2)) / np.where(norms > 0, norms, 1)


@jax.jit
@functools.partial(jax.vmap, in_axes=(0, 0, None))
def _perturb(w: jax.Array, key: jax.Array, step: int) -> tuple[jax.Array, jax.Array]:
    """Returns random directions, and ``w`` followed by its perturbation along each."""
    key = jax.random.fold_in(key, step)
    directions = jax.random.rademacher(key, (PERTURBATIONS // 2, *w.shape), w.dtype)
    directions = jnp.concatenate([directions, -directions])
    perturbed = w[None] + PERTURBATION_WIDTH * directions
    return directions, jnp.concatenate([w[None], perturbed])


def _candidates(rows: list[int], grids: Any, areas: np.ndarray) -> CandidatesByRow:
    """Flattens each of a row's grids, and appends the row's area."""
    return {
        row: np.stack([np.append(grid, area) for grid in of_row])
        for row, of_row, area in zip(rows, np.asarray(grids), areas, strict=False)
    }
