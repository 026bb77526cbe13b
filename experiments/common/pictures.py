"""Decodes pictures, however they were saved."""

import math
import warnings
from pathlib import Path
from typing import IO

import numpy as np
import skimage
from PIL import Image, ImageOps

from experiments.common.files import InputError, reading

CAT = Path(skimage.__file__).parent / "data" / "chelsea.png"
COFFEE = CAT.with_name("coffee.png")
SUFFIXES = {".jpg", ".jpeg", ".png", ".bmp", ".webp", ".tif", ".tiff"}
MAX_BYTES, MAX_PIXELS = 500 * 2**20, 120 * 10**6
LEAST_SIDE = 32


def upright_rgb(file: Path | IO[bytes] | Image.Image) -> Image.Image:
    """Returns the picture as RGB bytes, turned as its EXIF data says, on white."""
    with file if isinstance(file, Image.Image) else Image.open(file) as stored:
        image = ImageOps.exif_transpose(stored)
    if image.mode.startswith(("I", "F")):
        # Pillow clips deep greys to 255 where it should rescale them.
        values = np.asarray(image, np.float64)
        white = next((w for w in (1, 255) if values.max() <= w), 65535)
        white = 65535 if image.mode.startswith("I;16") else white
        image = Image.fromarray(np.rint(values * 255 / white).clip(0, 255).astype("u1"))
    if image.has_transparency_data:
        backdrop = Image.new("RGBA", image.size, "white")
        image = Image.alpha_composite(backdrop, image.convert("RGBA"))
    return image.convert("RGB")


def read_whole(path: Path, side: int) -> np.ndarray:
    """Returns all of a photo, in [0, 1], with about ``side``² pixels."""
    too_large = InputError(
        f"{path} is larger than {MAX_BYTES >> 20} MB or {MAX_PIXELS // 10**6} "
        "megapixels; scale it down."
    )
    bomb = Image.DecompressionBombWarning
    with (
        reading(path, "a picture"),
        warnings.catch_warnings(action="ignore", category=bomb),
    ):
        if path.stat().st_size > MAX_BYTES:
            raise too_large
        try:
            stored = Image.open(path)
        except Image.DecompressionBombError as error:
            raise too_large from error
        with stored:
            if math.prod(stored.size) > MAX_PIXELS:
                raise too_large
            stored.draft(None, (4 * side, 4 * side))  # A JPEG can skip the fine detail.
            image = upright_rgb(stored)
    factor = side / math.sqrt(math.prod(image.size))
    width, height = (max(round(n * factor), LEAST_SIDE) for n in image.size)
    image = image.resize((width, height), Image.Resampling.BICUBIC)
    return np.asarray(image, np.float32) / 255
