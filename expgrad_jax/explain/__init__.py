"""Contrastive explanations of any classifier: by features, regions or table cells.

Each goes one way: it describes a task, and `_pipeline` searches, prunes and verifies.
"""

from expgrad_jax.explain._counterfactual import Counterfactual, counterfactual
from expgrad_jax.explain._pertinent import (
    Explanation,
    pertinent_negative,
    pertinent_positive,
)
from expgrad_jax.explain._region import Region, region

__all__ = [
    "Counterfactual",
    "Explanation",
    "Region",
    "counterfactual",
    "pertinent_negative",
    "pertinent_positive",
    "region",
]
