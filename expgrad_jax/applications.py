"""Old pickles look here for `MinimizeResult`. Only they import this module."""

import sys

from expgrad_jax.solver import _minimize

sys.modules[f"{__name__}._minimize"] = _minimize
