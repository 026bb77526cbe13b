"""Pertinent negatives and positives (Dhurandhar et al., 2018)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from expgrad_jax.explain._inputs import Batch, in_dtype
from expgrad_jax.explain._model import Outputs, labels
from expgrad_jax.explain._oracle import Goal
from expgrad_jax.explain._pipeline import Pipeline
from expgrad_jax.explain.features._search import FeatureSearch
from expgrad_jax.explain.features._task import Features, negative_task, positive_task


class Explanation(NamedTuple):
    """The result of `pertinent_negative` or `pertinent_positive`.

    Each field is a NumPy array with one entry for each input.

    Attributes:
        input: The changed input.
        delta: ``input`` minus ``x`` for a pertinent negative, and ``input`` minus the
            background for a pertinent positive.
        found: Whether the model was run on ``input`` and confirmed the explanation. It
            is false for an input that already has the ``target`` class.
        label: The predicted class of ``x``.
        new_label: The predicted class of ``input``.
        margin: By how much the model's output on ``input`` meets the goal, as a
            difference of logits or log-probabilities. It is positive where ``found`` is
            true. For hard labels it is 1 or -1.
        queries: The number of points at which the model or its gradient was evaluated.
            If ``optimizer`` has a line search, its trial points are not counted.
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
    """Finds a change to a few features that alters the predicted class.

    The search first varies each feature alone on a grid, if that fits the budget of
    queries and neither ``l1`` nor ``optimizer`` is given. If no single feature is
    enough, it minimises ``max(-margin, -kappa) + l1·‖delta‖₁ + l2/2·‖delta‖₂²``, keeps
    the smallest iterate that alters the class, and removes the features that are not
    needed. If the search fails, ``found`` is false and ``input`` equals ``x``.

    Every feature is treated as continuous. For the rows of a table, use
    `counterfactual`.

    Args:
        predict: Maps a batch of ``n`` inputs to scores of shape ``(n, classes)``. A
            binary classifier may instead return the score of class 1, with shape
            ``(n,)`` or ``(n, 1)``.
        x: The batch of inputs. ``predict`` receives arrays of the same dtype, except
            that integers are converted to floats unless ``black_box`` is true.
        lower: The lower bound on the changed input, as a number or an array that
            broadcasts to ``x``.
        upper: The upper bound, in the same form.
        target: The class to reach, either one for all inputs or one for each. By
            default any other class will do. An input that already has the target class
            is returned unchanged, with ``found`` false and ``label`` equal to the
            target.
        scale: The size of a large change in each feature. The default is ``upper -
            lower``, or without bounds an estimate from the batch.
        frozen: A boolean mask of the features that must keep their value in ``x``.
        outputs: What ``predict`` returns: ``"logits"``, ``"probabilities"`` or, for a
            black box, ``"labels"``. Integer and string outputs are always read as
            labels.
        black_box: Whether to estimate gradients from the model's outputs. ``predict``
            then receives NumPy arrays, and need not be written in JAX.
        max_queries: A hard limit on ``queries`` for each input. The default is 1,500,
            or 10,000 for a black box.
        key: The random key for the gradient estimates. The default is a fixed key.
        l1: The weight of the ℓ1 penalty. By default it is adapted for each input.
        l2: The weight of half the squared ℓ2 norm.
        kappa: The margin beyond which the loss stops decreasing.
        optimizer: A function that takes the keywords ``l1``, ``l2``, ``lower`` and
            ``upper``, and returns an optimiser. The default is `exp_md` with a learning
            rate of 3, or of 1 for a black box.
        steps: The maximum number of optimiser steps. The default is 300 with exact
            gradients, and as many as ``max_queries`` allows with estimated ones.
        samples: The number of random directions in each gradient estimate.
        prune: Whether to remove and shrink features for as long as the result still
            alters the class.
        chunk_size: The number of inputs that are explained together, which is also the
            largest batch that ``predict`` receives. Raise it for a black box with a
            high cost per call.
        progress: ``True`` prints a counter to standard error. A function is called with
            the number of inputs finished and the total number.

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
    max_queries = _query_limit(max_queries, black_box)
    pipeline = Pipeline(outputs, max_queries, key, chunk_size, progress)
    search = FeatureSearch(
        black_box, l1, l2, kappa, optimizer, steps, samples, prune, keep_label=False
    )
    batch = Batch("x", x, black_box)
    task = negative_task(batch, lower, upper, scale, frozen)
    result = _explain(predict, batch, task, target, pipeline, search)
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
    """Finds a few features that are enough to keep the predicted class.

    All other features are replaced by ``background``, a number or an array that
    broadcasts to ``x``. Each entry of the result lies between the background and ``x``.
    If the background alone has the class of ``x``, the explanation is empty: ``found``
    is true and ``delta`` is 0. In the worst case the explanation is all of ``x``.

    The other arguments are the same as in `pertinent_negative`.

    Returns:
        An `Explanation`.

    Examples:
        >>> def predict(x):
        ...     return x @ jnp.array([4.0, 1.0, 0.5]) - 3
        >>> x = jnp.array([[0.9, 0.5, 0.5]])
        >>> result = eg.explain.pertinent_positive(predict, x)
        >>> print(result.found, result.input.round(1))
        [ True] [[0.8 0.  0. ]]
    """
    max_queries = _query_limit(max_queries, black_box)
    pipeline = Pipeline(outputs, max_queries, key, chunk_size, progress)
    search = FeatureSearch(
        black_box, l1, l2, kappa, optimizer, steps, samples, prune, keep_label=True
    )
    batch = Batch("x", x, black_box)
    background = in_dtype(batch.background(background), batch.dtype)
    background = background.astype(batch.x.dtype)
    task = positive_task(batch, background, frozen)
    result = _explain(predict, batch, task, None, pipeline, search)
    delta = result.input.astype(batch.x.dtype) - background.reshape(batch.x.shape)
    return result._replace(delta=delta)


def _query_limit(max_queries: int | None, black_box: bool) -> int:
    default = 10_000 if black_box else 1500
    return default if max_queries is None else max_queries


def _explain(
    predict: Callable[[Any], Any],
    batch: Batch,
    task: Features,
    target: Any,
    pipeline: Pipeline,
    search: FeatureSearch,
) -> Explanation:
    model, output = batch.wrap(predict, pipeline)
    goal = Goal.of(output, target, search.keep_label or target is not None, "target")
    verified = pipeline.run(model, task, goal, search, stacklevel=4)
    _, inputs, new_label, margin, queries = verified
    inputs, label = batch.for_model(inputs), labels(output)
    delta = inputs.astype(batch.x.dtype) - batch.x
    return Explanation(inputs, delta, margin > 0, label, new_label, margin, queries)
