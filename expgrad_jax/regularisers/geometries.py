"""Old pickles look here for the geometries. Only they import this module."""

import sys

from expgrad_jax.kernels import _geometry

sys.modules[f"{__name__}._euclidean"] = _geometry
sys.modules[f"{__name__}._exponentiated"] = _geometry
