"""Measures the loss and the speed of `ada_exp` and its peers."""

import functools
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import expgrad_jax as eg
from experiments.comparison import linear, peers
from experiments.comparison.datasets import Stream
from experiments.online import streams as paper
from experiments.speed.timing import median_seconds

OURS = eg.lazy_ada_exp()
RATES = 10 ** np.arange(-6, 5.1, 0.5)
VOWPAL_WABBIT = "Vowpal Wabbit"
MODES = {VOWPAL_WABBIT: [], f"{VOWPAL_WABBIT} --coin": ["--coin"]}
IDS, BITS = 50, 20  # Of the examples that are timed.
LARGEST_DENSE = 10**9  # COCOB is left out where steps times weights exceed this.


def losses(stream: Stream, batch_size: int) -> dict[str, float]:
    """Returns the mean loss of one pass. A tuned peer gets its best rate."""
    batches = linear.batches_of(stream, batch_size)
    start = linear.zeros(stream.features.shape[1], stream.classes)

    def mean_loss(learner: Any, *options: Any) -> float:
        state = learner.init(start, *options)
        return linear.mean_loss(learner, state, batches, stream.classes)

    results = {"ada_exp": mean_loss(OURS)}
    for name, learner in peers.TUNED.items():
        tried = [mean_loss(learner, rate, batch_size) for rate in RATES]
        results[name] = float(np.nanmin(tried))
    if len(batches.ids) * start["table"].size <= LARGEST_DENSE:
        results["COCOB"] = mean_loss(peers.COCOB)
    if peers.HAS_VOWPAL_WABBIT and batch_size == 1:
        with tempfile.TemporaryDirectory() as folder:
            peers.write_for_vowpal_wabbit(stream, path := Path(folder, "examples"))
            bits = max(24, 1 + start["table"].size.bit_length())
            for name, flags in MODES.items():
                results[name] = peers.vowpal_wabbit(path, stream.classes, bits, *flags)
    return results


def rates(count: int, rounds: int, large_bits: int) -> dict[str, float]:
    """Returns examples a second. All but Vowpal Wabbit start from ids in memory."""
    rng = np.random.default_rng(0)
    labels = rng.integers(2, size=count).astype("float32")
    ids = {
        b: rng.integers(2**b, size=(count, IDS), dtype="int32")
        for b in (BITS, large_bits)
    }
    runs, counts = {}, {}

    def enter(name: str, learner: Any, size: int, bits: int, count: int) -> None:
        name = f"{name}, {f'batches of {size}' if size > 1 else 'one at a time'}"
        name += f", 2^{bits} entries" * (bits != BITS)
        stream = (
            ids[bits][:count].reshape(-1, size, IDS),
            labels[:count].reshape(-1, size),
        )
        runs[name], counts[name] = _pass(learner, bits, *stream), count

    for size in (64, 1):
        enter("ada_exp", OURS, size, BITS, count)
        enter("ada_exp", OURS, size, large_bits, count)
        for name, learner in peers.TUNED.items():
            enter(name, learner, size, BITS, count)
    enter("COCOB", peers.COCOB, 64, BITS, min(count, 4096))
    with tempfile.TemporaryDirectory() as folder:
        if peers.HAS_VOWPAL_WABBIT:
            starts, flat = IDS * np.arange(count + 1), ids[BITS].ravel()
            features = scipy.sparse.csr_array((np.ones(len(flat)), flat, starts))
            path = Path(folder, "examples")
            peers.write_for_vowpal_wabbit(Stream(features, labels, 2), path)
            name = f"{VOWPAL_WABBIT}, from a text file"
            runs[name], counts[name] = lambda: peers.vowpal_wabbit(path, 2, BITS), count
        seconds = median_seconds(runs, rounds, warm_up=1)
    return {name: counts[name] / seconds[name] for name in runs}


def _pass(learner: Any, bits: int, *stream: np.ndarray) -> Callable[[], Any]:
    def step(state: Any, batch: Any) -> tuple[Any, None]:
        def loss(rows: dict[str, jax.Array]) -> jax.Array:
            scores = rows["table"].sum(-1) + rows["bias"]
            return linear.losses(scores, batch[1], classes=2).mean()

        ids = {"table": batch[0], "bias": None}
        return learner.update(
            jax.grad(loss)(learner.read(state, ids)), state, ids
        ), None

    scan = jax.jit(lambda *given: jax.lax.scan(step, *given)[0], donate_argnums=0)
    state, batches = learner.init(linear.zeros(2**bits)), jax.device_put(stream)

    def run() -> Any:
        nonlocal state
        state = scan(state, batches)
        return state

    return run


@functools.partial(jax.jit, static_argnums=(0, 1))
def regret(method: str, rounds: int, key: jax.Array) -> jax.Array:
    """Returns the regret on the paper's logistic problem, with no ball."""
    stream, optimizer = paper.Stream((10_000,), 100), getattr(eg, method)()
    target_key, stream_key = jax.random.split(key)
    target, _ = stream.target(target_key)

    def step(carry: Any, key: jax.Array) -> tuple[Any, jax.Array]:
        example = stream.example(key, target)
        value, grads = jax.value_and_grad(paper.loss)(carry[0], example)
        updates, state = optimizer.update(grads, carry[1], carry[0])
        return (carry[0] + updates, state), value - paper.loss(target, example)

    start = jnp.zeros_like(target)
    keys = jax.random.split(stream_key, rounds)
    return jax.lax.scan(step, (start, optimizer.init(start)), keys)[1].sum()
