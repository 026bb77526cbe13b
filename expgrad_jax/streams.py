"""Old pickles look here for the states of `ada_exp`. Only they import this module."""

import sys

from expgrad_jax.compat import _streams
from expgrad_jax.optimizers.ada_exp import _dense, _lazy, _options, _rule

sys.modules[f"{__name__}._dense"] = _dense
sys.modules[f"{__name__}._lazy"] = _lazy
sys.modules[f"{__name__}._options"] = _options
sys.modules[f"{__name__}._rule"] = _rule
sys.modules[f"{__name__}._sums"] = _streams
