"""Compares two solvers on the same images, by a paired interval."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

# The paper's claims: that the first of a pair ends lower than the second.
AGAINST_ADAGRAD = [
    (ours, theirs)
    for ours in ("exp_md", "exp_ftrl")
    for theirs in ("ada_md", "ada_ftrl")
]
AGAINST_FISTA = [("exp_md", "fista"), ("exp_ftrl", "fista")]
FTRL_AGAINST_MD = [("exp_ftrl", "exp_md"), ("ada_ftrl", "ada_md")]
PAIRS = AGAINST_ADAGRAD + AGAINST_FISTA + FTRL_AGAINST_MD


class Interval(NamedTuple):
    """A mean difference, and its 95% interval."""

    mean: float
    low: float
    high: float

    @property
    def verdict(self) -> str:
        """Where the first method ends, as far as the interval can tell."""
        return "lower" if self.high < 0 else "higher" if self.low > 0 else "unsettled"


def paired_interval(first: Sequence[float], second: Sequence[float]) -> Interval:
    """Student's interval for the mean of ``first - second``."""
    differences = np.subtract(first, second)
    reach = stats.t.ppf(0.975, len(differences) - 1) * stats.sem(differences)
    mean = differences.mean()
    return Interval(float(mean), float(mean - reach), float(mean + reach))


def comparisons(curves: dict[str, Any]) -> dict[str, Interval]:
    """Compares the final objectives of a report, by access, task and pair."""
    finals = {name: curve["final_objective_by_image"] for name, curve in curves.items()}
    return {
        f"{setting}/{first} − {second}": paired_interval(
            finals[f"{setting}/{first}"], finals[f"{setting}/{second}"]
        )
        for setting in dict.fromkeys(name.rpartition("/")[0] for name in curves)
        for first, second in PAIRS
        if {f"{setting}/{first}", f"{setting}/{second}"} <= finals.keys()
    }
