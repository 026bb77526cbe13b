"""Turns a coarse grid of weights into a mask, and applies the mask to an image."""

import math
from typing import Any, NamedTuple, Self

import numpy as np

# The standard deviation of the background's blur, as a fraction of the image's side.
BLUR_STD = 20 / 224
# Half the width of the mask's soft edge, as a fraction of the image's side.
EDGE_HALF_WIDTH = 1 / 45
# The standard deviation of the Gaussian that interpolates the grid, in cells.
INTERPOLATION_STD = 0.55


class Regions(NamedTuple):
    """The problem of finding a region in each image.

    A candidate holds the weight of each grid cell, followed by the fraction of the
    image that the mask covers.
    """

    outside: Any  # The images that are shown where the mask is 0.
    inside: Any  # The images that are shown where the mask is 1.
    row_basis: Any  # Interpolates from grid rows to pixel rows.
    column_basis: Any  # Interpolates from grid columns to pixel columns.

    @classmethod
    def of(cls, outside: np.ndarray, inside: np.ndarray, cells: int) -> Self:
        """Returns the problem for a grid of about ``cells``² square cells."""
        height, width = inside.shape[1:3]
        side = math.sqrt(height * width) / cells
        bases = (_interpolation_matrix(pixels, side) for pixels in (height, width))
        return cls(outside, inside, *bases)

    @property
    def grid(self) -> tuple[int, int]:
        """The number of rows and columns in the grid."""
        return self.row_basis.shape[1], self.column_basis.shape[1]

    def take(self, rows: Any) -> Self:
        return self._replace(outside=self.outside[rows], inside=self.inside[rows])

    def unchanged(self) -> np.ndarray:
        return np.zeros(math.prod(self.grid) + 1)

    def inputs(self, row: int, candidates: np.ndarray) -> np.ndarray:
        masks = np.stack(list(map(self.mask, candidates)))[..., None]
        images = masks * self.inside[row] + (1 - masks) * self.outside[row]
        return images.reshape(len(images), -1)

    def mask(self, candidate: np.ndarray) -> np.ndarray:
        """Selects the pixels with the highest weights, and softens the edge."""
        weights = candidate[:-1].reshape(self.grid).astype(np.float64)
        # A slight preference for the centre breaks ties, so that equal weights give a
        # connected region.
        y, x = (np.linspace(-1, 1, pixels) ** 2 for pixels in self.inside.shape[1:3])
        heatmap = self.row_basis @ weights @ self.column_basis.T
        heatmap -= 1e-4 * (y[:, None] + x)
        mask, count = np.zeros(heatmap.size), int(candidate[-1] * heatmap.size)
        if count:
            mask[np.argpartition(-heatmap, count - 1, axis=None)[:count]] = 1
        edge_width = 2 * int(EDGE_HALF_WIDTH * math.sqrt(heatmap.size) + 0.5) + 1
        mask = _box_filter(mask.reshape(heatmap.shape), [edge_width, edge_width])
        # Rounding down keeps the mean within the requested area, and removes the
        # filter's rounding errors at 0 and 1.
        return (np.floor(mask * 256 + 1e-6) / 256).astype(self.inside.dtype)


def blurred(images: np.ndarray) -> np.ndarray:
    """Returns the default background. Three box filters approximate a Gaussian blur."""
    width = 2 * round(BLUR_STD * math.sqrt(math.prod(images.shape[1:3]))) + 1
    for _ in range(3):
        images = _box_filter(images, [1, width, width, 1])
    return images


def _box_filter(array: np.ndarray, widths: list[int]) -> np.ndarray:
    # Importing SciPy here keeps the import of the package fast.
    from scipy import ndimage

    return ndimage.uniform_filter(array, widths, mode="reflect")


def _interpolation_matrix(pixels: int, side: float) -> np.ndarray:
    """Returns Gaussian interpolation weights of shape ``(pixels, cells)``."""
    cells = min(max(round(pixels / side), 1), pixels)
    centres = (np.arange(pixels) + 0.5) * cells / pixels
    offsets = centres[:, None] - np.arange(cells) - 0.5
    weights = np.exp(-(offsets**2) / (2 * INTERPOLATION_STD**2))
    return (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)
