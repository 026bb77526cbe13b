"""Runs a lazy learner of a linear model over examples, in compiled loops."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from experiments.streaming.examples import Examples

BLOCK_ENTRIES = 2**18  # Of one call. Only the width of a batch changes its shapes.
NARROWEST = 32


class Batches(NamedTuple):
    """A row of entries for each batch, padded by the id -1, and labels by NaN."""

    ids: Any
    values: Any
    owners: Any
    labels: Any


def zeros(entries: int) -> dict[str, jax.Array]:
    """Returns the parameters to start from."""
    return {"table": jnp.zeros(entries), "bias": jnp.zeros(())}


def losses(scores: Any, labels: Any, logistic: bool) -> jax.Array:
    """Returns each example's log loss or squared error."""
    if logistic:
        return optax.sigmoid_binary_cross_entropy(scores, labels)
    return optax.squared_error(scores, labels)


def learn(
    learner: Any, state: Any, examples: Examples, batch_size: int, logistic: bool
) -> tuple[Any, np.ndarray]:
    """Uses up ``state``. Also returns each example's score before it was learnt."""
    scores = []
    for count, block in _blocks(examples, batch_size):
        state, more = _learn_block(learner, logistic, state, count, block)
        scores.append(np.asarray(more)[:count].ravel())
    return state, np.concatenate(scores)[: len(examples.labels)]


def score(params: dict[str, Any], examples: Examples) -> np.ndarray:
    """Returns the scores of fixed weights."""
    count = len(examples.labels)
    owners = np.repeat(np.arange(count), np.diff(examples.starts))
    terms = params["table"][examples.ids] * examples.values
    return np.bincount(owners, terms, count) + params["bias"]


@functools.partial(jax.jit, static_argnums=(0, 1), donate_argnums=2)
def _learn_block(
    learner: Any, logistic: bool, state: Any, count: Any, block: Batches
) -> tuple[Any, jax.Array]:
    def mean_loss(rows: dict[str, jax.Array], batch: Batches) -> tuple[jax.Array, Any]:
        terms, size = rows["table"] * batch.values, len(batch.labels)
        scores = rows["bias"] + (
            jax.ops.segment_sum(terms, batch.owners, size)
            if size > 1
            else terms.sum(keepdims=True)
        )
        known = ~jnp.isnan(batch.labels)
        each = losses(scores, jnp.where(known, batch.labels, 0), logistic)
        return each.sum(where=known) / jnp.maximum(known.sum(), 1), scores

    def step(k: jax.Array, carry: tuple[Any, jax.Array]) -> tuple[Any, jax.Array]:
        state, batch = carry[0], Batches(*(field[k] for field in block))
        ids = {"table": batch.ids, "bias": None}
        slope = jax.value_and_grad(mean_loss, has_aux=True)
        (value, scores), grads = slope(learner.read(state, ids), batch)
        # A log loss has the size that the learner expects.
        state = learner.update(grads, state, ids, value=None if logistic else value)
        return state, carry[1].at[k].set(scores)

    return jax.lax.fori_loop(0, count, step, (state, jnp.zeros_like(block.labels)))


def _blocks(examples: Examples, batch_size: int) -> Iterator[tuple[int, Batches]]:
    """Yields blocks of batches, each with the number of them that it really holds."""
    rows = len(examples.labels)
    edges = np.append(np.arange(0, rows, batch_size), rows)
    bounds = examples.starts[edges]
    width = max(NARROWEST, 1 << int(np.diff(bounds).max() - 1).bit_length())
    height = max(1, BLOCK_ENTRIES // max(width, batch_size))
    row_of = np.repeat(np.arange(rows), np.diff(examples.starts))
    for first in range(0, len(edges) - 1, height):
        last = min(first + height, len(edges) - 1)
        entries = np.arange(bounds[first], bounds[last])
        batch, owner = np.divmod(row_of[entries], batch_size)
        block = Batches(
            np.full((height, width), -1, "int32"),
            np.zeros((height, width), "float32"),
            np.zeros((height, width), "int32"),
            np.full((height, batch_size), np.nan, "float32"),
        )
        places = batch - first, entries - bounds[batch]
        block.ids[places] = examples.ids[entries]
        block.values[places] = examples.values[entries]
        block.owners[places] = owner
        labels = examples.labels[edges[first] : edges[last]]
        block.labels.flat[: len(labels)] = labels
        yield last - first, block
