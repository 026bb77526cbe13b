"""Converts inputs to floats for the search, and back to their dtype for the model."""

import re
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from expgrad_jax import _checks
from expgrad_jax.explain._model import Model
from expgrad_jax.explain._pipeline import Pipeline

TABLE_HINT = "For the rows of a table, use `explain.counterfactual`."
DISCRETE_DTYPE = re.compile("int|bool|categ", re.IGNORECASE)


class Batch:
    """The inputs that the user gave as the argument ``name``.

    The search works on ``x``, which holds them as float32 or float64. The model gets
    them in ``dtype``, which is that of the user's array. It is that of ``x`` for
    integers that must be differentiated, and for a list or a frame.
    """

    def __init__(self, name: str, given: Any, black_box: bool) -> None:
        _checks.check_choice("black_box", black_box, (False, True))
        self.name, self.black_box = name, black_box
        self.is_frame, self.given = hasattr(given, "columns"), np.asarray(given)
        self.x = _as_floats(name, self.given)
        self.flat = self.x.reshape(len(self.x), -1)
        self.own_dtype = self.given.dtype if hasattr(given, "dtype") else self.x.dtype
        is_usable = black_box or jnp.issubdtype(self.own_dtype, jnp.floating)
        self.dtype = self.own_dtype if is_usable else self.x.dtype
        if self.is_frame and any(DISCRETE_DTYPE.search(str(d)) for d in given.dtypes):
            warnings.warn(
                f"`{name}` has integer, boolean or categorical columns, but this "
                f"function treats every feature as continuous. {TABLE_HINT}",
                stacklevel=3,
            )

    def by_feature(self, name: str, value: Any, dtype: Any) -> np.ndarray:
        """Broadcasts the argument ``name`` to ``x``, and flattens each input."""
        try:
            full = np.broadcast_to(np.asarray(value, dtype), self.x.shape)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"`{name}` must be a number, or an array that broadcasts to the shape "
                f"of `{self.name}`, {self.x.shape}."
            ) from error
        return full.reshape(self.flat.shape)

    def background(self, value: Any) -> np.ndarray:
        """Checks the background, and returns it as `by_feature` does."""
        value = self.by_feature("background", value, self.x.dtype)
        if not np.isfinite(value).all():
            raise ValueError("`background` must be finite. Try 0, or the mean input.")
        return value

    def for_model(self, inputs: Any) -> Any:
        """Gives inputs the shape and the dtype that the model expects."""
        return in_dtype(inputs.reshape(len(inputs), *self.x.shape[1:]), self.dtype)

    def wrap(
        self, predict: Callable[[Any], Any], pipeline: Pipeline
    ) -> tuple[Model, np.ndarray]:
        """Returns the model of flattened inputs, and its output on the originals."""
        model = Model(
            lambda inputs: predict(self.for_model(inputs)),
            pipeline.outputs,
            max_batch_size=pipeline.chunk_size,
            black_box=self.black_box,
            padded_size=min(pipeline.chunk_size, len(self.x)),
        )
        try:
            output = model.call_on_originals(self.flat, self.name)
        except (AttributeError, IndexError, TypeError, ValueError) as error:
            if not self.is_frame:
                raise
            raise TypeError(
                "`x` is a data frame, but this function calls `predict` with arrays, "
                f"and that call failed. {TABLE_HINT} ({error})"
            ) from error
        if self.own_dtype != self.dtype:
            count = model.padded_size
            _check_integers_equal_floats(predict, self.given[:count], self.x[:count])
        return model, output


def _as_floats(name: str, x: np.ndarray) -> np.ndarray:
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
    return x


def _check_integers_equal_floats(
    predict: Any, integers: np.ndarray, floats: np.ndarray
) -> None:
    """Raises if the model treats integers differently from the same values as floats.

    Some image models divide integer pixels by 255, but not float pixels. Gradients need
    floats, so they would describe another function than the one that the user runs.
    """
    try:
        on_integers = np.asarray(predict(jnp.asarray(integers)), float)
    except TypeError:  # The model accepts only floats, so there is nothing to compare.
        return
    on_floats = np.asarray(predict(jnp.asarray(floats)), float)
    if np.abs(on_integers - on_floats).max() > 0.01 * np.abs(on_integers).max():
        raise ValueError(
            f"`predict` answers {integers.dtype} and float inputs with the same values "
            "differently, but gradients need float inputs. Pass `black_box=True`, or "
            "pass floats that are scaled as the model expects."
        )


def in_dtype(values: Any, dtype: np.dtype) -> Any:
    """Rounds values to a dtype, and returns a copy that the model may overwrite."""
    if isinstance(values, jax.Array):
        dtype = jax.dtypes.canonicalize_dtype(dtype)
    if dtype.kind == "b":
        return values > 0.5
    if dtype.kind in "iu":
        # As a float, the largest int64 would round up out of range.
        info = np.iinfo(dtype)
        values = np.clip(np.rint(values), info.min, min(info.max, 2**63 - 1024))
    return values.astype(dtype)
