"""Old pickles look here for the state of `sparsify`. Only they import this module."""

import sys

from expgrad_jax.optimizers.sparsify import _sparsify

sys.modules[f"{__name__}._sparsify"] = _sparsify
