"""Explains a model's predictions by small changes to its inputs.

Use `region` for images, `counterfactual` for the rows of a table, and
`pertinent_negative` or `pertinent_positive` for continuous features.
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
