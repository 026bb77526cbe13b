"""Keeps old pickles opening: they name the private module in which a class stood."""

import sys
import types

from expgrad_jax.compat._streams import Sums, Totals
from expgrad_jax.explain import Counterfactual, Explanation, Region
from expgrad_jax.numerics._threshold import WarmStart
from expgrad_jax.regularisers.geometries._euclidean import Euclidean
from expgrad_jax.regularisers.geometries._exponentiated import Entropic, Hyperbolic
from expgrad_jax.solver._minimize import MinimizeResult

FORMER_HOMES: dict[str, list[type]] = {
    "applications": [],
    "applications._minimize": [MinimizeResult],
    "explain._api": [Explanation],
    "explain._counterfactual": [Counterfactual],
    "explain._pertinent": [Explanation],
    "explain._region": [Region],
    "kernels._ball": [WarmStart],
    "kernels._geometry": [Entropic, Euclidean, Hyperbolic],
    "streams._sums": [Sums, Totals],
}


def register_former_homes() -> None:
    """Makes each former module importable, with the classes that it held."""
    for name, classes in FORMER_HOMES.items():
        module = types.ModuleType(f"expgrad_jax.{name}")
        vars(module).update({cls.__name__: cls for cls in classes})
        sys.modules.setdefault(module.__name__, module)
