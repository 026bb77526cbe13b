"""States pertinent negatives and positives as one task, in units of each feature."""

from typing import Any, NamedTuple

import numpy as np

from expgrad_jax.explain._inputs import by_feature, rounded_inwards

ROUNDING = 1e-6  # A few float32 operations, in which inputs are often normalised.
ROWS_FOR_A_SPREAD = 10  # Fewer rows say too little about a column's range.


class Features(NamedTuple):
    """Find a sparse change ``w`` that gives ``base + scale·w`` a positive margin.

    Every field has one row for each input, and features are flattened.

    Attributes:
        base: The input that ``w = 0`` stands for.
        scale: The size of a unit change in each feature.
        low: The least input allowed.
        high: The greatest input allowed.
    """

    base: Any
    scale: Any
    low: Any
    high: Any

    def take(self, rows: Any) -> "Features":
        return Features(*(field[rows] for field in self))

    def unchanged(self, row: int) -> np.ndarray:
        return np.zeros_like(self.base[row])

    def box(self) -> tuple[Any, Any]:
        """Returns the bounds on ``w``."""
        return (self.low - self.base) / self.scale, (self.high - self.base) / self.scale

    def inputs(self, row: int, candidates: np.ndarray) -> np.ndarray:
        """Returns what the model is shown: in bounds, and ``base`` where ``w = 0``."""
        moved = self.base[row] + self.scale[row] * candidates.astype(self.base.dtype)
        return np.clip(moved, self.low[row], self.high[row])


def negative_task(
    x: np.ndarray, lower: Any, upper: Any, scale: Any, frozen: Any, dtype: np.dtype
) -> Features:
    """States the search for a change of ``x`` that stays in bounds as ``dtype``."""
    base = x.reshape(len(x), -1)
    low = by_feature("lower", -np.inf if lower is None else lower, x, np.float64)
    high = by_feature("upper", np.inf if upper is None else upper, x, np.float64)
    if not np.all(low <= high):
        raise ValueError("`lower` is above `upper`, or one is NaN. Correct the bounds.")
    fixed = _frozen(frozen, x)
    slack = _slack(base, low, high)
    if np.any(((base < low - slack) | (base > high + slack)) & ~fixed):
        raise ValueError(
            "`x` lies outside `lower` and `upper`. They bound the changed input, not "
            "the change: widen them to include `x`."
        )
    if scale is None:
        scale = np.where(np.isfinite(high - low), high - low, _typical_size(base))
        scale = np.where(scale > 0, scale, 1).astype(x.dtype)
    else:
        scale = by_feature("scale", scale, x, x.dtype)
        if not np.all(np.isfinite(scale) & (scale > 0)):
            raise ValueError("`scale` must be finite and above 0. Use `frozen` for 0.")
    low, high = (
        rounded_inwards(bound, base, dtype).astype(x.dtype)
        for bound in (np.minimum(low, base), np.maximum(high, base))
    )
    return Features(
        base, scale, np.where(fixed, base, low), np.where(fixed, base, high)
    )


def positive_task(x: np.ndarray, background: np.ndarray, frozen: Any) -> Features:
    """States the search for the share of each feature to bring back."""
    full = x.reshape(len(x), -1)
    base = np.where(_frozen(frozen, x), full, background)
    scale = np.where(full == base, 1, np.abs(full - base))
    return Features(base, scale, np.minimum(base, full), np.maximum(base, full))


def _slack(base: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Returns how far rounding alone may have put an input outside its bounds."""
    ends = np.nan_to_num(np.abs([low, high]), posinf=0).max(axis=0)
    # A 0 may come from cancellation, and then has the rounding of ordinary values.
    size = np.maximum(np.abs(base).max(axis=0), min(np.abs(base).max(), 1))
    slack = ROUNDING * np.maximum(ends, size)
    room = np.where(high > low, 1e-3 * (high - low), np.inf)
    return np.maximum(np.minimum(slack, room), np.spacing(np.abs(base)))


def _typical_size(base: np.ndarray) -> np.ndarray:
    """Guesses each feature's range from the batch."""
    spread, size = np.ptp(base, axis=0), np.abs(base).max(axis=0)
    if len(base) < ROWS_FOR_A_SPREAD:
        spread = np.maximum(spread, size)
    return np.where(spread > 0, spread, np.where(size > 0, size, size.mean()))


def _frozen(frozen: Any, x: np.ndarray) -> np.ndarray:
    mask = np.asarray(False if frozen is None else frozen)
    if mask.dtype != bool:
        raise TypeError(
            f"`frozen` must be a boolean mask over the features, not {mask.dtype}. "
            "For indices, pass `np.isin(np.arange(features), indices)`."
        )
    return by_feature("frozen", mask, x, bool)
