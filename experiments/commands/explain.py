"""The ``explain`` subcommand."""

from pathlib import Path
from typing import Any

import click
import jax
import numpy as np
from matplotlib.figure import Figure

import expgrad_jax as eg
from experiments.cifar.dataset import CLASSES, to_unit_range
from experiments.cifar.photos import read_photo
from experiments.cifar.resnet import load_classifier
from experiments.common import options, plots
from experiments.common.files import reading
from experiments.common.pictures import CAT


@click.command()
@click.argument("image", type=click.Path(path_type=Path), required=False)
@options.weights
@click.option(
    "--target",
    type=click.Choice(CLASSES),
    help="The class for the pertinent negative to reach. By default any other.",
)
@click.option("--black-box", is_flag=True, help="Use no gradients of the network.")
@options.seed
@options.out
def explain(
    image: Path | None,
    weights: Path | None,
    target: str | None,
    black_box: bool,
    seed: int,
    out: Path,
) -> None:
    """Draw a picture with its pertinent positive and pertinent negative.

    IMAGE is any photograph, of which the network sees the central square at 32 x 32.
    By default it is scikit-image's cat.
    """
    with reading(image or CAT, "a picture"):
        x = to_unit_range(read_photo(image or CAT))[None]
    classifier = load_classifier(weights)
    shared: dict[str, Any] = {"black_box": black_box, "key": jax.random.key(seed)}
    positive = eg.explain.pertinent_positive(classifier, x, **shared)
    negative = eg.explain.pertinent_negative(
        classifier,
        x,
        lower=0.0,
        upper=1.0,
        target=None if target is None else CLASSES.index(target),
        **shared,
    )
    captions = [
        f"Input: {CLASSES[positive.label[0]]}\nas the network sees it",
        _caption("Pertinent positive", positive, "kept on black"),
        _caption("Pertinent negative", negative, "changed"),
    ]
    figure = Figure(figsize=(10, 3.9), layout="constrained")
    views = [
        (x, 0 * x),
        (positive.input, positive.delta),
        (negative.input, negative.delta),
    ]
    for axis, caption, (shown, delta) in zip(
        figure.subplots(1, 3), captions, views, strict=True
    ):
        axis.imshow(shown[0], interpolation="nearest")
        rows, columns = np.nonzero(delta[0].any(axis=-1))
        axis.scatter(columns, rows, 190, facecolors="none", edgecolors="white")
        axis.set_title(caption)
        axis.set_axis_off()
        click.echo(caption.replace("\n", ", "))
    plots.save_figure(figure, out / "explain.png")
    click.echo(f"Wrote {out / 'explain.png'}.")


def _caption(kind: str, result: eg.explain.Explanation, verb: str) -> str:
    if not result.found[0]:
        return f"{kind}\nnone found"
    count = np.count_nonzero(result.delta)
    detail = f"{count} of {result.delta.size:,} values {verb}"
    return f"{kind}: {CLASSES[result.new_label[0]]}\n" + (
        detail if count else "empty: black alone has this label"
    )
