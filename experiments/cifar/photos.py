"""Reads pictures at the network's input size."""

from pathlib import Path
from typing import IO

import numpy as np
from PIL import Image, ImageOps

from experiments.common.pictures import upright_rgb

SIDE = 32


def read_photo(file: Path | IO[bytes]) -> np.ndarray:
    """Returns the upright central square as 32 x 32 RGB bytes, on white."""
    image = ImageOps.fit(upright_rgb(file), (SIDE, SIDE), Image.Resampling.LANCZOS)
    return np.asarray(image)
