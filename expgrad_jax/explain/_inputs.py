"""Converts inputs to floats for the search, and back to their dtype for the model."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

TABLE_HINT = "For the rows of a table, use `explain.counterfactual`."
DISCRETE_DTYPE_NAMES = ("int", "bool", "categ")


def is_frame(table: Any) -> bool:
    """Returns whether ``table`` is a data frame of any library."""
    return hasattr(table, "columns")


def as_batch(x: Any, name: str = "x") -> np.ndarray:
    """Checks a batch of inputs, and returns it as float32 or float64."""
    frame, x = is_frame(x) and x, np.asarray(x)
    if x.dtype.kind in "cOSUMm":
        raise TypeError(f"`{name}` must hold real numbers, not {x.dtype}. {TABLE_HINT}")
    if x.ndim < 2 or not x.size:
        raise ValueError(
            f"`{name}` must be a non-empty batch of inputs, but its shape is "
            f"{x.shape}. For one input, pass `{name}[None]`."
        )
    x = x.astype(np.result_type(x.dtype if x.dtype.kind != "V" else "f4", np.float32))
    if not np.isfinite(x).all():
        raise ValueError(
            f"`{name}` holds NaN or infinity. Impute those entries first. {TABLE_HINT}"
        )
    if frame is not False and any(
        word in str(dtype).lower()
        for dtype in frame.dtypes
        for word in DISCRETE_DTYPE_NAMES
    ):
        warnings.warn(
            f"`{name}` has integer, boolean or categorical columns, but this function "
            f"treats every feature as continuous. {TABLE_HINT}",
            stacklevel=3,
        )
    return x


def model_dtype(given: Any, batch: np.ndarray, black_box: bool) -> np.dtype:
    """Returns the dtype in which the model receives its inputs.

    That is the dtype of the user's array where possible. The dtype of ``batch`` is used
    for integers that must be differentiated, and for a list or a frame, which have no
    single dtype.
    """
    dtype = np.asarray(given).dtype if hasattr(given, "dtype") else batch.dtype
    return dtype if black_box or jnp.issubdtype(dtype, jnp.floating) else batch.dtype


def check_integers_equal_floats(predict: Any, given: Any, floats: np.ndarray) -> None:
    """Raises if the model treats integers differently from the same values as floats.

    Some image models divide integer pixels by 255, but not float pixels. Gradients need
    floats, so they would describe another function than the one that the user runs.
    """
    if not hasattr(given, "dtype") or np.asarray(given).dtype.kind not in "biu":
        return
    try:
        on_integers = np.asarray(predict(jnp.asarray(given[: len(floats)])), float)
    # The model accepts only floats, so there is nothing to compare.
    except TypeError:
        return
    on_floats = np.asarray(predict(jnp.asarray(floats)), float)
    if np.abs(on_integers - on_floats).max() > 0.01 * np.abs(on_integers).max():
        raise ValueError(
            f"`predict` answers {np.asarray(given).dtype} and float inputs with the "
            "same values differently, but gradients need float inputs. Pass "
            "`black_box=True`, or pass floats that are scaled as the model expects."
        )


def in_dtype(values: Any, dtype: np.dtype) -> Any:
    """Rounds values to a dtype, and returns a copy that the model may overwrite."""
    if isinstance(values, jax.Array):
        dtype = jax.dtypes.canonicalize_dtype(dtype)
    if dtype.kind == "b":
        return values > 0.5
    if dtype.kind in "iu":
        # The largest int64 is not representable as a float, and would round up out of
        # range.
        info = np.iinfo(dtype)
        values = np.clip(np.rint(values), info.min, min(info.max, 2**63 - 1024))
    return values.astype(dtype)


def rounded_inwards(bound: np.ndarray, inner: np.ndarray, dtype: np.dtype) -> Any:
    """Rounds a bound to a dtype, towards ``inner``, a value inside the bounds."""
    if dtype.kind in "biu":
        return np.where(bound < inner, np.ceil(bound), np.floor(bound))
    with np.errstate(over="ignore"):
        rounded = bound.astype(dtype)
    is_outside = np.where(
        bound < inner, rounded.astype(float) < bound, rounded.astype(float) > bound
    )
    return np.where(is_outside, np.nextafter(rounded, inner.astype(dtype)), rounded)


def as_background(background: Any, x: np.ndarray) -> np.ndarray:
    """Checks the background, and returns it flattened, with one row for each input."""
    background = by_feature("background", background, x, x.dtype)
    if not np.isfinite(background).all():
        raise ValueError("`background` must be finite. Try 0, or each feature's mean.")
    return background


def by_feature(name: str, value: Any, x: np.ndarray, dtype: Any) -> np.ndarray:
    """Broadcasts the argument ``name`` to ``x``, and flattens each input's features."""
    try:
        return np.broadcast_to(np.asarray(value, dtype), x.shape).reshape(len(x), -1)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`{name}` must be a number, or an array that broadcasts to the shape of "
            f"`x`, {x.shape}."
        ) from error
