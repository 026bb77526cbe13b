"""The compiled loop in which `lazy_ada_exp` learns a linear model.

The parameters are a dict. ``table`` gives one score for each example: the prediction of
a number, or the log odds of two classes. ``class_table`` gives a score for each of
three or more classes. A model that began with two classes and met a third has both, so
that it keeps what it had learnt.

Row 0 of a table is the intercept, and feature ``k`` has row ``k + 1``. An intercept
must escape a penalty, so with one it is a leaf of its own, ``bias`` or
``class_bias``. Without one it is not, since a second leaf doubles a step's cost.
"""

import functools
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from expgrad_jax.optimizers.ada_exp._lazy import LazyLearner, lazy_ada_exp
from expgrad_jax.optimizers.ada_exp._rule import LOG_LOSS

BIASES = {"table": "bias", "class_table": "class_bias"}
TABLES = tuple(BIASES)
# With batch_size="auto": the rows that must have been seen, and the batch size then.
GROWTH = ((0, 1), (2**16, 256))
# A step then follows the batch's summed loss, over its size to this power. With the
# mean loss (1), a rare feature would hardly move once the batches have grown.
POWER = 0.25
# The buffers of one call. Their fixed size lets one program serve every block.
ENTRIES, ROWS = 2**18, 2**12
NARROWEST = 32  # Narrower batches would be no faster, so they share one program.


class Rows(NamedTuple):
    """Examples in compressed rows: row ``k`` owns the entries from ``starts[k]`` on."""

    starts: Any
    ids: Any
    values: Any
    labels: Any
    weights: Any


class Program(NamedTuple):
    """What a compiled loop depends on, beside the shape of the state.

    Attributes:
        leaves: The names of the parameters.
        has_l2: Whether there is an ℓ2 penalty, whose weight needs no new program.
        is_auto: Whether the batch size grows.
        size: The rows in a batch.
        width: The most entries in a batch.
    """

    leaves: tuple[str, ...]
    logistic: bool
    l1: float
    has_l2: bool = False
    is_auto: bool = False
    size: int = 1
    width: int = 0

    def learner(self, factor: Any = 1.0, l2: Any = 1.0) -> LazyLearner:
        """Returns the learner for a loss that is ``factor`` times the mean loss."""
        l1, l2 = self.l1 and self.l1 * factor, l2 * factor
        l1, l2 = ({n: x if n in TABLES else 0.0 for n in self.leaves} for x in (l1, l2))
        return lazy_ada_exp(l1=l1, l2=l2 if self.has_l2 else 0.0)


@functools.cache
def device() -> Any:
    """Returns the CPU, where such small steps are fastest, if JAX may use it."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return jax.local_devices()[0]


@functools.partial(jax.jit, static_argnums=(0, 1))
def begin(program: Program, shapes: tuple[tuple[int, ...], ...]) -> Any:
    """Returns the state of parameters that are zero. Each leaf has its own shape."""
    zeros = (jnp.zeros(shape, jnp.float32) for shape in shapes)
    return program.learner().init(dict(zip(program.leaves, zeros, strict=True)))


@functools.partial(jax.jit, static_argnums=0)
def read(program: Program, state: Any) -> dict[str, jax.Array]:
    return program.learner().read(state)


def learn(
    program: Program,
    state: Any,
    rows: Rows,
    classes: int,
    seen: int,
    l2: float,
    is_even: bool,
) -> tuple[Any, np.ndarray]:
    """Uses up ``state``. Also returns each example's loss before it was learnt.

    ``is_even`` says that all rows have one length, now and later.
    """
    stages = GROWTH if program.is_auto else ((0, program.size),)
    results, labels, count = [], rows.labels, len(rows.labels)
    edges = [*np.clip([start - seen for start, _ in stages], 0, count), count]
    # The learner takes its units from its first step. So that an unusual row cannot set
    # them, that step sees the usual weight, and labels at the usual distance, of 1.
    head = 0 if seen else stages[0][1]
    if head:
        weights = np.append(np.ones_like(labels[:head]), rows.weights[head:])
        rows = rows._replace(weights=weights)
    if head and not program.logistic:
        usual = np.append(np.copysign(1, labels[:head]), labels[head:])
        rows = rows._replace(labels=usual)
    for (_, size), (start, stop) in zip(stages, itertools.pairwise(edges), strict=True):
        for first, last, width in _calls(rows.starts, start, stop, size, is_even):
            state, losses = _loop(
                program._replace(size=size, width=width),
                state,
                *_buffers(rows, first, last, size, width),
                np.int32(-(-(last - first) // size)),
                np.int32(classes),
                np.float32(l2),
            )
            results.append((losses, last - first))
    losses = np.concatenate([np.asarray(x)[:used] for x, used in results])
    if not program.logistic:
        losses[:head] = labels[:head] ** 2
    return state, losses


def _calls(
    starts: np.ndarray, start: int, stop: int, size: int, is_even: bool = False
) -> Iterator[tuple[int, int, int]]:
    """Splits rows into runs of batches that fit one width, and the buffers.

    A batch that is far longer than the others gets a wider program of its own.
    """
    if start == stop:
        return
    edges = np.append(np.arange(start, stop, size), stop)
    bounds = starts[edges]
    lengths = np.maximum(np.diff(bounds), 1)
    usual = int(min(lengths.max(), 4 * lengths.mean()))
    usual = 1 << (usual - 1).bit_length()  # So that the next block has it too.
    if is_even:
        usual = size * max(int(starts[start + 1] - starts[start]), 1)
    usual = max(usual, NARROWEST)
    powers = np.ceil(np.log2(np.maximum(lengths / usual, 1)) / 2).astype(int)
    widths = usual * 4**powers
    first = 0
    for end in [*np.flatnonzero(np.diff(widths)) + 1, len(widths)]:
        while first < end:
            fitting = np.searchsorted(bounds, bounds[first] + ENTRIES, "right") - 1
            last = max(first + 1, min(end, fitting, first + ROWS // size))
            yield int(edges[first]), int(edges[last]), int(widths[first])
            first = last


def _buffers(
    rows: Rows, first: int, last: int, size: int, width: int
) -> tuple[Rows, np.ndarray]:
    """Returns rows in arrays of a fixed length, and each entry's row in its batch."""

    def padded(
        array: np.ndarray, length: int, dtype: type, fill: Any = 0
    ) -> np.ndarray:
        buffer: np.ndarray = np.empty(length, dtype)
        buffer[: len(array)], buffer[len(array) :] = array, fill
        return buffer

    entries = slice(rows.starts[first], rows.starts[last])
    starts = rows.starts[first : last + 1] - rows.starts[first]
    owners = np.repeat(np.arange(last - first, dtype=np.int32) % size, np.diff(starts))
    buffers = Rows(
        padded(starts, ROWS + size + 1, np.int32, starts[-1]),
        padded(rows.ids[entries], ENTRIES + width, np.int32),
        padded(rows.values[entries], ENTRIES + width, np.float32),
        padded(rows.labels[first:last], ROWS + size, np.float32),
        padded(rows.weights[first:last], ROWS + size, np.float32),
    )
    return buffers, padded(owners, ENTRIES + width, np.int32)


