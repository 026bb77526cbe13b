"""Explains the predicted class of an image by one of its regions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from expgrad_jax import _checks
from expgrad_jax.explain._inputs import Batch
from expgrad_jax.explain._model import Outputs
from expgrad_jax.explain._oracle import Goal
from expgrad_jax.explain._pipeline import Pipeline
from expgrad_jax.explain.regions._masks import Regions, blurred
from expgrad_jax.explain.regions._search import RegionSearch


class Region(NamedTuple):
    """The result of `region`.

    Each field is a NumPy array with one entry for each image.

    Attributes:
        mask: An array of shape ``(n, height, width)`` that is 1 inside the region, 0
            outside it, and in between at its edge.
        input: The masked image. It shows the background outside the region, or with
            ``remove`` inside the region.
        area: The fraction of the image that the region covers, as the mean of ``mask``.
        found: Whether the model was run on ``input`` and predicted ``label``, or with
            ``remove`` predicted another class.
        label: The class that is explained.
        new_label: The predicted class of ``input``.
        margin: By how much the model's output meets the goal, as in `Explanation`.
        queries: The number of evaluations of the model, as in `Explanation`.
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
    """Finds a region that is enough to keep the class, or whose removal alters it.

    If the background alone has the class, the region to keep is empty and ``found`` is
    true. If no region of the given area works, ``found`` is false and ``mask`` is the
    best attempt. That mask is empty if the model's output never changed during the
    search.

    Args:
        predict: Maps a batch of images to scores, as in `pertinent_negative`.
        images: An array of shape ``(n, height, width, channels)``. ``predict`` receives
            arrays of the same dtype, except that integers are converted to floats
            unless ``black_box`` is true.
        area: The largest fraction of the image that the region may cover. By default
            the search looks for the smallest region that works.
        remove: Whether to find a region whose removal alters the class, instead of one
            that keeps the class.
        background: What replaces the hidden pixels, as a number or an array that
            broadcasts to ``images``. The default is a blurred copy of the image.
        label: The class to explain, either one for all images or one for each. The
            default is the predicted class.
        outputs: What ``predict`` returns, as in `pertinent_negative`.
        black_box: Whether to estimate gradients from the model's outputs, as in
            `pertinent_negative`. Each step then takes 11 queries.
        key: The random key for the search. The default is a fixed key.
        progress: Whether or how to report progress, as in `pertinent_negative`.
        max_queries: A hard limit on ``queries`` for each image.
        steps: The maximum number of optimiser steps.
        cells: The number of grid cells along the side of a square image. More cells
            give finer regions, which are more likely to be adversarial patterns.
        chunk_size: The number of images that are explained together, which is also the
            largest batch that ``predict`` receives.

    Returns:
        A `Region`.

    Examples:
        >>> def predict(images):
        ...     return images[:, :8, :8].mean(axis=(1, 2, 3)) - 0.5
        >>> images = jnp.ones((1, 32, 32, 1))
        >>> result = eg.explain.region(predict, images, area=0.1, background=0.0)
        >>> print(result.found, result.mask[0, 2, 2], result.mask[0, 20, 20])
        [ True] 1.0 0.0
    """
    pipeline = Pipeline(outputs, max_queries, key, chunk_size, progress)
    _checks.check_choice("remove", remove, (False, True))
    _checks.check_count("steps", steps)
    _checks.check_count("cells", cells)
    if area is not None:
        _checks.check_values("area", area, lambda a: (a > 0) & (a <= 1), "in (0, 1]")
        _checks.check_scalar("area", area)
    _check_shape(np.shape(images))
    batch = Batch("images", images, black_box)
    background = blurred(batch.x) if background is None else background
    background = batch.background(background).reshape(batch.x.shape)
    outside, inside = (batch.x, background) if remove else (background, batch.x)
    task = Regions.of(outside, inside, cells)

    model, output = batch.wrap(predict, pipeline)
    goal = Goal.of(output, label, not remove, "label")
    search = RegionSearch(model, area and float(area), steps, not remove)
    verified = pipeline.run(model, task, goal, search)
    mask = np.stack(list(map(task.mask, verified.candidates)))
    return Region(
        mask=mask,
        input=batch.for_model(verified.inputs),
        area=mask.mean(axis=(1, 2), dtype=np.float64),
        found=verified.margin > 0,
        label=np.array(goal.label),
        new_label=verified.new_label,
        margin=verified.margin,
        queries=verified.queries,
    )


def _check_shape(shape: tuple[int, ...]) -> None:
    if len(shape) != 4:
        raise ValueError(
            "`images` must have the shape (n, height, width, channels), but has "
            f"{shape}. For one image pass `image[None]`, and for grey ones "
            "`images[..., None]`."
        )
    if shape[1] in (1, 3) and min(shape[2:]) >= 8:
        raise ValueError(
            f"`images` of shape {shape} seem to have their channels first. Pass "
            "`images.transpose(0, 2, 3, 1)`, and transpose them back inside "
            "`predict`."
        )
