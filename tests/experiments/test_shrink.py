import json

import jax
import numpy as np
import pytest
import safetensors.numpy
import tokenizers

from experiments.cifar.dataset import Images
from experiments.commands import shrink
from experiments.common import bert
from experiments.shrinking import ours, resnet
from tests.support import exhaustive

WORDS = ["[PAD]", "[UNK]", *"abcdefgh"]


@pytest.fixture
def encoder(tmp_path):
    """A folder with a random BERT of width 8, and a file of sentences for it."""
    rng = np.random.default_rng(0)
    shapes = {"intermediate.dense": (16, 8), "output.dense": (8, 16)}
    parts = {
        f"encoder.layer.{k}.{name}": (8,)
        if "Norm" in name
        else shapes.get(name, (8, 8))
        for k in range(4)
        for name in bert.PARTS.values()
    } | {"embeddings.LayerNorm": (8,)}
    for name in ("word", "position", "token_type"):
        parts[f"embeddings.{name}_embeddings"] = (24, 8)
    weights = {}
    for name, shape in parts.items():
        weights[f"{name}.weight"] = np.float32(rng.normal(size=shape) / 2)
        weights[f"{name}.bias"] = np.float32(rng.normal(size=shape[0]) / 9)
    safetensors.numpy.save_file(weights, tmp_path / "model.safetensors")
    config = {"hidden_size": 8, "num_attention_heads": 4, "num_hidden_layers": 4}
    (tmp_path / "config.json").write_text(json.dumps(config))
    vocabulary = {word: k for k, word in enumerate(WORDS)}
    tokenizer = tokenizers.Tokenizer(tokenizers.models.WordLevel(vocabulary, "[UNK]"))
    tokenizer.pre_tokenizer = tokenizers.pre_tokenizers.Whitespace()
    tokenizer.save(str(tmp_path / "tokenizer.json"))
    lines = [" ".join(rng.choice(WORDS[2:], 6)) for _ in range(200)]
    lines = [f"{'a' in line}\t{line}" for line in lines]
    (tmp_path / "sentences.tsv").write_text("\n".join(["label\ttext", *lines]))
    return ["--network", "minilm", "--model", tmp_path, "--sentences", "sentences.tsv"]


@exhaustive
def test_an_encoder_is_shrunk_reported_and_resumed(run, encoder, tmp_path, monkeypatch):
    arguments = "shrink", *encoder, "--steps", 30, "--seeds", 2
    assert run(*arguments)[0] == 0
    monkeypatch.setattr(shrink, "with_sparsify", lambda *_: None)
    assert run(*arguments)[0] == 0
    results = json.loads((tmp_path / "results/shrink-minilm.json").read_text())[
        "results"
    ]
    (dense,), small = results["pretrained"], results["sparsify"]
    assert abs(dense["quality"]) < 1e-6
    # 24 neurons have 17 weights each, and 4 heads have 70.
    assert [dense["parameters"] - x["parameters"] for x in small] == [
        24 * 17 + 4 * 70
    ] * 2
    assert all(1e-6 < x["quality"] < 0.5 for x in small)
    assert (tmp_path / "results/shrink-minilm.png").exists()


@exhaustive
def test_lora_and_proximal_are_compared(run, encoder, tmp_path):
    assert run("lora", "sentences.tsv", "--model", tmp_path, "--steps", 40)[0] == 0
    results = json.loads((tmp_path / "results/lora.json").read_text())["results"]
    full, ours = (results[name][0] for name in ("all weights", "proximal"))
    assert ours["mean rank"] < full["mean rank"]
    assert all(run["loss"] < 0.8 for runs in results.values() for run in runs)


def test_too_few_sentences_are_refused(run, encoder, tmp_path):
    (tmp_path / "sentences.tsv").write_text("a b\nc d\n")
    status, _, error = run("shrink", *encoder)
    assert status == 1
    assert "has 2 distinct sentences" in error


@exhaustive
def test_each_block_of_the_resnet_keeps_half_of_its_inner_channels(monkeypatch):
    pixels = np.random.default_rng(0).integers(256, size=(10, 32, 32, 3), dtype="uint8")
    monkeypatch.setattr(
        resnet, "load_cifar10", lambda *_: Images(pixels, np.arange(10))
    )
    monkeypatch.setattr(resnet, "BATCH_SIZE", 2)
    job = resnet.resnet20(None)
    small = ours.with_sparsify(job, 4)(1e-3, 0)
    blocks = small["statistics"]["blocks"].values()
    widths = [len(block["conv1"]["norm"]["var"]) for block in blocks]
    assert widths == [8, 8, 8, 16, 16, 16, 32, 32, 32]
    assert np.isfinite(jax.jit(job.loss)(small, job.test[0])[0])
