"""Keeps old pickles opening: they name the private module in which a class stood."""

import importlib
import importlib.abc
import importlib.machinery
import sys
import types
from typing import Any

from expgrad_jax.compat._chains import FollowState
from expgrad_jax.compat._streams import Sums, Totals
from expgrad_jax.explain import Counterfactual, Explanation, Region
from expgrad_jax.numerics._threshold import WarmStart
from expgrad_jax.regularisers.geometries._euclidean import Euclidean
from expgrad_jax.regularisers.geometries._exponentiated import Entropic, Hyperbolic
from expgrad_jax.solver._minimize import MinimizeResult

# The folders and modules that have moved as a whole, and where they are now.
MOVED = {
    "_composite": "regularisers._composite",
    "command": "learner.command",
    "files": "learner.reader",
    "formats": "compat",
    "geometries": "regularisers.geometries",
    "learning": "learner.model",
    "penalties._elastic_net": "regularisers._elastic_net",
    "penalties._penalty": "regularisers._penalty",
    "penalties._regulariser": "regularisers._regulariser",
    "pruning": "optimizers.sparsify",
    "streams": "optimizers.ada_exp",
    "structures": "regularisers.structures",
}
# The modules that no longer exist, and the classes that they held.
FORMER_HOMES: dict[str, list[type]] = {
    "applications": [],
    "applications._minimize": [MinimizeResult],
    "explain._api": [Explanation],
    "explain._counterfactual": [Counterfactual],
    "explain._pertinent": [Explanation],
    "explain._region": [Region],
    "kernels._ball": [WarmStart],
    "kernels._geometry": [Entropic, Euclidean, Hyperbolic],
    "optimizers._follow": [FollowState],
    "streams._sums": [Sums, Totals],
}


class _MovedModules(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Imports a moved module on demand, since the learner needs an extra."""

    def find_spec(self, fullname: str, *_: Any, **__: Any) -> Any:
        if _present_name(fullname) is None:
            return None
        return importlib.machinery.ModuleSpec(fullname, self)

    def exec_module(self, module: types.ModuleType) -> None:
        name = module.__name__
        sys.modules[name] = importlib.import_module(_present_name(name) or name)


def _present_name(name: str) -> str | None:
    for old, new in MOVED.items():
        if f"{name}.".startswith(f"expgrad_jax.{old}."):
            return name.replace(f"expgrad_jax.{old}", f"expgrad_jax.{new}", 1)
    return None


def register_former_homes() -> None:
    """Makes each former module importable, with the classes that it held."""
    sys.meta_path.insert(0, _MovedModules())
    for name, classes in FORMER_HOMES.items():
        module = types.ModuleType(f"expgrad_jax.{name}")
        vars(module).update({cls.__name__: cls for cls in classes})
        sys.modules.setdefault(module.__name__, module)
