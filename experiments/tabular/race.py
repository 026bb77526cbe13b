"""Times whole fits of ℓ1 logistic regression, each just accurate enough for a goal."""

import functools
import time
import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse
import scipy.special

import expgrad_jax as eg
from experiments.tabular import peers
from experiments.tabular.problem import Problem

TOLERANCES = 10.0 ** -np.arange(1, 12.5, 0.5)
PATIENCE = 10.0  # Seconds for one fit, after which a peer has not reached the goal.
MAX_STEPS = 20_000

Gap = Callable[[Any], float]


class Lap(NamedTuple):
    """The seconds of one fit, and the share of the initial gap that it leaves."""

    seconds: float
    gap: float


def default_call() -> Callable[[Problem], eg.MinimizeResult]:
    """Returns `minimize` at its defaults, jitted and not yet compiled."""
    return jax.jit(lambda p: eg.minimize(p.loss, p.start(), l1=p.l1))


def lap(fit: Callable[[], Any], gap: Gap) -> Lap:
    """Returns the median of up to 15 fits, in about a second."""
    seconds: list[float] = []
    while len(seconds) < 15 and sum(seconds) < 1:
        start = time.perf_counter()
        weights = np.asarray(fit())
        seconds.append(time.perf_counter() - start)
    return Lap(float(np.median(seconds)), gap(weights))


def peer_laps(
    problem: Problem, gap: Gap, goal: float, names: Iterable[str]
) -> Iterable[tuple[str, Any]]:
    """Yields each peer's lap at its loosest tolerance that meets the goal."""
    for name in names:
        try:
            fit = PEERS[name](problem)
            fit(TOLERANCES[0])  # Compiles.
        except (ImportError, AttributeError, TypeError) as error:
            yield name, error
            continue
        for tol in TOLERANCES:
            start = time.perf_counter()
            weights = np.asarray(fit(tol))
            last = Lap(time.perf_counter() - start, gap(weights))
            if last.gap <= goal or last.seconds > PATIENCE:
                break
        yield name, lap(functools.partial(fit, tol), gap) if last.gap <= goal else last


def _skglm(problem: Problem) -> Callable[[float], Any]:
    from skglm import datafits, penalties, solvers

    features, signs = peers.two_classes(problem)
    is_sparse, penalty = (
        scipy.sparse.issparse(features),
        penalties.L1(float(problem.l1)),
    )
    features = (scipy.sparse.csc_matrix if is_sparse else np.asfortranarray)(features)

    def fit(tol: float) -> np.ndarray:
        solver = solvers.ProxNewton(tol=tol, fit_intercept=False, max_iter=100)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return solver.solve(features, signs, datafits.Logistic(), penalty)[0]

    return fit


def _liblinear(problem: Problem) -> Callable[[float], Any]:
    data = peers.two_classes(problem)
    return lambda tol: peers.fit_model(data, float(problem.l1), "liblinear", tol, 1000)


def _jaxopt(problem: Problem) -> Callable[[float], Any]:
    jaxopt = peers.import_jaxopt()

    @jax.jit
    def fit(problem: Problem, tol: jax.Array) -> jax.Array:
        method = jaxopt.ProximalGradient(
            problem.loss, jaxopt.prox.prox_lasso, maxiter=MAX_STEPS, tol=tol, maxls=30
        )
        return method.run(problem.start(), problem.l1).params

    return lambda tol: fit(problem, jnp.asarray(tol))


def _lbfgsb(problem: Problem) -> Callable[[float], Any]:
    """It runs on the weights' positive and negative parts."""
    rows, l1 = problem.on_host(), float(problem.l1)
    count = rows.shape[1]

    def with_gradient(parts: np.ndarray) -> tuple[float, np.ndarray]:
        margins = rows @ (parts[:count] - parts[count:])
        slope = scipy.special.expit(-margins) @ rows / len(margins)
        loss = np.logaddexp(0, -margins).mean()
        return loss + l1 * parts.sum(), np.r_[l1 - slope, l1 + slope]

    def fit(tol: float) -> np.ndarray:
        parts = scipy.optimize.minimize(
            with_gradient,
            np.zeros(2 * count),
            jac=True,
            method="L-BFGS-B",
            bounds=scipy.optimize.Bounds(0, np.inf),
            options={"ftol": 0, "gtol": tol, "maxiter": MAX_STEPS},
        ).x
        return parts[:count] - parts[count:]

    return fit


PEERS = {
    "skglm": _skglm,
    "liblinear": _liblinear,
    "jaxopt": _jaxopt,
    "L-BFGS-B": _lbfgsb,
}
