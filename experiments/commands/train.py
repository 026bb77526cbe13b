"""The ``train`` subcommand."""

import zlib
from pathlib import Path

import click

from experiments.cifar import resnet, training
from experiments.cifar.dataset import load_cifar10
from experiments.common import options
from experiments.common.files import Checkpoint, InputError, save_report


@click.command()
@options.cifar
@click.option("--epochs", type=options.POSITIVE, default=20, help="Cycle length.")
@click.option("--batch-size", type=options.POSITIVE, default=25, help="Images a step.")
@options.seed
@options.out
def train(
    data: Path | None, epochs: int, batch_size: int, seed: int, out: Path
) -> None:
    """Train the ResNet20 on CIFAR-10.

    Run the same command again to resume after an interruption.
    """
    images, test = load_cifar10(data, "train"), load_cifar10(data, "test")
    if batch_size > len(images.labels):
        raise InputError(f"--batch-size must be at most {len(images.labels)} here.")
    recipe = {"epochs": epochs, "batch_size": batch_size, "seed": seed}
    settings = recipe | {"data_crc32": zlib.crc32(images.pixels.tobytes())}
    checkpoint = Checkpoint(out / "train-checkpoint.npz", settings)
    model = training.train(images, checkpoint, **recipe)
    resnet.save_weights(model, out / "resnet20.npz")
    labels = training.predict_labels(resnet.as_classifier(model), test.pixels)
    accuracy = float((labels == test.labels).mean())
    save_report(out / "train.json", settings, {"test_accuracy": accuracy})
    click.echo(f"Test accuracy {accuracy:.2%}. Wrote {out / 'resnet20.npz'}.")
