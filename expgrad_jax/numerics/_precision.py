"""Keeps GPUs and TPUs from rounding the operands of float32 matrix products."""

import contextlib
from typing import Any

import jax


def full_precision() -> contextlib.AbstractContextManager[Any]:
    """A context for full-precision matrix products, unless the user has set another."""
    return jax.default_matmul_precision(chosen_precision() or "highest")


def chosen_precision() -> str | None:
    """Returns the user's ``jax_default_matmul_precision``, or ``None`` if unset."""
    return jax.config.values["jax_default_matmul_precision"]
