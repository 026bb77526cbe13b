"""The ``region`` subcommand."""

import difflib
import functools
import textwrap
from pathlib import Path
from typing import Any

import click
import jax
import numpy as np
from matplotlib.figure import Figure

import expgrad_jax as eg
from experiments.common import options, pictures, plots
from experiments.common.files import InputError
from experiments.imagenet import hub
from experiments.imagenet.resnet import SIDE, ResNet

CLEAR_LEAD = 4  # After a removal, another class is this many times as probable.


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
@click.option(
    "--label",
    "wanted",
    metavar="CLASS",
    help="The class to explain, by name or number. By default the network's.",
)
def region(
    photo: Path | None,
    model: str,
    area: float | None,
    black_box: bool,
    seed: int,
    out: Path,
    wanted: str | None = None,
) -> None:
    """Draw the region that keeps a photo's label, and the one whose loss alters it.

    PHOTO has at most 120 megapixels and 500 MB. The network sees all of it, scaled to
    about 224 x 224 pixels. By default it is scikit-image's cup of coffee. The loss must
    make another class four times as probable as the label.
    """
    image = pictures.read_whole(photo or pictures.COFFEE, SIDE)[None]
    predict = functools.partial(jax.jit(ResNet.__call__), hub.load_resnet(model))
    logits = np.asarray(predict(image))[0]
    names = hub.class_names(model, len(logits))
    label = int(logits.argmax()) if wanted is None else _class_number(wanted, names)
    handicap = np.float32(np.log(CLEAR_LEAD) * (np.arange(len(logits)) == label))

    def verdict(shown: np.ndarray) -> str:
        chances = np.asarray(jax.nn.softmax(predict(shown)))[0]
        classes = dict.fromkeys((chances.argmax(), label))
        return "\n".join(
            f"{names[k]} (probability {_percent(chances[k])})" for k in classes
        )

    views: list[tuple[str, Any, Any]] = [(f"The photo\n{verdict(image)}", image, None)]
    click.echo(views[0][0].replace("\n", ": ", 1).replace("\n", ", "))
    for remove in (False, True):
        result = eg.explain.region(
            (lambda shown: predict(shown) + handicap) if remove else predict,
            image,
            label=label,
            area=area,
            remove=remove,
            black_box=black_box,
            key=jax.random.key(seed),
        )
        caption = f"{_headline(result, remove, names[label])}\n{verdict(result.input)}"
        views.append((caption, result.input, result.mask[0]))
        click.echo(caption.replace("\n", ": ", 1).replace("\n", ", "))

    height = min(3.6 * image.shape[1] / image.shape[2], 6) + 0.9
    figure = Figure(figsize=(11, height), layout="compressed")
    for axis, (caption, shown, mask) in zip(figure.subplots(1, 3), views, strict=True):
        axis.imshow(shown[0].clip(0, 1))
        if mask is not None and mask.min() < 0.5 < mask.max():
            axis.contour(mask, [0.5], colors="white", linewidths=1.5)
        lines = [textwrap.fill(line, 40) for line in caption.splitlines()]
        axis.set_title("\n".join(lines), parse_math=False, fontsize=11)
        axis.set_axis_off()
    plots.save_figure(figure, out / "region.png")
    click.echo(f"Wrote {out / 'region.png'}.")


def _class_number(wanted: str, names: list[str]) -> int:
    """Looks a class up by its number or its name, in any case."""
    if wanted.isdecimal() and int(wanted) < len(names):
        return int(wanted)
    spelt = [name.casefold().replace("_", " ") for name in names]
    asked = wanted.casefold().replace("_", " ").strip()
    exact = [k for k, name in enumerate(spelt) if name == asked]
    if len(exact) == 1:
        return exact[0]
    close = difflib.get_close_matches(asked, spelt)
    near = exact or [
        k for k, name in enumerate(spelt) if asked in name or name in close
    ]
    offers = ", ".join(f"{names[k]} ({k})" for k in near[:8])
    raise InputError(
        f"--label {wanted!r} names {'several classes' if exact else 'no class'}. Give "
        f"a name, or a number from 0 to {len(names) - 1}"
        + (f", such as {offers}." if near else ".")
    )


def _headline(result: eg.explain.Region, remove: bool, name: str) -> str:
    if not result.found[0]:
        return f"No region found that {'clearly removes' if remove else 'shows'} {name}"
    if not result.area[0]:
        return (
            f"Nothing to remove: {name} is far behind"
            if remove
            else "The blurred photo keeps the label"
        )
    share = f"{_percent(result.area[0])} of the area"
    return f"Without this {share}" if remove else f"This {share} alone"


def _percent(share: float) -> str:
    return f"{share:.1%}" if share < 0.095 else f"{share:.0%}"
