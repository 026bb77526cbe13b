"""The ``concave`` subcommand."""

from collections.abc import Callable
from pathlib import Path

import click
import jax
import jax.numpy as jnp
import numpy as np

import expgrad_jax as eg
from experiments.common import options
from experiments.common.files import InputError, save_report
from experiments.common.tables import print_table

ROWS, COLUMNS, SIGNALS = 100, 300, 10
CORRELATION, NOISE, WEIGHT = 0.5, 0.5, 0.15
GAMMAS = {"mcp": 3.0, "scad": 3.7}

Fit = Callable[[np.ndarray, np.ndarray], np.ndarray]


@click.command()
@click.option(
    "--trials", type=options.POSITIVE, default=20, help="Regressions to draw."
)
@options.seed
@options.out
def concave(trials: int, seed: int, out: Path) -> None:
    """Fit sparse regressions with MCP and SCAD, beside skglm and the lasso.

    Every fit starts from zero, in float64, with one weight. The figures are means.
    """
    results: dict[str, dict[str, list[float]]] = {}
    with jax.enable_x64(True):
        problems = [_draw(seed + trial) for trial in range(trials)]
        for name in ("mcp", "scad", "lasso"):
            peer, objective = _skglm(name)
            for label, fit in ((name, _ours(name)), (f"{name}, skglm", peer)):
                scores = [_score(fit(x, y), x, y, w, objective) for x, y, w in problems]
                results[label] = {key: [s[key] for s in scores] for key in scores[0]}
    save_report(out / "concave.json", {"trials": trials, "seed": seed}, results)
    print_table(
        ["penalty", *results["mcp"]],
        (
            [label, *(f"{np.mean(values):.5g}" for values in scores.values())]
            for label, scores in results.items()
        ),
    )
    click.echo(f"Wrote {out / 'concave.json'}.")


def _draw(seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rng, index = np.random.default_rng(seed), np.arange(COLUMNS)
    mixing = np.linalg.cholesky(CORRELATION ** np.abs(index - index[:, None]))
    x, w = rng.normal(size=(ROWS, COLUMNS)) @ mixing.T, np.zeros(COLUMNS)
    signs = rng.choice([-1, 1], SIGNALS)
    w[rng.choice(COLUMNS, SIGNALS, replace=False)] = signs * rng.uniform(
        0.5, 2, SIGNALS
    )
    return x, x @ w + NOISE * rng.normal(size=ROWS), w


def _ours(name: str) -> Fit:
    penalty = getattr(eg.penalties, name)(WEIGHT) if name in GAMMAS else None

    @jax.jit
    def fit(x: jax.Array, y: jax.Array) -> jax.Array:
        return eg.minimize(
            lambda w: jnp.mean((x @ w - y) ** 2) / 2,
            jnp.zeros(COLUMNS),
            l1=0.0 if penalty else WEIGHT,
            penalty=penalty,
        ).params

    return lambda x, y: np.asarray(fit(x, y))


def _skglm(name: str) -> tuple[Fit, Callable[[np.ndarray], float]]:
    """Returns its solver, and its value of the penalty, which judges both of us."""
    try:
        from skglm import GeneralizedLinearEstimator, datafits, penalties, solvers
    except ImportError as error:
        raise InputError(f'{error}; run pip install ".[peers]".') from error

    kind = {"mcp": penalties.MCPenalty, "scad": penalties.SCAD}.get(name)
    penalty = kind(WEIGHT, GAMMAS[name]) if kind else penalties.L1(WEIGHT)
    solver = solvers.AndersonCD(tol=1e-9, fit_intercept=False)

    def fit(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        model = GeneralizedLinearEstimator(datafits.Quadratic(), penalty, solver)
        return model.fit(x, y).coef_

    return fit, penalty.value


def _score(
    w: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    truth: np.ndarray,
    penalty: Callable[[np.ndarray], float],
) -> dict[str, float]:
    return {
        "objective": float(np.mean((x @ w - y) ** 2) / 2 + penalty(w)),
        "exact support": float(np.array_equal(w != 0, truth != 0)),
        "false entries": int(np.sum((w != 0) & (truth == 0))),
        "missed entries": int(np.sum((w == 0) & (truth != 0))),
        "error": float(np.linalg.norm(w - truth)),
    }
