"""Says in words why a run of `minimize` stopped."""

import collections
from typing import Any

import numpy as np

ENABLE_FLOAT64 = (
    'call `jax.config.update("jax_enable_x64", True)` before you create the arrays'
)


def describe(
    value: Any, steps: Any, converged: Any, residual: Any, history: Any
) -> str:
    """Takes the fields of a result, which `jax.vmap` may have stacked."""
    is_finite, is_spent = np.isfinite(value), np.asarray(steps) >= np.shape(history)[-1]
    rows = zip(*map(np.ravel, (converged, is_finite, is_spent, residual)), strict=True)
    is_float64 = np.asarray(value).dtype == np.float64
    reasons = collections.Counter(_reason(is_float64, *row) for row in rows)
    if not np.ndim(value):
        return next(iter(reasons))
    return "\n".join(f"{n} of {np.size(value)}: {text}" for text, n in reasons.items())


def _reason(
    is_float64: bool, converged: bool, is_finite: bool, is_spent: bool, residual: float
) -> str:
    if converged:
        return "Converged."
    if not is_finite or np.isnan(residual):
        return (
            "The loss or its gradient is NaN or infinite. Check the data, and start "
            "inside the loss's domain."
        )
    remedy = "" if is_float64 else f", or use float64: {ENABLE_FLOAT64}"
    if np.isinf(residual):
        return (
            "The problem is ill-conditioned: the loss is so flat in some direction "
            "that rounding hides how far it can still fall. Nearly collinear columns, "
            "such as the powers of a year, cause this. Centre a variable before you "
            f"take its powers, and drop nearly equal columns{remedy}."
        )
    if is_spent:
        return (
            "It used all its steps. Raise `steps`, or call again starting from "
            "`params`. First-order methods are slow on unscaled columns, so if you "
            'named a `method`, standardise the columns or use `method="auto"`.'
        )
    return (
        "The objective stopped falling, but the stopping test could not show that this "
        "is the minimum. That is usual if the loss has a kink, and the point is then "
        "often good. Otherwise rounding is the limit: centre the columns and drop "
        f"nearly equal ones{remedy}."
    )
