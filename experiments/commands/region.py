"""The ``region`` subcommand."""

import functools
from pathlib import Path
from typing import Any

import click
import jax
import numpy as np
from matplotlib.figure import Figure

import expgrad_jax as eg
from experiments.common import options, pictures, plots
from experiments.imagenet import hub
from experiments.imagenet.resnet import SIDE, ResNet


@click.command()
@click.argument("photo", type=click.Path(path_type=Path), required=False)
@options.model
@click.option(
    "--area",
    type=click.FloatRange(0, 1, min_open=True),
    help="The share of the photo that each region takes. By default the least that "
    "works.",
)
@click.option("--black-box", is_flag=True, help="Use no gradients of the network.")
@options.seed
@options.out
def region(
    photo: Path | None,
    model: str,
    area: float | None,
    black_box: bool,
    seed: int,
    out: Path,
) -> None:
    """Draw the region that keeps a photo's label, and the one whose loss alters it.

    PHOTO has at most 120 megapixels and 500 MB. The network sees all of it, scaled to
    about 224 x 224 pixels. By default it is scikit-image's cup of coffee.
    """
    image = pictures.read_whole(photo or pictures.COFFEE, SIDE)[None]
    predict = functools.partial(jax.jit(ResNet.__call__), hub.load_resnet(model))
    logits = np.asarray(predict(image))[0]
    names, label = hub.class_names(model, len(logits)), int(logits.argmax())

    def verdict(shown: np.ndarray) -> str:
        chances = np.asarray(jax.nn.softmax(predict(shown)))[0]
        text = f"{names[chances.argmax()]} {chances.max():.0%}"
        same = chances.argmax() == label
        return text if same else f"{text}, {names[label]} {chances[label]:.0%}"

    views: list[tuple[str, Any, Any]] = [(f"The photo\n{verdict(image)}", image, None)]
    click.echo(views[0][0].replace("\n", ": "))
    for remove in (False, True):
        result = eg.explain.region(
            predict,
            image,
            area=area,
            remove=remove,
            black_box=black_box,
            key=jax.random.key(seed),
        )
        caption = f"{_headline(result, remove)}\n{verdict(result.input)}"
        views.append((caption, result.input, result.mask[0]))
        click.echo(caption.replace("\n", ": "))

    height = min(3.6 * image.shape[1] / image.shape[2], 6) + 0.7
    figure = Figure(figsize=(11, height), layout="compressed")
    for axis, (caption, shown, mask) in zip(figure.subplots(1, 3), views, strict=True):
        axis.imshow(shown[0].clip(0, 1))
        if mask is not None and mask.min() < 0.5 < mask.max():
            axis.contour(mask, [0.5], colors="white", linewidths=1.5)
        axis.set_title(caption, parse_math=False)
        axis.set_axis_off()
    plots.save_figure(figure, out / "region.png")
    click.echo(f"Wrote {out / 'region.png'}.")


def _headline(result: eg.explain.Region, remove: bool) -> str:
    share = f"{100 * result.area[0]:.2g}%" if result.area[0] < 0.99 else "100%"
    if not result.found[0]:
        return f"No region found that {'alters' if remove else 'keeps'} the label"
    if not result.area[0]:
        return "The blurred photo keeps the label"
    return f"Without this {share}" if remove else f"This {share} alone"
