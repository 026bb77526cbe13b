"""Other libraries' solvers for ℓ1 logistic regression."""

import time
import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression

from experiments.tabular.problem import Point, Problem, Solver


def import_jaxopt() -> Any:
    """Returns the module.

    Raises:
        ImportError: If the ``peers`` extra is absent, or JAXopt has stopped working.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        import jaxopt
    return jaxopt


def jaxopt_solver() -> Solver:
    """JAXopt's accelerated ``ProximalGradient``, which counts no loss values."""
    jaxopt = import_jaxopt()

    def method(problem: Problem) -> Any:
        return jaxopt.ProximalGradient(problem.loss, jaxopt.prox.prox_lasso, maxls=30)

    def init(problem: Problem) -> Any:
        return problem.start(), method(problem).init_state(problem.start(), problem.l1)

    def step(problem: Problem, carry: Any) -> tuple[Any, Point]:
        weights, state = method(problem).update(*carry, problem.l1)
        return (weights, state), Point(weights, np.nan)

    return Solver(init, step)


def logistic_model(l1: float, **options: Any) -> LogisticRegression:
    """scikit-learn's model for the summed loss plus ``l1·‖w‖₁``, with no intercept."""
    model = LogisticRegression(
        l1_ratio=1.0, fit_intercept=False, random_state=0, **options
    )
    if model.get_params().get("penalty") == "l2":  # Before version 1.8.
        model.set_params(penalty="l1", l1_ratio=None)
    # Version 1.10 replaces `C` with its inverse.
    weight = {"alpha": l1} if "alpha" in model.get_params() else {"C": 1 / l1}
    return model.set_params(**weight)


def two_classes(problem: Problem) -> tuple[Any, np.ndarray]:
    """Returns features and labels for the problem, as peers insist on both signs."""
    signs = np.resize([1.0, -1.0], problem.rows.shape[0])
    return scipy.sparse.diags_array(signs) @ problem.on_host(), signs


def fit_model(
    data: tuple[np.ndarray, np.ndarray], l1: float, solver: str, tol: float, steps: int
) -> np.ndarray:
    """Returns the weights of liblinear or SAGA."""
    model = logistic_model(l1 * len(data[1]), solver=solver, tol=tol, max_iter=steps)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.filterwarnings("ignore", ".*'liblinear' was deprecated")
        return model.fit(*data).coef_[0]


def scikit_learn(
    problem: Problem, solver: str, tol: float, max_iter: int
) -> tuple[float, float]:
    """Returns the objective that liblinear or SAGA reaches, and its seconds."""
    data, start = two_classes(problem), time.perf_counter()
    weights = fit_model(data, float(problem.l1), solver, tol, max_iter)
    seconds = time.perf_counter() - start
    return float(problem.objective(jnp.asarray(weights))), seconds
