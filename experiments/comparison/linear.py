"""Makes one pass of a lazy learner over a stream, with a linear model."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from experiments.comparison.datasets import Stream


class Batches(NamedTuple):
    """One row for each batch.

    Attributes:
        ids: The features that occur, padded with -1.
        values: Their values.
        owners: The example in the batch that each belongs to.
        labels: The examples' labels, padded with NaN.
    """

    ids: Any
    values: Any
    owners: Any
    labels: Any


def batches_of(stream: Stream, size: int) -> Batches:
    """Cuts a stream into batches, and keeps its order."""
    entries, count = stream.features.tocoo(), -(-len(stream.labels) // size)
    batch, owner = np.divmod(entries.row, size)
    place = np.arange(entries.nnz) - stream.features.indptr[batch * size]
    shape = count, place.max() + 1
    ids, owners = np.full(shape, -1, "int32"), np.zeros(shape, "int32")
    values, labels = (
        np.zeros(shape, "float32"),
        np.full(count * size, np.nan, "float32"),
    )
    ids[batch, place], owners[batch, place] = entries.col, owner
    values[batch, place], labels[: len(stream.labels)] = entries.data, stream.labels
    return jax.device_put(Batches(ids, values, owners, labels.reshape(count, size)))


def zeros(entries: int, classes: int = 2) -> dict[str, jax.Array]:
    """Returns the parameters to start from. The intercept is one row."""
    outputs = (classes,) if classes > 2 else ()
    return {"table": jnp.zeros((entries, *outputs)), "bias": jnp.zeros((1, *outputs))}


def losses(scores: jax.Array, labels: jax.Array, classes: int) -> jax.Array:
    """Returns each example's log loss, or its squared error if there are no classes."""
    if classes > 2:
        labels = labels.astype(int)
        return optax.softmax_cross_entropy_with_integer_labels(scores, labels)
    if classes:
        return optax.sigmoid_binary_cross_entropy(scores, labels)
    return optax.squared_error(scores, labels)


def mean_loss(learner: Any, state: Any, batches: Batches, classes: int) -> float:
    """Returns the mean loss, with each batch scored before it is learnt."""
    sums, counts = np.array(_learn(learner, classes, state, batches), float)
    return float(sums.sum() / counts.sum())


@functools.partial(jax.jit, static_argnums=(0, 1))
def _learn(learner: Any, classes: int, state: Any, batches: Batches) -> Any:
    def loss(rows: dict[str, jax.Array], batch: Batches) -> tuple[jax.Array, Any]:
        terms, known = (rows["table"].T * batch.values).T, ~jnp.isnan(batch.labels)
        scores = rows["bias"] + jax.ops.segment_sum(terms, batch.owners, len(known))
        each = losses(scores, jnp.where(known, batch.labels, 0), classes)
        return each.mean(where=known), (each.sum(where=known), known.sum())

    def step(state: Any, batch: Batches) -> tuple[Any, Any]:
        ids = {"table": batch.ids, "bias": None}
        slope = jax.value_and_grad(loss, has_aux=True)
        (value, score), grads = slope(learner.read(state, ids), batch)
        return learner.update(grads, state, ids, value=value), score

    return jax.lax.scan(step, state, batches)[1]
