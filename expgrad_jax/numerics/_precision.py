"""Keeps GPUs and TPUs from rounding the operands of float32 matrix products."""

import contextlib
from typing import Any

import jax


def full_precision() -> contextlib.AbstractContextManager[Any]:
    """Gives the products traced in it every digit, unless the user has chosen."""
    return jax.default_matmul_precision(chosen_precision() or "highest")


def chosen_precision() -> str | None:
    """Returns JAX's setting."""
    return jax.config.values["jax_default_matmul_precision"]
