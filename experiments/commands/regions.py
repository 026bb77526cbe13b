"""The ``regions`` subcommand."""

import collections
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
BATCH = 12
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
@click.option(
    "--max-queries", type=click.IntRange(2), default=1000, help="For each region."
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
    max_queries: int,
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
    settings["max_queries"] = max_queries
    checkpoint = Checkpoint(out / "regions-checkpoint.npz", settings)

    results: dict[str, Any] = {}
    for method in methods:
        names = [f"{method}; {zlib.crc32(image.tobytes())}" for image in images]
        left = [k for k in range(skip, len(paths)) if names[k] not in checkpoint.arrays]
        for batch in tqdm(_batches(left, images), method):
            x, wanted = np.stack([images[k] for k in batch]), labels[batch, 0]
            shown, *costs = _choose(method, networks[0], predict, x, wanted, settings)
            kept = [[f(z[None]).argmax() for z in shown] for f in (predict, second)]
            successes = np.equal(kept, wanted) != ("remove" in method)
            scores = np.vstack([successes, *costs]).T
            checkpoint.update(dict(zip([names[k] for k in batch], scores, strict=True)))
        rows = [checkpoint.arrays[name] for name in names[skip:]]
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


def _batches(places: list[int], images: list[np.ndarray]) -> list[list[int]]:
    """Groups photos of one shape, which then share a compilation."""
    by_shape = collections.defaultdict(list)
    for place in places:
        by_shape[images[place].shape].append(place)
    return [
        alike[start : start + BATCH]
        for alike in by_shape.values()
        for start in range(0, len(alike), BATCH)
    ]


def _choose(
    method: str,
    network: ResNet,
    predict: Callable[[Any], Any],
    images: np.ndarray,
    labels: np.ndarray,
    settings: dict[str, Any],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns what the networks are shown, the regions' areas, and the queries."""
    area = settings["area"]
    if method in OURS:
        given, chosen = OURS[method]
        result = eg.explain.region(
            predict,
            images,
            area=area if given else None,
            key=jax.random.key(settings["seed"]),
            max_queries=settings["max_queries"],
            **chosen,
        )
        return (
            result.input,
            np.where(result.found | given, result.area, 1),
            result.queries,
        )
    # With no queries to spend, the region is empty, and the input is the background.
    backgrounds = eg.explain.region(predict, images, area=area, max_queries=2).input
    raters: dict[str, tuple[Callable[..., np.ndarray], int]] = {
        "centre": (lambda x, *_: baselines.centred(x), 0),
        "activation-map": (lambda x, _, k: baselines.activation_map(network, x, k), 1),
        "occlusion": (
            functools.partial(baselines.occlusion, predict),
            baselines.OCCLUDERS**2,
        ),
    }
    rate, queries = raters[method]
    rows = zip(images, backgrounds, labels, strict=True)
    masks = np.stack([baselines.top_share(rate(*row), area) for row in rows])
    shown = backgrounds + masks[..., None] * (images - backgrounds)
    return shown, masks.mean(axis=(1, 2)), np.full(len(images), queries)
