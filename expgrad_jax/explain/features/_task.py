"""Expresses pertinent negatives and positives as the same kind of problem."""

from typing import Any, NamedTuple

import numpy as np

from expgrad_jax.explain._inputs import Batch

# The relative error of a few float32 operations, such as those that normalise inputs.
RELATIVE_TOLERANCE = 1e-6
# A smaller batch says too little about the range of a feature.
MIN_ROWS_FOR_RANGE = 10


class Features(NamedTuple):
    """The problem of finding a sparse ``w`` for which ``base + scale·w`` is valid.

    Every field has one row for each input, with the features flattened.
    """

    base: Any  # The model input at `w = 0`.
    scale: Any  # The change in each feature that one unit of `w` stands for.
    low: Any  # The bounds on the model input.
    high: Any

    def take(self, rows: Any) -> "Features":
        return Features(*(field[rows] for field in self))

    def unchanged(self) -> np.ndarray:
        return np.zeros_like(self.base[0])

    def box(self) -> tuple[Any, Any]:
        """Returns the bounds on ``w``."""
        return (self.low - self.base) / self.scale, (self.high - self.base) / self.scale

    def inputs(self, row: int, candidates: np.ndarray) -> np.ndarray:
        """Returns the model input for each candidate, clipped to the bounds."""
        moved = self.base[row] + self.scale[row] * candidates.astype(self.base.dtype)
        return np.clip(moved, self.low[row], self.high[row])


def negative_task(
    batch: Batch, lower: Any, upper: Any, scale: Any, frozen: Any
) -> Features:
    """Returns the problem for a pertinent negative, which starts from ``x``."""
    base = batch.flat
    low = batch.by_feature("lower", -np.inf if lower is None else lower, np.float64)
    high = batch.by_feature("upper", np.inf if upper is None else upper, np.float64)
    if not np.all(low <= high):
        raise ValueError("`lower` is above `upper`, or one is NaN. Correct the bounds.")
    fixed, tolerance = _frozen_mask(frozen, batch), _bound_tolerance(base, low, high)
    if np.any(((base < low - tolerance) | (base > high + tolerance)) & ~fixed):
        raise ValueError(
            "`x` lies outside `lower` and `upper`. These bounds apply to the changed "
            "input, and not to the change, so they must include `x`."
        )
    if scale is None:
        scale = np.where(np.isfinite(high - low), high - low, _estimate_scale(base))
        scale = np.where(scale > 0, scale, 1).astype(base.dtype)
    else:
        scale = batch.by_feature("scale", scale, base.dtype)
        if not np.all(np.isfinite(scale) & (scale > 0)):
            raise ValueError(
                "`scale` must be finite and above 0. To keep a feature unchanged, use "
                "`frozen`."
            )
    low, high = np.where(fixed, base, [np.minimum(low, base), np.maximum(high, base)])
    low, high = (_round_inwards(bound, base, batch.dtype) for bound in (low, high))
    return Features(base, scale, low, high)


def positive_task(batch: Batch, background: np.ndarray, frozen: Any) -> Features:
    """Returns the problem for a pertinent positive, starting from the background."""
    full = batch.flat
    base = np.where(_frozen_mask(frozen, batch), full, background)
    scale = np.where(full == base, 1, np.abs(full - base))
    return Features(base, scale, np.minimum(base, full), np.maximum(base, full))


def _round_inwards(bound: np.ndarray, x: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Rounds a bound towards ``x``, so that results still satisfy it in ``dtype``."""
    if dtype.kind in "biu":
        return np.where(bound < x, np.ceil(bound), np.floor(bound)).astype(x.dtype)
    with np.errstate(over="ignore"):
        rounded = bound.astype(dtype)
    exact, inner = rounded.astype(float), np.nextafter(rounded, x.astype(dtype))
    is_outside = np.where(bound < x, exact < bound, exact > bound)
    return np.where(is_outside, inner, rounded).astype(x.dtype)


def _bound_tolerance(base: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Returns how far outside its bounds an input may lie through rounding alone."""
    bound_size = np.nan_to_num(np.abs([low, high]), posinf=0).max(axis=0)
    # An entry near 0 may result from cancellation, and then its rounding error is that
    # of the larger entries.
    size = np.maximum(np.abs(base).max(axis=0), min(np.abs(base).max(), 1))
    tolerance = RELATIVE_TOLERANCE * np.maximum(bound_size, size)
    max_tolerance = np.where(high > low, 1e-3 * (high - low), np.inf)
    return np.maximum(np.minimum(tolerance, max_tolerance), np.spacing(np.abs(base)))


def _estimate_scale(base: np.ndarray) -> np.ndarray:
    """Estimates each feature's range from the batch."""
    spread, size = np.ptp(base, axis=0), np.abs(base).max(axis=0)
    if len(base) < MIN_ROWS_FOR_RANGE:
        spread = np.maximum(spread, size)
    return np.where(spread > 0, spread, np.where(size > 0, size, size.mean()))


def _frozen_mask(frozen: Any, batch: Batch) -> np.ndarray:
    mask = np.asarray(False if frozen is None else frozen)
    if mask.dtype != bool:
        raise TypeError(
            f"`frozen` must be a boolean mask over the features, not {mask.dtype}. "
            "For indices, pass `np.isin(np.arange(features), indices)`."
        )
    return batch.by_feature("frozen", mask, bool)
