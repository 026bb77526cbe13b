"""The top half of a BERT sentence encoder learns to keep the model's own embeddings."""

import functools
import re
import zlib
from pathlib import Path
from pydoc_data.topics import topics

import jax
import numpy as np

import expgrad_jax as eg
from experiments.common import bert
from experiments.shrinking.job import Batch, Job, Network, in_batches

BATCH_SIZE = 16


def minilm(model: str, sentences: Path | None) -> Job:
    """Removes 75% of the neurons and half of the heads from the top layers."""
    encoder = bert.Encoder.load(model)
    ids = np.array(list(encoder.tokens(_sentences(sentences)).values()))
    upper, head_size = encoder.upper, encoder.head_size
    embed = functools.partial(bert.embed, head_size=head_size)
    inputs = encoder.halfway(ids), ids > 0
    targets = [jax.jit(embed)(upper, *batch) for batch in in_batches(inputs, 100)]
    train, test, validation = bert.split(*inputs, np.concatenate(targets))
    words = encoder.weights["embeddings.word_embeddings.weight"]

    def error(network: Network, batch: Batch) -> jax.Array:
        x, mask, target = batch
        return 1 - (embed(network["params"], x, mask) * target).sum(1).mean()

    def draw(rng: np.random.Generator) -> Batch:
        rows = rng.integers(len(train[0]), size=BATCH_SIZE)
        return tuple(column[rows] for column in train)

    reading_axes = {
        f"{p}/{leaf}": -1 for p in bert.PROJECTIONS for leaf in ("kernel", "bias")
    }
    neurons = eg.Units({"up/kernel": -1, "up/bias": -1, "down/kernel": -2})
    heads = eg.Units(reading_axes | {"out/kernel": -2}, size=head_size)
    return Job(
        "MiniLM",
        {"params": upper, "statistics": {}},
        (neurons, heads),
        (0.75, 0.5),
        "error (1 - cosine)",
        min,
        lambda network, batch: (error(network, batch), {}),
        jax.jit(error),
        draw,
        in_batches(validation, 100),
        in_batches(test, 100),
        zlib.crc32(ids.tobytes() + words.tobytes()),
    )


def _sentences(path: Path | None) -> list[str]:
    """Returns the longest cell of each line, or the sentences of Python's own help."""
    if path is None:
        text = " ".join(" ".join(topics.values()).split())
        found = sorted(set(re.findall(r"[A-Za-z][^.,;:]{20,}[.,;:]", text)))
        return np.random.default_rng(0).permutation(found).tolist()
    return [max(cells, key=len) for cells in bert.read_lines(path)]
