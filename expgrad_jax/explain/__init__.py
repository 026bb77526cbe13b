"""Contrastive explanations of any classifier (Dhurandhar et al., 2018)."""

from expgrad_jax.explain._api import Explanation, pertinent_negative, pertinent_positive

__all__ = ["Explanation", "pertinent_negative", "pertinent_positive"]
