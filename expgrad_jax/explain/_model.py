"""Calls the user's model in batches, and converts its outputs to a common form."""

from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from expgrad_jax import _checks
from expgrad_jax.explain._output_checks import OutputSummary
from expgrad_jax.numerics._precision import full_precision

Outputs = Literal["logits", "probabilities", "labels"]
TRACING_ERRORS = (
    jax.errors.TracerArrayConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerIntegerConversionError,
)


class Model:
    """Wraps a model so that it returns logits, hard labels or regression values.

    Args:
        predict: A function of a batch. It must not modify the batch.
        outputs: What ``predict`` returns: one of `Outputs`, or ``"numbers"`` for a
            regressor.
        black_box: Whether to call ``predict`` with NumPy arrays instead of compiling
            it.
        compiled_batch_size: The size to which batches are padded when ``predict`` is
            compiled.
        max_batch_size: The largest batch that a black box receives.
        any_batch_size: Whether a black box may receive batches whose size is not a
            power of two.
        tie_break: Added to the first of several equal largest logits, so that the class
            which ``argmax`` picks has a positive margin.
    """

    def __init__(
        self,
        predict: Callable[[Any], Any],
        *,
        outputs: str,
        black_box: bool,
        compiled_batch_size: int = 1,
        max_batch_size: int,
        any_batch_size: bool = False,
        tie_break: float = 0.0,
    ) -> None:
        _checks.check_choice("black_box", black_box, (False, True))
        self.predict, self.outputs, self.black_box = predict, outputs, black_box
        self.compiled_batch_size = compiled_batch_size
        self.max_batch_size = max_batch_size
        self.any_batch_size, self.tie_break = any_batch_size, tie_break
        self._compiled = jax.jit(self._raw_output)
        self.summary = OutputSummary()

    def call_on_originals(self, inputs: np.ndarray, name: str) -> np.ndarray:
        """Returns the outputs for the unchanged inputs, and raises if any is NaN.

        ``name`` is the argument that holds the inputs, for the error message.
        """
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
            if self.black_box:
                # Powers of two limit the number of distinct shapes, in case the model
                # compiles itself for each shape.
                rows = min(len(inputs) - start, self.max_batch_size)
                rows = rows if self.any_batch_size else 1 << rows.bit_length() - 1
                output = self._raw_output(inputs[start : start + rows])
            else:
                rows = min(self.compiled_batch_size, len(inputs) - start)
                indices = np.arange(self.compiled_batch_size).clip(max=rows - 1) + start
                output = self._call_compiled(inputs[indices])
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
