"""Calls the user's model in batches, and converts its outputs to a common form."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from expgrad_jax.explain._output_checks import OutputSummary
from expgrad_jax.numerics._precision import full_precision

Outputs = Literal["logits", "probabilities", "labels"]
TRACING_ERRORS = (
    jax.errors.TracerArrayConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerIntegerConversionError,
)


@dataclasses.dataclass(eq=False)
class Model:
    """Wraps a model so that it returns logits, hard labels or regression values."""

    predict: Callable[[Any], Any]  # A function of a batch, which it must not modify.
    outputs: str  # One of `Outputs`, or "numbers" for a regressor.
    max_batch_size: int
    black_box: bool = True  # Whether `predict` gets NumPy arrays, and is not compiled.
    # The size to which batches are padded for compiled code. If it is given, a black
    # box gets batches whose size is a power of two, in case it compiles itself for
    # each shape.
    padded_size: int = 0
    # Added to the first of several equal largest logits, so that the class which
    # `argmax` picks has a positive margin.
    tie_break: float = 0.0

    def __post_init__(self) -> None:
        self._compiled, self.summary = jax.jit(self._raw_output), OutputSummary()

    def padded(self, rows: Sequence[int]) -> np.ndarray:
        """Pads rows by repeating the last, so that all batches share a compilation."""
        return np.take(rows, np.arange(self.padded_size), mode="clip")

    def call_on_originals(self, inputs: np.ndarray, name: str) -> np.ndarray:
        """Returns the outputs for the argument ``name``, and raises if any is NaN."""
        output = self(inputs)
        if output.dtype.kind == "f" and np.isnan(output).any():
            raise ValueError(
                f"`predict` returned NaN on `{name}`. Check the model's inputs."
            )
        return output

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        """Returns a row of logits, a hard label or a number for each input."""
        parts, start = [], 0
        while start < len(inputs):
            rows = min(len(inputs) - start, self.max_batch_size)
            if self.black_box:
                rows = 1 << rows.bit_length() - 1 if self.padded_size else rows
                output = self._raw_output(inputs[start : start + rows])
            else:
                rows = min(rows, self.padded_size)
                output = self._call_compiled(inputs[start + self.padded(range(rows))])
            parts.append(np.asarray(output)[:rows])
            start += rows
        output = np.concatenate(parts)
        if self.outputs == "numbers":
            return _as_numbers(output)
        is_discrete = output.ndim == 1 and output.dtype.kind in "biuOSU"
        if self.outputs == "labels" or is_discrete:
            return self._as_labels(output)
        output = output.astype(np.float64)
        if self.outputs == "probabilities" and np.any(np.abs(output - 0.5) > 0.501):
            raise ValueError(
                '`outputs="probabilities"`, but `predict` returned values outside '
                '[0, 1]. If they are logits, pass `outputs="logits"`. If they are a '
                "regressor's predictions, use `counterfactual` with "
                "`target=(low, high)`."
            )
        self.summary.add_scores(output)
        logits = self._as_logits(output, np)
        best = logits == logits.max(axis=1, keepdims=True)
        first = best & (best.cumsum(axis=1) == 1) & (best.sum(axis=1) > 1)[:, None]
        return logits + self.tie_break * first

    def logits(self, inputs: jax.Array) -> jax.Array:
        """Returns the logits in a form that JAX can differentiate."""
        return self._as_logits(self._raw_output(inputs).astype(inputs.dtype), jnp)

    def _call_compiled(self, inputs: np.ndarray) -> jax.Array:
        try:
            return self._compiled(inputs)
        except Exception as error:
            # Libraries such as scikit-learn wrap JAX's error in one of their own.
            if any(isinstance(e, TRACING_ERRORS) for e in (error, error.__context__)):
                raise TypeError(
                    "JAX cannot trace `predict`, so it has no gradient. Pass "
                    "`black_box=True` to search without gradients."
                ) from error
            raise

    def _raw_output(self, inputs: Any) -> Any:
        # An explanation ends close to the decision boundary, closer than the rounding
        # of a GPU's or a TPU's default matrix products.
        with full_precision():
            output = self.predict(inputs)
        if hasattr(output, "detach"):  # PyTorch
            output = output.detach().cpu()
        output = np.asarray(output) if self.black_box else jnp.asarray(output)
        if output.ndim not in (1, 2) or len(output) != len(inputs):
            raise ValueError(
                f"`predict` must map n inputs to shape (n,) or (n, classes), but gave "
                f"{output.shape} for n = {len(inputs)}. If it takes a single input, "
                "wrap it in `jax.vmap`."
            )
        return output[:, 0] if output.shape[1:] == (1,) else output

    def _as_labels(self, output: np.ndarray) -> np.ndarray:
        if not self.black_box or output.ndim != 1:
            raise ValueError(
                "Hard labels need `black_box=True`, because they have no gradient, and "
                "`predict` must return one label for each input. If possible, return "
                "logits or probabilities instead."
            )
        self.summary.add_labels(output)
        return output

    def _as_logits(self, output: Any, xp: Any) -> Any:
        # A single output is the score of class 1 in a binary classifier.
        if output.ndim == 1:
            other = 1 - output if self.outputs == "probabilities" else 0 * output
            output = xp.stack([other, output], axis=1)
        if self.outputs == "probabilities":
            return xp.log(xp.maximum(output, xp.finfo(output.dtype).tiny))
        return output


def _as_numbers(output: np.ndarray) -> np.ndarray:
    if output.ndim != 1 or output.dtype.kind not in "iuf":
        raise ValueError(
            "A pair as `target` is a range, so `predict` must return one number for "
            f"each row, but it gave {output.dtype}{list(output.shape)}. Pass a class "
            "as `target`, or pass a function that selects one output."
        )
    return output.astype(np.float64)


def labels(output: np.ndarray) -> np.ndarray:
    """Returns the predicted classes."""
    return output if output.ndim == 1 else output.argmax(axis=1)


def margins(output: Any, label: Any, sign: Any, xp: Any = np) -> Any:
    """Returns ``sign`` times the lead of class ``label`` over the best other class.

    For hard labels, the lead is 1 if the label is predicted and -1 otherwise.
    """
    if output.ndim == 1:
        return xp.where(output == label, sign, -sign)
    is_label = xp.arange(output.shape[1], dtype=label.dtype)[None] == label[:, None]
    best_other = xp.where(is_label, -xp.inf, output).max(axis=1)
    return sign * (xp.where(is_label, output, 0).sum(axis=1) - best_other)
