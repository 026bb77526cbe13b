"""Decodes pictures, however they were saved, to the network's input size."""

from pathlib import Path
from typing import IO

import numpy as np
from PIL import Image, ImageOps

SIDE = 32


def read_photo(file: Path | IO[bytes]) -> np.ndarray:
    """Returns the upright central square as 32 x 32 RGB bytes, on white."""
    with Image.open(file) as stored:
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
    image = ImageOps.fit(image.convert("RGB"), (SIDE, SIDE), Image.Resampling.LANCZOS)
    return np.asarray(image)
