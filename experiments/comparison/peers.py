"""Other learners of a linear model. Those in JAX work like `eg.lazy_ada_exp`."""

import importlib.util
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from experiments.common.files import replacing
from experiments.comparison.datasets import Stream

HAS_VOWPAL_WABBIT = importlib.util.find_spec("vowpalwabbit") is not None
SMALLEST_PRINTED = 1e-6  # Vowpal Wabbit writes a smaller probability as 0.
# Updates the weight, the dual and the sum of squares, from a gradient and the rate.
Rule = Callable[..., tuple[jax.Array, jax.Array, jax.Array]]


class Learner(NamedTuple):
    """The functions ``init``, ``read`` and ``update``."""

    init: Callable[..., Any]
    read: Callable[..., Any]
    update: Callable[..., Any]


def _adagrad(w: Any, dual: Any, squares: Any, g: Any, rate: Any) -> Any:
    """Duchi, Hazan and Singer (2011)."""
    squares += g**2
    return w - rate * g / (jnp.sqrt(squares) + 1e-10), dual, squares


def _ftrl_proximal(w: Any, dual: Any, squares: Any, g: Any, rate: Any) -> Any:
    """Algorithm 1 of McMahan and others (2013), with no penalty.

    Their ``β = 1`` goes with summed gradients, so the batch's size multiplies ``g``.
    """
    root = jnp.sqrt(squares + g**2)
    dual += g - (root - jnp.sqrt(squares)) / rate * w
    return -rate * dual / (1 + root), dual, root**2


def _rows(table: jax.Array, ids: jax.Array, *within: Any) -> jax.Array:
    """A negative id is padding, and reads zeros."""
    ids = jnp.where(ids < 0, len(table), ids)
    return table.at[ids, *within].get(mode="fill", fill_value=0)


def _by_rows(rule: Rule, sums_gradients: bool) -> Learner:
    """The state holds the rate, so that one program serves every rate."""

    def init(params: Any, rate: float = 0.1, batch_size: int = 1) -> Any:
        tables = jax.tree.map(lambda leaf: jnp.zeros((*leaf.shape, 4)), params)
        return (
            tables,
            jnp.float32(rate),
            jnp.float32(batch_size if sums_gradients else 1),
        )

    def read(state: Any, ids: Any) -> Any:
        table = _rows(state[0]["table"], ids["table"], ..., 0)
        return {"table": table, "bias": state[0]["bias"][..., 0]}

    def update(grads: Any, state: Any, ids: Any, value: Any = None) -> Any:
        tables, rate, factor = state

        def learn(table: jax.Array, rows: jax.Array, g: jax.Array) -> jax.Array:
            rows = jnp.where(rows < 0, len(table), rows).ravel()
            g = factor * g.reshape(len(rows), *table.shape[1:-1])
            table = table.at[rows, ..., 3].add(g)  # Repeats add up.
            new = rule(*jnp.unstack(table[rows], axis=-1), rate)
            return table.at[rows].set(jnp.stack([*new, jnp.zeros_like(g)], -1))

        rows = ids | {"bias": jnp.zeros(1, int)}
        return jax.tree.map(learn, tables, rows, grads), rate, factor

    return Learner(init, read, update)


def dense(optimizer: optax.GradientTransformation) -> Learner:
    """Runs an Optax optimiser on the whole table."""

    def read(state: Any, ids: Any) -> Any:
        return rows_of(state[0], ids)

    def rows_of(params: Any, ids: Any) -> Any:
        return params | {"table": _rows(params["table"], ids["table"])}

    def update(grads: Any, state: Any, ids: Any, value: Any = None) -> Any:
        (whole,) = jax.vjp(lambda params: rows_of(params, ids), state[0])[1](grads)
        updates, inner = optimizer.update(whole, state[1], state[0])
        return optax.apply_updates(state[0], updates), inner

    def init(params: Any) -> Any:
        return jax.tree.map(jnp.array, (params, optimizer.init(params)))

    return Learner(init, read, update)


TUNED = {
    "AdaGrad": _by_rows(_adagrad, sums_gradients=False),
    "FTRL-Proximal": _by_rows(_ftrl_proximal, sums_gradients=True),
}
COCOB = dense(optax.contrib.cocob())


def write_for_vowpal_wabbit(stream: Stream, path: Path) -> None:
    """Writes its text format, in which it takes a number as the feature's slot."""
    features, labels = stream.features, stream.labels
    words = np.char.mod("%d", features.indices).astype(object)
    other = features.data != 1
    words[other] += np.char.mod(":%.7g", features.data[other]).astype(object)
    labels = 2 * labels - 1 if stream.classes == 2 else labels + (stream.classes > 2)
    with replacing(path) as partial, partial.open("w") as file:
        for label, row in zip(
            labels, np.split(words, features.indptr[1:-1]), strict=True
        ):
            file.write(f"{label:.9g} | {' '.join(row)}\n")


def vowpal_wabbit(path: Path, classes: int, bits: int, *flags: str) -> float:
    """Returns its mean log loss, or its mean squared error if there are no classes."""
    import vowpalwabbit

    options = ["--quiet", "--bit_precision", str(bits), "--data", str(path), *flags]
    options += ["--loss_function", "logistic"] if classes else []
    if classes > 2:
        scores = path.with_suffix(".probabilities")
        options += ["--oaa", str(classes), "--probabilities", "-p", str(scores)]
    workspace = vowpalwabbit.Workspace(arg_list=options)
    workspace.run_parser()
    loss = workspace.get_sum_loss() / workspace.get_weighted_examples()
    workspace.finish()
    if classes <= 2:
        return loss
    # With many classes, the loss that it reports is the share of errors.
    with path.open() as examples, scores.open() as lines:
        chances = [
            float(line.split()[int(example.split()[0]) - 1].partition(":")[2])
            for example, line in zip(examples, lines, strict=True)
        ]
    return float(-np.log(np.maximum(chances, SMALLEST_PRINTED)).mean())
