"""Linear models that learn from raw tables, as scikit-learn estimators.

They need the extra ``learn``: ``pip install "expgrad_jax[learn]"``.
"""

try:
    from expgrad_jax.linear._estimators import Classifier, Regressor, load
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        f"expgrad_jax.linear needs {error.name}, which comes with the extra `learn`: "
        'pip install "expgrad_jax[learn]"',
        name=error.name,
    ) from error

__all__ = ["Classifier", "Regressor", "load"]
