"""The result of `minimize`, which can say in words why the run stopped."""

import collections
from typing import NamedTuple

import jax
import numpy as np

from expgrad_jax._trees import PyTree

ENABLE_FLOAT64 = (
    'call `jax.config.update("jax_enable_x64", True)` before you create the arrays'
)


class MinimizeResult(NamedTuple):
    """What `minimize` found.

    Attributes:
        params: The solution, with exact zeros where the penalty gives them.
        value: The objective at ``params``, including the penalty.
        steps: The number of steps that were taken.
        converged: Whether ``residual ≤ tol``. It is false after a NaN.
        residual: The decrease of the objective that a second-order model still
            predicts, relative to the objective's size. It is 0 at a solution, and
            infinite if the problem is too ill-conditioned to tell.
        history: The objective after each step. Its length is the step limit, and the
            entries past ``steps`` repeat ``value``.
    """

    params: PyTree
    value: jax.Array
    steps: jax.Array
    converged: jax.Array
    residual: jax.Array
    history: jax.Array

    @property
    def message(self) -> str:
        """Why the run stopped, and what to try. It cannot be read under ``jax.jit``."""
        value = np.asarray(self.value)  # `jax.vmap` may have stacked several runs.
        is_spent = np.asarray(self.steps) >= np.shape(self.history)[-1]
        fields = self.converged, np.isfinite(value), is_spent, self.residual
        rows = zip(*map(np.ravel, fields), strict=True)
        texts = [_reason(value.dtype == np.float64, *row) for row in rows]
        if not value.ndim:
            return texts[0]
        counts = collections.Counter(texts).items()
        return "\n".join(f"{n} of {value.size}: {text}" for text, n in counts)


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
