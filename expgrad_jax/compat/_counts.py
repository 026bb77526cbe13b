"""In format 2, a negative ``count`` held the bits of minus a float32.

That was FTRL's mean learning rate in a `StepSizeState`, and ``beta`` in a `ProxState`.
"""

import numpy as np


def number_in(count: np.ndarray) -> np.ndarray:
    """Returns the float that a negative count holds."""
    return -np.asarray(count, np.int32).view(np.float32)
