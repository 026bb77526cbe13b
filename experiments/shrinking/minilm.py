"""The top half of a BERT sentence encoder learns to keep the model's own embeddings."""

import json
import re
import zlib
from pathlib import Path
from pydoc_data.topics import topics
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import safetensors.numpy
import tokenizers

import expgrad_jax as eg
from experiments.common.files import InputError, reading
from experiments.common.hub import download
from experiments.shrinking.job import Batch, Job, Network, in_batches

NAME = "sentence-transformers/all-MiniLM-L6-v2"
LENGTH = 24  # Sentences with more tokens are left out.
BATCH_SIZE = 16
# At most so many sentences are for training, for the test, and for validation.
SPLIT = np.array([3200, 600, 400])
NORM_EPSILON = 1e-12
PARTS = {
    "query": "attention.self.query",
    "key": "attention.self.key",
    "value": "attention.self.value",
    "out": "attention.output.dense",
    "norm1": "attention.output.LayerNorm",
    "up": "intermediate.dense",
    "down": "output.dense",
    "norm2": "output.LayerNorm",
}
PROJECTIONS = ("query", "key", "value")


def minilm(model: str, sentences: Path | None) -> Job:
    """Removes 75% of the neurons and half of the heads from the top layers."""

    def file(name: str) -> Path:
        return Path(model, name) if Path(model).is_dir() else download(model, name)

    with reading(path := file("config.json"), "a BERT model's configuration"):
        config = json.loads(path.read_bytes())
        head_size = config["hidden_size"] // config["num_attention_heads"]
        depth = config["num_hidden_layers"]
    with reading(path := file("model.safetensors"), "a BERT model's weights"):
        weights = safetensors.numpy.load_file(path)
        lower = _layers(weights, range(depth // 2))
        upper = _layers(weights, range(depth // 2, depth))
    with reading(path := file("tokenizer.json"), "a tokenizer"):
        tokenizer = tokenizers.Tokenizer.from_file(str(path))
        tokenizer.padding = None
        compiled = tokenizer.compile()
    ids = _tokens(compiled, _sentences(sentences))

    @jax.jit
    def examples(lower: Any, upper: Any, x: jax.Array, mask: jax.Array) -> Any:
        x = _norm(_part(weights, "embeddings.LayerNorm"), x)
        x = encode(lower, x, mask, head_size)
        return x, mask, embed(upper, x, mask, head_size)

    words, positions, kinds = (
        weights[f"embeddings.{name}_embeddings.weight"]
        for name in ("word", "position", "token_type")
    )
    inputs = words[ids] + positions[:LENGTH] + kinds[0], ids > 0
    blocks = [examples(lower, upper, *batch) for batch in in_batches(inputs, 100)]
    columns = [np.concatenate(column) for column in zip(*blocks, strict=True)]
    ends = np.cumsum(SPLIT)[:2] * len(ids) // SPLIT.sum()
    train, test, validation = zip(*(np.split(c, ends) for c in columns), strict=True)

    def error(network: Network, batch: Batch) -> jax.Array:
        x, mask, target = batch
        return 1 - (embed(network["params"], x, mask, head_size) * target).sum(1).mean()

    def draw(rng: np.random.Generator) -> Batch:
        rows = rng.integers(len(train[0]), size=BATCH_SIZE)
        return tuple(column[rows] for column in train)

    reading_axes = {
        f"{p}/{leaf}": -1 for p in PROJECTIONS for leaf in ("kernel", "bias")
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


def encode(layers: Any, x: Any, mask: Any, head_size: int) -> jax.Array:
    """Applies layers of any widths. ``mask`` is false for padding."""
    for _, layer in sorted(layers.items()):
        query, key, value = (
            _dense(layer[name], x).reshape(*mask.shape, -1, head_size).swapaxes(1, 2)
            for name in PROJECTIONS
        )
        logits = query @ key.mT / head_size**0.5
        mixed = jax.nn.softmax(jnp.where(mask[:, None, None], logits, -1e9)) @ value
        mixed = mixed.swapaxes(1, 2).reshape(*mask.shape, -1)
        x = _norm(layer["norm1"], x + _dense(layer["out"], mixed))
        hidden = jax.nn.gelu(_dense(layer["up"], x), approximate=False)
        x = _norm(layer["norm2"], x + _dense(layer["down"], hidden))
    return x


def embed(layers: Any, x: Any, mask: Any, head_size: int) -> jax.Array:
    """Returns each sentence's mean token, at unit length."""
    total = (encode(layers, x, mask, head_size) * mask[..., None]).sum(1)
    return total / jnp.linalg.norm(total, axis=1, keepdims=True)


def _dense(part: Any, x: jax.Array) -> jax.Array:
    rows = x.reshape(-1, x.shape[-1]) @ part["kernel"] + part["bias"]
    return rows.reshape(*x.shape[:-1], -1)


def _norm(part: Any, x: jax.Array) -> jax.Array:
    return jax.nn.standardize(x, epsilon=NORM_EPSILON) * part["scale"] + part["bias"]


def _layers(weights: dict[str, np.ndarray], numbers: range) -> dict[str, Any]:
    return {
        f"layer{k:02}": {
            name: _part(weights, f"encoder.layer.{k}.{stored}")
            for name, stored in PARTS.items()
        }
        for k in numbers
    }


def _part(weights: dict[str, np.ndarray], name: str) -> dict[str, np.ndarray]:
    weight = np.ascontiguousarray(weights[f"{name}.weight"].T)
    kind = "kernel" if weight.ndim == 2 else "scale"
    return {kind: weight, "bias": weights[f"{name}.bias"]}


def _sentences(path: Path | None) -> list[str]:
    """Returns the longest cell of each line, or the sentences of Python's own help."""
    if path is None:
        text = " ".join(" ".join(topics.values()).split())
        found = sorted(set(re.findall(r"[A-Za-z][^.,;:]{20,}[.,;:]", text)))
        return np.random.default_rng(0).permutation(found).tolist()
    with reading(path, "a UTF-8 file with a sentence on each line"):
        lines = path.read_text("utf-8-sig").splitlines()
    return [max(line.split("\t"), key=len) for line in lines]


def _tokens(tokenizer: Any, sentences: list[str]) -> np.ndarray:
    """Returns the padded tokens of the distinct sentences of several words."""
    texts = [text for text in dict.fromkeys(sentences) if " " in text.strip()]
    rows = [row.ids for row in tokenizer.encode_batch(texts) if len(row.ids) <= LENGTH]
    if len(rows) < 100:
        raise InputError(
            f"--sentences has {len(rows)} distinct sentences of up to {LENGTH} tokens; "
            "give at least 100, one on each line."
        )
    return np.array([row + [0] * (LENGTH - len(row)) for row in rows[: SPLIT.sum()]])
