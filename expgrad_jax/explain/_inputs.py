"""Reads a batch into floats for the search, and gives the model its own type back."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

FOR_TABLES = "For a table, `explain.counterfactual` gives legal rows."
DISCRETE = ("int", "bool", "categ")


def is_frame(table: Any) -> bool:
    """Whether it is a data frame of any library."""
    return hasattr(table, "columns")


def as_batch(x: Any, name: str = "x") -> np.ndarray:
    """Returns the inputs in float32 or float64."""
    frame, x = is_frame(x) and x, np.asarray(x)
    if x.dtype.kind in "cOSUMm":
        raise TypeError(f"`{name}` must hold real numbers, not {x.dtype}. {FOR_TABLES}")
    if x.ndim < 2 or not x.size:
        raise ValueError(
            f"`{name}` must be a non-empty batch of inputs, but its shape is "
            f"{x.shape}. For one input, pass `{name}[None]`."
        )
    x = x.astype(np.result_type(x.dtype if x.dtype.kind != "V" else "f4", np.float32))
    if not np.isfinite(x).all():
        raise ValueError(
            f"`{name}` holds NaN or infinity. Impute those entries first. {FOR_TABLES}"
        )
    if frame is not False and any(
        word in str(dtype).lower() for dtype in frame.dtypes for word in DISCRETE
    ):
        warnings.warn(
            f"`{name}` has whole numbers, which may become fractions. {FOR_TABLES}",
            stacklevel=3,
        )
    return x


def model_dtype(given: Any, batch: np.ndarray, black_box: bool) -> np.dtype:
    """Returns the type that the model gets: the user's own, where that can be.

    Integers have no gradient, and a list or a frame has no one type.
    """
    dtype = np.asarray(given).dtype if hasattr(given, "dtype") else batch.dtype
    return dtype if black_box or jnp.issubdtype(dtype, jnp.floating) else batch.dtype


def check_reads_floats(predict: Any, given: Any, floats: np.ndarray) -> None:
    """Refuses to differentiate a model that scales integers and floats differently."""
    if not hasattr(given, "dtype") or np.asarray(given).dtype.kind not in "biu":
        return
    try:
        own = np.asarray(predict(jnp.asarray(given[: len(floats)])), float)
    except TypeError:  # It takes floats alone, so it cannot mistake them.
        return
    other = np.asarray(predict(jnp.asarray(floats)), float)
    if np.abs(own - other).max() > 0.01 * np.abs(own).max():
        raise ValueError(
            f"`predict` answers {np.asarray(given).dtype} and the same numbers as "
            "floats differently, and gradients need floats. Pass `black_box=True`, or "
            "inputs that are scaled already."
        )


def in_dtype(values: Any, dtype: np.dtype) -> Any:
    """Returns the nearest values of a type, in a copy that a model may overwrite."""
    if isinstance(values, jax.Array):
        dtype = jax.dtypes.canonicalize_dtype(dtype)
    if dtype.kind == "b":
        return values > 0.5
    if dtype.kind in "iu":
        # The largest 64-bit integer is no float, and would round out of its range.
        info = np.iinfo(dtype)
        values = np.clip(np.rint(values), info.min, min(info.max, 2**63 - 1024))
    return values.astype(dtype)


def rounded_inwards(bound: np.ndarray, inner: np.ndarray, dtype: np.dtype) -> Any:
    """Returns the nearest values of a type on the side of ``inner``, which has it."""
    if dtype.kind in "biu":
        return np.where(bound < inner, np.ceil(bound), np.floor(bound))
    with np.errstate(over="ignore"):
        near = bound.astype(dtype)
    beyond = np.where(
        bound < inner, near.astype(float) < bound, near.astype(float) > bound
    )
    return np.where(beyond, np.nextafter(near, inner.astype(dtype)), near)


def as_background(background: Any, x: np.ndarray) -> np.ndarray:
    """Returns one flat background for each input."""
    background = by_feature("background", background, x, x.dtype)
    if not np.isfinite(background).all():
        raise ValueError("`background` must be finite. Try 0, or each feature's mean.")
    return background


def by_feature(name: str, value: Any, x: np.ndarray, dtype: Any) -> np.ndarray:
    """Returns an option with one flat row for each input."""
    try:
        return np.broadcast_to(np.asarray(value, dtype), x.shape).reshape(len(x), -1)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`{name}` must be a number, or an array that broadcasts to the shape of "
            f"`x`, {x.shape}."
        ) from error
