"""Calls the classifier in batches, and reads its outputs."""

from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from expgrad_jax import _checks
from expgrad_jax.explain._doubts import Seen

Outputs = Literal["logits", "probabilities", "labels"]
UNTRACEABLE = (
    jax.errors.TracerArrayConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerIntegerConversionError,
)


class Model:
    """A classifier, which returns logits, or else hard labels. Or a regressor.

    Args:
        predict: A function of a batch, which leaves that batch as it is.
        outputs: What it returns: one of `Outputs`, or ``"numbers"``.
        black_box: Whether it is called with NumPy, and not compiled.
        compiled_rows: The size of a compiled batch.
        largest_call: The most rows of a black box's batch.
        any_size: Whether its batches may have any size, and not only powers of two.
        tie_break: What the first of several best classes gains, as `argmax` takes it.
    """

    def __init__(
        self,
        predict: Callable[[Any], Any],
        *,
        outputs: str,
        black_box: bool,
        compiled_rows: int = 1,
        largest_call: int,
        any_size: bool = False,
        tie_break: float = 0.0,
    ) -> None:
        _checks.check_choice("black_box", black_box, (False, True))
        self.predict, self.outputs, self.black_box = predict, outputs, black_box
        self.compiled_rows, self.largest_call = compiled_rows, largest_call
        self.any_size, self.tie_break = any_size, tie_break
        self._compiled = jax.jit(self._raw_output)
        self.seen = Seen()

    def first(self, inputs: np.ndarray, name: str) -> np.ndarray:
        """Returns the output for the user's own inputs, the argument ``name``."""
        output = self(inputs)
        if output.dtype.kind == "f" and np.isnan(output).any():
            raise ValueError(
                f"`predict` returned NaN on `{name}`. Check the model's inputs."
            )
        return output

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        """Returns a row of logits for each input, or one label."""
        parts, start = [], 0
        while start < len(inputs):
            if self.black_box:
                # Few batch sizes, in case the predictor compiles for each.
                rows = min(len(inputs) - start, self.largest_call)
                rows = rows if self.any_size else 1 << rows.bit_length() - 1
                output = self._raw_output(inputs[start : start + rows])
            else:
                rows = min(self.compiled_rows, len(inputs) - start)
                padded = np.arange(self.compiled_rows).clip(max=rows - 1) + start
                output = self._trace(inputs[padded])
            parts.append(np.asarray(output)[:rows])
            start += rows
        output = np.concatenate(parts)
        if self.outputs == "numbers":
            return _as_numbers(output)
        if self.outputs == "labels" or (
            output.ndim == 1 and output.dtype.kind in "biuOSU"
        ):
            return self._as_labels(output)
        output = output.astype(np.float64)
        if self.outputs == "probabilities" and np.any(np.abs(output - 0.5) > 0.501):
            raise ValueError(
                '`outputs="probabilities"`, but `predict` returned values outside '
                '[0, 1]. Pass `outputs="logits"`, or for a table\'s numeric output, '
                "`target=(low, high)`."
            )
        self.seen.add_scores(output)
        logits = self._as_logits(output, np)
        best = logits == logits.max(axis=1, keepdims=True)
        first = best & (best.cumsum(axis=1) == 1) & (best.sum(axis=1) > 1)[:, None]
        return logits + self.tie_break * first

    def logits(self, inputs: jax.Array) -> jax.Array:
        """The differentiable form of a call."""
        return self._as_logits(self._raw_output(inputs).astype(inputs.dtype), jnp)

    def _trace(self, inputs: np.ndarray) -> jax.Array:
        try:
            return self._compiled(inputs)
        except Exception as error:
            # Libraries such as scikit-learn wrap JAX's error in one of their own.
            if any(isinstance(e, UNTRACEABLE) for e in (error, error.__context__)):
                raise TypeError(
                    "JAX cannot trace `predict`. Pass `black_box=True`."
                ) from error
            raise

    def _raw_output(self, inputs: Any) -> Any:
        output = self.predict(inputs)
        if hasattr(output, "detach"):  # PyTorch
            output = output.detach().cpu()
        output = np.asarray(output) if self.black_box else jnp.asarray(output)
        if output.ndim not in (1, 2) or len(output) != len(inputs):
            raise ValueError(
                f"`predict` must map n inputs to shape (n,) or (n, classes), but gave "
                f"{output.shape} for n = {len(inputs)}. Wrap it, perhaps in `jax.vmap`."
            )
        return output[:, 0] if output.shape[1:] == (1,) else output

    def _as_labels(self, output: np.ndarray) -> np.ndarray:
        if not self.black_box or output.ndim != 1:
            raise ValueError(
                "Hard labels need `black_box=True` and one label for each input, as "
                "they have no gradient. If you can, let `predict` return scores."
            )
        self.seen.add_labels(output)
        return output

    def _as_logits(self, output: Any, xp: Any) -> Any:
        if output.ndim == 1:  # The score of class 1 among two.
            other = 1 - output if self.outputs == "probabilities" else 0 * output
            output = xp.stack([other, output], axis=1)
        if self.outputs == "probabilities":
            return xp.log(xp.maximum(output, xp.finfo(output.dtype).tiny))
        return output


def _as_numbers(output: np.ndarray) -> np.ndarray:
    if output.ndim != 1 or output.dtype.kind not in "iuf":
        raise ValueError(
            "A pair as `target` is a range, so `predict` must return one number for "
            f"each row, but it gave {output.dtype}{list(output.shape)}. Name a class, "
            "or pass a function that picks one output."
        )
    return output.astype(np.float64)


def labels(output: np.ndarray) -> np.ndarray:
    """Returns the predicted classes."""
    return output if output.ndim == 1 else output.argmax(axis=1)


def margins(output: Any, label: Any, sign: Any, xp: Any = np) -> Any:
    """Returns ``sign·(f_label - max of the other f)``, or ±1 for hard labels."""
    if output.ndim == 1:
        return xp.where(output == label, sign, -sign)
    own = xp.arange(output.shape[1], dtype=label.dtype)[None] == label[:, None]
    rival = xp.where(own, -xp.inf, output).max(axis=1)
    return sign * (xp.where(own, output, 0).sum(axis=1) - rival)
