"""Contrastive explanations of any classifier: by features, regions or table cells.

Each goes one way: it describes a task, and `_pipeline` searches, prunes and verifies.
"""

from expgrad_jax.explain.features._pertinent import (
    Explanation,
    pertinent_negative,
    pertinent_positive,
)
from expgrad_jax.explain.regions._region import Region, region
from expgrad_jax.explain.tables._counterfactual import Counterfactual, counterfactual

__all__ = [
    "Counterfactual",
    "Explanation",
    "Region",
    "counterfactual",
    "pertinent_negative",
    "pertinent_positive",
    "region",
]
