"""The ``regions`` subcommand."""

import functools
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import jax
import numpy as np
from tqdm import tqdm

import expgrad_jax as eg
from experiments.common import options, pictures
from experiments.common.files import Checkpoint, InputError, save_report
from experiments.common.tables import print_table
from experiments.imagenet import baselines, hub
from experiments.imagenet.resnet import SIDE, ResNet

# For each of our methods, whether it has a given area, and its other options.
OURS: dict[str, tuple[bool, dict[str, Any]]] = {
    "region": (True, {}),
    "black-box": (True, {"black_box": True}),
    "smallest": (False, {}),
    "remove": (True, {"remove": True}),
    "smallest-remove": (False, {"remove": True}),
}
METHODS = ("centre", "activation-map", "occlusion", *OURS)


@click.command()
@click.argument("folder", type=click.Path(True, file_okay=False, path_type=Path))
@options.model
@click.option(
    "--judge", default="timm/resnet50.a1_in1k", help="A network that no search sees."
)
@click.option(
    "--area",
    type=click.FloatRange(0, 1, min_open=True),
    default=0.1,
    help="The share of the photo that a region takes.",
)
@click.option("--skip", type=click.IntRange(0), default=0, help="First photos to omit.")
@click.option(
    "--method",
    "methods",
    type=click.Choice(METHODS),
    multiple=True,
    default=METHODS,
    help="May be repeated.",
)
@options.seed
@options.out
def regions(
    folder: Path,
    model: str,
    judge: str,
    area: float,
    skip: int,
    methods: tuple[str, ...],
    seed: int,
    out: Path,
) -> None:
    """Score regions on a FOLDER of photos, beside other ways to choose them.

    A method succeeds where the model's label for the photo is kept, or for the removals
    lost. If each file's name starts with its class index, accuracies are given too. Run
    the same command again to resume.
    """
    paths = [
        p for p in sorted(folder.iterdir()) if p.suffix.lower() in pictures.SUFFIXES
    ]
    if not (paths := [path for path in paths if not path.name.startswith(".")])[skip:]:
        raise InputError(f"{folder} has no photos, beyond those that --skip omits.")
    images = [pictures.read_whole(path, SIDE) for path in paths]
    networks = hub.load_resnet(model), hub.load_resnet(judge)
    predict, second = (functools.partial(jax.jit(ResNet.__call__), n) for n in networks)
    labels = np.array(
        [[f(x[None]).argmax() for f in (predict, second)] for x in images]
    )
    settings = {"model": model, "judge": judge, "area": area, "seed": seed}
    checkpoint = Checkpoint(out / "regions-checkpoint.npz", settings)

    results: dict[str, Any] = {}
    for method in methods:
        rows = []
        for k in tqdm(range(skip, len(paths)), method):
            name = f"{method}; {zlib.crc32(images[k].tobytes())}"
            if name not in checkpoint.arrays:
                shown, *costs = _choose(
                    method, networks[0], predict, images[k], labels[k, 0], area, seed
                )
                kept = [
                    f(shown[None]).argmax() == labels[k, 0] for f in (predict, second)
                ]
                wanted = np.array(kept) != ("remove" in method)
                checkpoint.update({name: np.append(wanted, costs)})
            rows.append(checkpoint.arrays[name])
        keys = ("model", "judge", "area", "queries")
        results[method] = dict(zip(keys, np.transpose(rows).tolist(), strict=True))

    print_table(
        [
            f"successes of {len(paths) - skip}",
            "model",
            "judge",
            "median area",
            "queries",
        ],
        (
            [
                method,
                *(round(sum(result[key])) for key in ("model", "judge")),
                f"{np.median(result['area']):.1%}",
                round(np.median(result["queries"])),
            ]
            for method, result in results.items()
        ),
    )
    indices = [re.match(r"\d{1,3}(?!\d)", path.name) for path in paths]
    if all(indices):
        right = np.equal(labels.T, [int(index[0]) for index in indices if index]).sum(1)
        results["correct"] = dict(zip((model, judge), right.tolist(), strict=True))
        click.echo(
            f"Of all {len(paths)} photos, they classify {right[0]} and {right[1]} "
            "right."
        )
    save_report(out / "regions.json", settings | {"skip": skip}, results)
    click.echo(f"Wrote {out / 'regions.json'}.")


def _choose(
    method: str,
    network: ResNet,
    predict: Callable[[Any], Any],
    image: np.ndarray,
    label: int,
    area: float,
    seed: int,
) -> tuple[np.ndarray, float, int]:
    """Returns what the networks are shown, the region's area, and the queries."""
    if method in OURS:
        given, chosen = OURS[method]
        key, share = jax.random.key(seed), area if given else None
        result = eg.explain.region(predict, image[None], area=share, key=key, **chosen)
        taken = result.area[0] if given or result.found[0] else 1.0
        return result.input[0], taken, result.queries[0]
    # With no queries to spend, the region is empty, and the input is the background.
    background = eg.explain.region(
        predict, image[None], area=area, max_queries=2
    ).input[0]
    if method == "centre":
        rating, queries = baselines.centred(image), 0
    elif method == "activation-map":
        rating, queries = baselines.activation_map(network, image, label), 1
    else:
        rating = baselines.occlusion(predict, image, background, label)
        queries = baselines.OCCLUDERS**2
    mask = baselines.top_share(rating, area)[..., None]
    return mask * image + (1 - mask) * background, float(mask.mean()), queries
