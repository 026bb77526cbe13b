"""A pretrained BERT sentence encoder, whose top half is to be trained."""

import json
from pathlib import Path
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import safetensors.numpy
import tokenizers

from experiments.common.files import InputError, reading
from experiments.common.hub import download

NAME = "sentence-transformers/all-MiniLM-L6-v2"
LENGTH = 24  # Sentences with more tokens are left out.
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


class Encoder(NamedTuple):
    """The stored arrays of a model, and its two halves as `encode` takes them."""

    weights: dict[str, np.ndarray]
    lower: dict[str, Any]
    upper: dict[str, Any]
    head_size: int
    tokenizer: Any

    @classmethod
    def load(cls, model: str) -> Self:
        """Reads a model on Hugging Face, or a folder with its files."""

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
            return cls(weights, lower, upper, head_size, tokenizer.compile())

    def tokens(self, sentences: list[str]) -> dict[str, list[int]]:
        """Returns the padded tokens of the distinct sentences of several words."""
        texts = [text for text in dict.fromkeys(sentences) if " " in text.strip()]
        rows = zip(texts, self.tokenizer.encode_batch(texts), strict=True)
        short = [(text, row.ids) for text, row in rows if len(row.ids) <= LENGTH]
        if len(short) < 100:
            raise InputError(
                f"The file has {len(short)} distinct sentences of up to {LENGTH} "
                "tokens; give at least 100, one on each line."
            )
        return {t: ids + [0] * (LENGTH - len(ids)) for t, ids in short[: SPLIT.sum()]}

    def halfway(self, ids: np.ndarray) -> np.ndarray:
        """Returns the output of the lower layers."""
        words, positions, kinds = (
            self.weights[f"embeddings.{name}_embeddings.weight"]
            for name in ("word", "position", "token_type")
        )

        @jax.jit
        def apply(lower: Any, x: jax.Array, mask: jax.Array) -> jax.Array:
            x = _norm(_part(self.weights, "embeddings.LayerNorm"), x)
            return encode(lower, x, mask, self.head_size)

        blocks = np.split(ids, range(100, len(ids), 100))
        inputs = ((words[b] + positions[:LENGTH] + kinds[0], b > 0) for b in blocks)
        return np.concatenate([apply(self.lower, *pair) for pair in inputs])


def read_lines(path: Path) -> list[list[str]]:
    """Returns the cells between the tabs of each line."""
    with reading(path, "a UTF-8 file with a sentence on each line"):
        return [line.split("\t") for line in path.read_text("utf-8-sig").splitlines()]


def split(*columns: np.ndarray) -> list[tuple[np.ndarray, ...]]:
    """Returns the examples for training, for the test, and for validation."""
    ends = np.cumsum(SPLIT)[:2] * len(columns[0]) // SPLIT.sum()
    return list(zip(*(np.split(column, ends) for column in columns), strict=True))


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
    rows, kernel = x.reshape(-1, x.shape[-1]), part["kernel"]
    if isinstance(kernel, tuple):  # LoRA's two factors follow the kernel.
        rows = rows @ kernel[0] + rows @ kernel[1] @ kernel[2]
    else:
        rows = rows @ kernel
    return (rows + part["bias"]).reshape(*x.shape[:-1], -1)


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
