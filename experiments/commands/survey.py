"""The ``survey`` subcommand."""

from pathlib import Path

import click
import numpy as np

from experiments.cifar.dataset import load_cifar10, to_unit_range
from experiments.cifar.resnet import load_classifier
from experiments.cifar.training import predict_labels
from experiments.common import options
from experiments.common.files import InputError, save_report
from experiments.common.tables import print_table
from expgrad_jax import explain


@click.command()
@options.cifar
@options.weights
@click.option(
    "--images",
    type=options.POSITIVE,
    default=100,
    help="Correctly classified test images. The black box gets the first fifth.",
)
@options.out
def survey(data: Path | None, weights: Path | None, images: int, out: Path) -> None:
    """Measure how often the default explanations are valid, and how small they are."""
    classifier, test = load_classifier(weights), load_cifar10(data, "test")
    correct = predict_labels(classifier, test.pixels) == test.labels
    click.echo(f"Accuracy {correct.mean():.1%} on {len(correct)} test images.")
    if not correct.any():
        raise InputError("none is classified correctly; check --data and --weights.")
    x = to_unit_range(test.pixels[correct][:images])
    few = x[: max(len(x) // 5, 1)]
    explanations = {
        "PN": explain.pertinent_negative(
            classifier, x, lower=0, upper=1, progress=True
        ),
        "PP": explain.pertinent_positive(classifier, x, progress=True),
        "PN, black box": explain.pertinent_negative(
            classifier, few, lower=0, upper=1, black_box=True, progress=True
        ),
    }
    results = {}
    for kind, result in explanations.items():
        sizes = np.count_nonzero(result.delta[result.found], axis=(1, 2, 3))
        results[kind] = {
            "images": len(result.found),
            "valid": len(sizes),
            "empty": int((sizes == 0).sum()),
            "median features": float(np.median(sizes[sizes > 0])) if sizes.any() else 0,
            "most features": int(sizes.max(initial=0)),
            "median queries": float(np.median(result.queries)),
            "most queries": int(result.queries.max()),
        }
    settings = {"images": images, "weights": weights.name if weights else "shipped"}
    save_report(out / "survey.json", settings, {"accuracy": correct.mean()} | results)
    print_table(["", *results["PN"]], ([k, *r.values()] for k, r in results.items()))
    click.echo(f"Wrote {out / 'survey.json'}.")
