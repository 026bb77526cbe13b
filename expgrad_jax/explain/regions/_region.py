"""Explains the label of a picture by one of its regions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from expgrad_jax import _checks
from expgrad_jax.explain._inputs import (
    as_background,
    as_batch,
    check_reads_floats,
    in_dtype,
    model_dtype,
)
from expgrad_jax.explain._model import Model, Outputs
from expgrad_jax.explain._oracle import Goal
from expgrad_jax.explain._pipeline import Pipeline
from expgrad_jax.explain.regions._masks import Regions, blurred
from expgrad_jax.explain.regions._search import RegionSearch


class Region(NamedTuple):
    """NumPy arrays with one row for each image.

    Attributes:
        mask: Of shape ``(n, height, width)``: 1 in the region, 0 outside, and between
            at its rim.
        input: What the model was shown: the region on the background, or with
            ``remove`` the image with the background in the region.
        area: The mask's mean.
        found: Whether the model, run on ``input``, kept the label, or with ``remove``
            lost it.
        label: The class that is explained.
        new_label: The class of ``input``.
        margin: As in `Explanation`.
        queries: As in `Explanation`.
    """

    mask: np.ndarray
    input: np.ndarray
    area: np.ndarray
    found: np.ndarray
    label: np.ndarray
    new_label: np.ndarray
    margin: np.ndarray
    queries: np.ndarray


def region(
    predict: Callable[[Any], Any],
    images: Any,
    *,
    area: float | None = None,
    remove: bool = False,
    background: Any = None,
    label: Any = None,
    outputs: Outputs = "logits",
    black_box: bool = False,
    key: jax.Array | None = None,
    progress: bool | Callable[[int, int], None] = False,
    max_queries: int = 1000,
    steps: int = 60,
    cells: int = 9,
    chunk_size: int = 4,
) -> Region:
    """Finds the region that alone keeps the label, or whose removal alters it.

    Where the background alone has the label, the region to keep is empty, and found.
    Where no region of the given area works, ``found`` is false and ``mask`` is the best
    attempt, or empty if the model never responded.

    Args:
        predict: Maps a batch of images to scores, as in `pertinent_negative`.
        images: Of shape ``(n, height, width, channels)``. ``predict`` gets their
            dtype, except that integers become floats where it is differentiated.
        area: The most that the mask's mean may be. By default the least that works.
        remove: Whether to find a region whose loss alters the label.
        background: What stands for an absent pixel: a number, or an array that
            broadcasts to ``images``. By default the image, blurred.
        label: The class to explain, for all images or each. By default the model's.
        outputs: As in `pertinent_negative`.
        black_box: As in `pertinent_negative`. A step then takes 11 queries.
        key: Seeds the search. By default a fixed key.
        progress: As in `pertinent_negative`.
        max_queries: A hard limit on ``queries``, for each image.
        steps: The most updates.
        cells: The mask's cells along the side of a square image. More give finer
            regions, which exploit the model more and say less.
        chunk_size: The images that are worked on at once, and the largest batch that
            ``predict`` gets.

    Examples:
        >>> def predict(images):
        ...     return images[:, :8, :8].mean(axis=(1, 2, 3)) - 0.5
        >>> images = jnp.ones((1, 32, 32, 1))
        >>> result = eg.explain.region(predict, images, area=0.1, background=0.0)
        >>> print(result.found, result.mask[0, 2, 2], result.mask[0, 20, 20])
        [ True] 1.0 0.0
    """
    pipeline = Pipeline(
        max_queries=max_queries,
        chunk_size=chunk_size,
        key=key,
        progress=progress,
        outputs=outputs,
    )
    _checks.check_choice("remove", remove, (False, True))
    _checks.check_count("steps", steps)
    _checks.check_count("cells", cells)
    if area is not None:
        _checks.check_values("area", area, lambda a: (a > 0) & (a <= 1), "in (0, 1]")
        _checks.check_scalar("area", area)
    given, images = images, _as_images(images)
    dtype = model_dtype(given, images, black_box)
    if background is None:
        background = blurred(images)
    background = as_background(background, images).reshape(images.shape)

    model = Model(
        lambda shown: predict(in_dtype(shown, dtype)),
        outputs=outputs,
        black_box=black_box,
        compiled_rows=min(chunk_size, len(images)),
        largest_call=chunk_size,
    )
    goal = Goal.of(model.first(images, "images"), label, not remove, "label")
    if not black_box:
        check_reads_floats(predict, given, images[: model.compiled_rows])
    layers = (images, background) if remove else (background, images)
    task = Regions.of(*layers, cells)
    method = RegionSearch(model, area and float(area), steps, not remove)
    verdict = pipeline.run(model, task, goal, method)
    mask = np.stack(list(map(task.mask, verdict.candidates)))
    return Region(
        mask=mask,
        input=in_dtype(verdict.inputs, dtype),
        area=mask.mean(axis=(1, 2), dtype=np.float64),
        found=verdict.margin > 0,
        label=np.array(goal.label),
        new_label=verdict.new_label,
        margin=verdict.margin,
        queries=verdict.queries,
    )


def _as_images(images: Any) -> np.ndarray:
    shape = np.shape(images)
    if len(shape) != 4:
        raise ValueError(
            "`images` must have the shape (n, height, width, channels), but has "
            f"{shape}. For one image pass `image[None]`, and for grey ones "
            "`images[..., None]`."
        )
    if shape[1] in (1, 3) and min(shape[2:]) >= 8:
        raise ValueError(
            f"`images` of shape {shape} seem to have their channels first. Pass "
            "`images.transpose(0, 2, 3, 1)`, and undo that inside `predict`."
        )
    return as_batch(images, "images")
