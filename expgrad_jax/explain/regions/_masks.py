"""States the search for a region: a coarse grid of cells, and its mask."""

import math
from typing import Any, NamedTuple, Self

import numpy as np

BLUR = 20 / 224  # The background's standard deviation, as a share of the image's side.
RIM = 1 / 45  # Half the width of a mask's rim, in the same unit.
KERNEL = 0.55  # The standard deviation of a cell's bump, in cells.


class Regions(NamedTuple):
    """A candidate holds each cell's weight, and then the share of the area to take.

    Attributes:
        outside: What the model sees where the mask is 0, for each input.
        inside: What it sees where the mask is 1.
        down: Spreads the rows of cells over the rows of pixels.
        across: Spreads the columns.
    """

    outside: Any
    inside: Any
    down: Any
    across: Any

    @classmethod
    def of(cls, outside: np.ndarray, inside: np.ndarray, cells: int) -> Self:
        """Lays about ``cells``² square cells over the images."""
        height, width = inside.shape[1:3]
        side = math.sqrt(height * width) / cells
        return cls(outside, inside, *(_spread(n, side) for n in (height, width)))

    @property
    def grid(self) -> tuple[int, int]:
        """The rows and columns of cells."""
        return self.down.shape[1], self.across.shape[1]

    def take(self, rows: Any) -> Self:
        return self._replace(outside=self.outside[rows], inside=self.inside[rows])

    def unchanged(self, row: int) -> np.ndarray:
        return np.zeros(math.prod(self.grid) + 1)

    def inputs(self, row: int, candidates: np.ndarray) -> np.ndarray:
        masks = np.stack(list(map(self.mask, candidates)))[..., None]
        return masks * self.inside[row] + (1 - masks) * self.outside[row]

    def mask(self, candidate: np.ndarray) -> np.ndarray:
        """Takes the pixels of the highest weight, and softens their rim."""
        weights = candidate[:-1].reshape(self.grid).astype(np.float64)
        # Where weights tie, a faint pull to the centre keeps the region in one piece.
        y, x = (np.linspace(-1, 1, len(axis)) ** 2 for axis in (self.down, self.across))
        field = self.down @ weights @ self.across.T - 1e-4 * (y[:, None] + x)
        mask, count = np.zeros(field.size), int(candidate[-1] * field.size)
        if count:
            mask[np.argpartition(-field, count - 1, axis=None)[:count]] = 1
        rim = 2 * int(RIM * math.sqrt(field.size) + 0.5) + 1
        mask = _box_filter(mask.reshape(field.shape), [rim, rim])
        # Rounding down keeps the mean within the area, and restores exact 0 and 1.
        return (np.floor(mask * 256 + 1e-6) / 256).astype(self.inside.dtype)


def blurred(images: np.ndarray) -> np.ndarray:
    """Returns the default background. Three box filters are close to a Gaussian."""
    width = 2 * round(BLUR * math.sqrt(math.prod(images.shape[1:3]))) + 1
    for _ in range(3):
        images = _box_filter(images, [1, width, width, 1])
    return images


def _box_filter(array: np.ndarray, widths: list[int]) -> np.ndarray:
    from scipy import ndimage  # Here, to keep it out of the package's import time.

    return ndimage.uniform_filter(array, widths, mode="reflect")


def _spread(pixels: int, side: float) -> np.ndarray:
    cells = min(max(round(pixels / side), 1), pixels)
    places = (np.arange(pixels) + 0.5) * cells / pixels
    bumps = np.exp(-((places[:, None] - np.arange(cells) - 0.5) ** 2) / (2 * KERNEL**2))
    return (bumps / bumps.sum(axis=1, keepdims=True)).astype(np.float32)
