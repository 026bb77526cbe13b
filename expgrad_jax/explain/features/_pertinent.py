"""Pertinent negatives and positives (Dhurandhar et al., 2018)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from expgrad_jax.explain._inputs import (
    FOR_TABLES,
    as_background,
    as_batch,
    check_reads_floats,
    in_dtype,
    is_frame,
    model_dtype,
)
from expgrad_jax.explain._model import Model, Outputs, labels
from expgrad_jax.explain._oracle import Goal
from expgrad_jax.explain._pipeline import Pipeline
from expgrad_jax.explain.features._search import FeatureSearch
from expgrad_jax.explain.features._task import Features, negative_task, positive_task

# The options that both functions pass on as they are.
_SHARED = {
    *("outputs", "black_box", "max_queries", "key", "chunk_size", "progress"),
    *("l1", "l2", "kappa", "optimizer", "steps", "samples", "prune"),
}


class Explanation(NamedTuple):
    """NumPy arrays with one row for each input.

    Attributes:
        input: What the model was shown.
        delta: ``input`` minus ``x`` for a negative, and minus the background for a
            positive.
        found: Whether the model, run on ``input``, confirmed the explanation.
        label: The class of ``x``.
        new_label: The class of ``input``.
        margin: By how much ``input`` succeeds, in logits or log-probabilities, or ±1
            for hard labels. It is positive where ``found``.
        queries: The points at which the model, or its gradient, was evaluated. The
            trials of a swapped-in line search are not among them.
    """

    input: np.ndarray
    delta: np.ndarray
    found: np.ndarray
    label: np.ndarray
    new_label: np.ndarray
    margin: np.ndarray
    queries: np.ndarray


def pertinent_negative(
    predict: Callable[[Any], Any],
    x: Any,
    *,
    lower: Any = None,
    upper: Any = None,
    target: Any = None,
    scale: Any = None,
    frozen: Any = None,
    outputs: Outputs = "logits",
    black_box: bool = False,
    max_queries: int | None = None,
    key: jax.Array | None = None,
    l1: float | None = None,
    l2: float = 0.0,
    kappa: float = 10.0,
    optimizer: Callable[..., optax.GradientTransformation] | None = None,
    steps: int | None = None,
    samples: int = 15,
    prune: bool = True,
    chunk_size: int = 32,
    progress: bool | Callable[[int, int], None] = False,
) -> Explanation:
    """Finds a change to few features that alters the label.

    It first sweeps single features, where that fits the budget and neither ``l1`` nor
    ``optimizer`` is given. Then it minimises
    ``max(-margin, -kappa) + l1·‖delta‖₁ + l2/2·‖delta‖₂²``, keeps the best valid
    iterate, and prunes it. Where it finds none, ``found`` is false and ``input`` is
    ``x``. Every feature counts as continuous: for a table, use `counterfactual`.

    Args:
        predict: Maps a batch of ``n`` inputs to shape ``(n, classes)``, or for two
            classes to the score of class 1, with shape ``(n,)`` or ``(n, 1)``.
        x: The batch of inputs. ``predict`` gets their dtype, except that integers
            become floats where it is differentiated.
        lower: The least value of a changed input: a number, or an array that
            broadcasts to ``x``.
        upper: The greatest value, in the same form.
        target: The class to reach, for all inputs or for each. By default any other.
            An input that has this class already is not ``found``.
        scale: The change in each feature that counts as large. By default
            ``upper - lower``, and without bounds a guess from the batch.
        frozen: A boolean mask of the features that keep their value in ``x``.
        outputs: What ``predict`` returns: ``"logits"``, ``"probabilities"`` or, in a
            black box, ``"labels"``. Integer and string labels are recognised as such.
        black_box: Whether to use two-point estimates in place of gradients. Then
            ``predict`` gets NumPy arrays, and JAX need not be able to trace it.
        max_queries: A hard limit on ``queries``, for each input. By default 1,500,
            or 10,000 in a black box.
        key: Seeds the probes. By default a fixed key.
        l1: The ℓ1 weight. By default it is searched for, input by input.
        l2: The weight of half the squared ℓ2 norm.
        kappa: The margin beyond which the loss is flat.
        optimizer: Builds the optimiser from ``l1``, ``l2``, ``lower`` and ``upper``.
            By default `exp_md`, at a learning rate of 3, or 1 in a black box.
        steps: The most updates. By default 300, or in a black box what fits.
        samples: The directions of each two-point estimate.
        prune: Whether to drop and shrink features while the result stays valid.
        chunk_size: The inputs that are worked on at once, and the largest batch that
            ``predict`` gets. Raise it for a black box whose calls are costly.
        progress: ``True`` prints a counter to standard error. A function is called
            with the number of inputs done, and their total.

    Returns:
        An `Explanation`.

    Examples:
        >>> def predict(x):
        ...     return x @ jnp.array([4.0, 1.0, 0.5]) - 3
        >>> x = jnp.array([[0.1, 0.5, 0.5]])
        >>> result = eg.explain.pertinent_negative(predict, x, lower=0, upper=1)
        >>> print(result.found, result.new_label, result.delta.round(1))
        [ True] [1] [[0.5 0.  0. ]]
    """
    options = {name: value for name, value in locals().items() if name in _SHARED}
    batch = as_batch(x)
    task = negative_task(
        batch, lower, upper, scale, frozen, model_dtype(x, batch, black_box)
    )
    result = _explain(predict, x, batch, task, keeps=False, target=target, **options)
    return result._replace(found=result.found & (result.new_label != result.label))


def pertinent_positive(
    predict: Callable[[Any], Any],
    x: Any,
    *,
    background: Any = 0.0,
    frozen: Any = None,
    outputs: Outputs = "logits",
    black_box: bool = False,
    max_queries: int | None = None,
    key: jax.Array | None = None,
    l1: float | None = None,
    l2: float = 0.0,
    kappa: float = 10.0,
    optimizer: Callable[..., optax.GradientTransformation] | None = None,
    steps: int | None = None,
    samples: int = 15,
    prune: bool = True,
    chunk_size: int = 32,
    progress: bool | Callable[[int, int], None] = False,
) -> Explanation:
    """Finds few features that alone, on a background, keep the label.

    Each entry of the result lies between ``background`` and ``x``. Where the
    background alone has the label, the explanation is empty: ``found`` is true and
    ``delta`` is 0. At worst it is all of ``x``.

    ``background`` is a number, or an array that broadcasts to ``x``, that stands for
    an absent feature. The other arguments are those of `pertinent_negative`.

    Examples:
        >>> def predict(x):
        ...     return x @ jnp.array([4.0, 1.0, 0.5]) - 3
        >>> x = jnp.array([[0.9, 0.5, 0.5]])
        >>> result = eg.explain.pertinent_positive(predict, x)
        >>> print(result.found, result.input.round(1))
        [ True] [[0.8 0.  0. ]]
    """
    options = {name: value for name, value in locals().items() if name in _SHARED}
    batch = as_batch(x)
    background = in_dtype(
        as_background(background, batch), model_dtype(x, batch, black_box)
    ).astype(batch.dtype)
    task = positive_task(batch, background, frozen)
    result = _explain(predict, x, batch, task, keeps=True, target=None, **options)
    return result._replace(
        delta=result.input.astype(batch.dtype) - background.reshape(batch.shape)
    )


def _explain(
    predict: Callable[[Any], Any],
    given: Any,
    x: np.ndarray,
    task: Features,
    *,
    keeps: bool,
    target: Any,
    outputs: Outputs,
    black_box: bool,
    max_queries: int | None,
    key: jax.Array | None,
    chunk_size: int,
    progress: bool | Callable[[int, int], None],
    **search_options: Any,
) -> Explanation:
    if max_queries is None:
        max_queries = 10_000 if black_box else 1500
    pipeline = Pipeline(
        max_queries=max_queries,
        chunk_size=chunk_size,
        key=key,
        progress=progress,
        outputs=outputs,
        stacklevel=4,
    )
    dtype = model_dtype(given, x, black_box)
    model = Model(
        lambda flat: predict(in_dtype(flat.reshape(len(flat), *x.shape[1:]), dtype)),
        outputs=outputs,
        black_box=black_box,
        compiled_rows=min(chunk_size, len(x)),
        largest_call=chunk_size,
    )
    method = FeatureSearch(model, keeps=keeps, **search_options)
    try:
        output = model.first(x.reshape(len(x), -1), "x")
    except (AttributeError, IndexError, TypeError, ValueError) as error:
        if not is_frame(given):
            raise
        raise TypeError(
            f"`predict` gets arrays here, and not a frame like `x`. {FOR_TABLES} "
            f"({error})"
        ) from error
    if not black_box:
        check_reads_floats(predict, given, x[: model.compiled_rows])
    goal = Goal.of(output, target, keeps or target is not None, "target")
    _, inputs, new_label, margin, queries = pipeline.run(model, task, goal, method)
    inputs = in_dtype(inputs.reshape(x.shape), dtype)
    delta = inputs.astype(x.dtype) - x
    return Explanation(
        inputs, delta, margin > 0, labels(output), new_label, margin, queries
    )