@functools.partial(jax.jit, static_argnums=0, donate_argnums=1)
def _loop(
    program: Program,
    state: Any,
    rows: Rows,
    owners: Any,
    steps: Any,
    classes: Any,
    l2: Any,
) -> tuple[Any, jax.Array]:
    size, width = program.size, program.width
    has_bias = any(name not in TABLES for name in program.leaves)

    def step(k: jax.Array, carry: tuple[Any, jax.Array]) -> tuple[Any, jax.Array]:
        state, first = carry[0], k * size
        start = rows.starts[first]
        slots, values, batch_owners = (
            jax.lax.dynamic_slice_in_dim(array, start, width)
            for array in (rows.ids, rows.values, owners)
        )
        labels, weights = (
            jax.lax.dynamic_slice_in_dim(array, first, size)
            for array in (rows.labels, rows.weights)
        )
        length = rows.starts[first + size] - start
        is_entry = jnp.arange(width, dtype=start.dtype) < length
        slots = jnp.where(is_entry & (slots > 0), slots, -1)
        slots = slots if has_bias else jnp.pad(slots, (1, 0))
        ids = {name: slots if name in TABLES else None for name in program.leaves}
        count = jnp.count_nonzero(weights).astype(weights.dtype)
        factor = count ** (1 - POWER) if program.is_auto else 1.0

        def objective(params: dict[str, jax.Array]) -> tuple[jax.Array, jax.Array]:
            scores = _scores(params, values, batch_owners, size)
            losses = _losses(scores, labels, program.logistic, classes)
            return factor * jnp.sum(losses * weights) / count, losses

        learner = program.learner(factor, l2)
        gradient = jax.value_and_grad(objective, has_aux=True)
        (value, losses), grads = gradient(learner.read(state, ids))
        # The log loss of two classes has the size that the learner expects.
        is_usual = program.logistic and "class_table" not in ids
        state = learner.update(grads, state, ids, value=LOG_LOSS if is_usual else value)
        return state, jax.lax.dynamic_update_slice_in_dim(carry[1], losses, first, 0)

    return jax.lax.fori_loop(0, steps, step, (state, jnp.zeros_like(rows.labels)))


def _scores(
    params: dict[str, jax.Array], values: jax.Array, owners: jax.Array, size: int
) -> jax.Array:
    def score(name: str) -> jax.Array:
        rows, bias = params[name], params.get(BIASES[name])
        rows, bias = (rows[1:], rows[:1]) if bias is None else (rows, bias)
        terms = rows * (values if rows.ndim == 1 else values[:, None])
        if size == 1:
            return terms.sum(0, keepdims=True) + bias
        return jax.ops.segment_sum(terms, owners, size) + bias

    if "class_table" not in params:
        return score("table")
    if "table" not in params:
        return score("class_table")
    half = score("table") / 2
    return score("class_table").at[:, :2].add(jnp.stack([-half, half], 1))


def _losses(
    scores: jax.Array, labels: jax.Array, logistic: bool, classes: jax.Array
) -> jax.Array:
    if not logistic:
        return optax.squared_error(scores, labels)
    if scores.ndim == 1:
        return optax.sigmoid_binary_cross_entropy(scores, labels)
    is_class = jnp.arange(scores.shape[1], dtype=classes.dtype) < classes
    return optax.softmax_cross_entropy_with_integer_labels(
        jnp.where(is_class[None], scores, -1e30), labels.astype(jnp.int32)
    )
