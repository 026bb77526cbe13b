"""The ``lora`` subcommand."""

import itertools
import time
from pathlib import Path
from typing import Any

import click
import jax
import numpy as np
from tqdm import tqdm

from experiments.common import bert, options
from experiments.common.files import InputError, save_report
from experiments.common.tables import print_table
from experiments.speed.fine_tuning import BATCH_SIZE, METHODS, Tuner

# Each method gets four pairs of a learning rate and `l1`.
Setting = tuple[float, float]
SETTINGS = {
    "all weights": [(rate, 0.0) for rate in (1e-4, 3e-4, 1e-3, 3e-3)],
    "LoRA": [(rate, 0.0) for rate in (3e-4, 1e-3, 3e-3, 1e-2)],
    "proximal": list(itertools.product((3e-4, 1e-3), (0.05, 0.1))),
}
COLUMNS = {
    "loss": ".3f",
    "accuracy": ".3f",
    "mean rank": ".1f",
    "late step (ms)": ".0f",
    "run (s)": ".1f",
    "memory (MB)": ".0f",
}


@click.command()
@click.argument("sentences", type=click.Path(path_type=Path))
@click.option(
    "--model",
    default=bert.NAME,
    help="The sentence encoder on Hugging Face, or a folder with its files.",
)
@click.option("--steps", type=click.IntRange(20), default=300, help="Updates a run.")
@click.option("--seeds", type=options.POSITIVE, default=2, help="Runs to average.")
@options.out
def lora(sentences: Path, model: str, steps: int, seeds: int, out: Path) -> None:
    """Fine-tune the top half of an encoder with `proximal`, with LoRA, and in full.

    SENTENCES is a shuffled UTF-8 file. After a header, each line has a class, a tab and
    a sentence. Each method's setting is chosen on validation sentences.
    """
    encoder = bert.Encoder.load(model)
    classes, (train, test, validation) = _examples(encoder, sentences)
    tuners = {
        name: Tuner(method, encoder.upper, encoder.head_size, classes, steps)
        for name, method in METHODS.items()
    }

    def validation_loss(name: str, setting: Setting) -> float:
        params, _ = _train({name: tuners[name]}, {name: setting}, train, 0)[name]
        return float(tuners[name].scores(params, validation)[0])

    chosen = {
        name: min(tqdm(SETTINGS[name], name), key=lambda s: validation_loss(name, s))
        for name in tuners
    }
    results: dict[str, list[dict[str, float]]] = {name: [] for name in tuners}
    for seed in tqdm(range(1, seeds + 1), "seeds"):
        for name, (params, seconds) in _train(tuners, chosen, train, seed).items():
            tuner = tuners[name]
            figures = (
                *tuner.scores(params, test),
                np.mean(tuner.ranks(params)),
                1000 * np.median(seconds[-steps // 4 :]),
                sum(seconds),
                tuner.bytes(tuple(column[:BATCH_SIZE] for column in train)) / 1e6,
            )
            results[name].append(dict(zip(COLUMNS, map(float, figures), strict=True)))
    settings = {"steps": steps, "seeds": seeds, "chosen": chosen}
    save_report(out / "lora.json", settings, results)
    print_table(
        ["method", "rate, l1", *COLUMNS],
        (
            [name, str(chosen[name])]
            + [format(np.mean([r[k] for r in runs]), f) for k, f in COLUMNS.items()]
            for name, runs in results.items()
        ),
    )
    click.echo(f"Wrote {out / 'lora.json'}.")


def _examples(encoder: bert.Encoder, path: Path) -> tuple[int, list[Any]]:
    """Returns the number of classes, and the three sets of examples."""
    labels = {cells[-1]: cells[0] for cells in bert.read_lines(path)[1:] if cells[1:]}
    if len(set(labels.values())) < 2:
        raise InputError(f"{path} needs two classes, each before a tab and a sentence.")
    tokens = encoder.tokens(list(labels))
    classes, codes = np.unique([labels[text] for text in tokens], return_inverse=True)
    ids = np.array(list(tokens.values()))
    return len(classes), bert.split(encoder.halfway(ids), ids > 0, codes)


def _train(
    tuners: dict[str, Tuner], settings: dict[str, Setting], train: Any, seed: int
) -> dict[str, tuple[Any, list[float]]]:
    """Trains the methods in turns, and returns their parameters and steps' times."""
    carries = {name: tuner.start(seed) for name, tuner in tuners.items()}
    seconds: dict[str, list[float]] = {name: [] for name in tuners}
    shape = next(iter(tuners.values())).steps, BATCH_SIZE
    for rows in np.random.default_rng(seed).integers(len(train[0]), size=shape):
        batch = tuple(column[rows] for column in train)
        for name, tuner in tuners.items():
            start = time.perf_counter()
            carry = tuner.step(carries[name], tuner.layers, batch, *settings[name])
            carries[name] = jax.block_until_ready(carry)
            seconds[name].append(time.perf_counter() - start)
    return {name: (carries[name][0], seconds[name]) for name in tuners}
