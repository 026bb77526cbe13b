"""The ``compare`` subcommand."""

import time
from pathlib import Path
from typing import Any

import click
import jax
import numpy as np
import scipy.sparse

from experiments.common import options, plots
from experiments.common.files import InputError, save_report
from experiments.common.tables import print_table
from experiments.tabular import peers, race
from experiments.tabular import problem as logistic
from experiments.tabular.dataset import Table, load_table, standardise
from experiments.tabular.frames import read_frame
from experiments.tabular.regression import encode

GOAL, FINE_GOAL = 1e-4, 1e-8  # Shares of the initial gap.
SPARSE_SHARE = 0.05
COLUMNS = {
    "gradients": "gradients to 1e-4",
    "values": "further values",
    "seconds": "seconds",
    "fine_gradients": "gradients to 1e-8",
    "final_gap": "final gap",
}


@click.command()
@options.table
@click.option("--label", "column", help="A CSV table's column of two classes.")
@options.l1_fraction
@click.option("--steps", type=options.POSITIVE, default=1000, help="Gradients each.")
@click.option("--raw", is_flag=True, help="Leave the columns as they are.")
@click.option(
    "--fits-only", is_flag=True, help="Time only minimize, skglm and liblinear."
)
@options.out
def compare(
    data: Path | None,
    column: str | None,
    l1_fraction: float,
    steps: int,
    raw: bool,
    fits_only: bool,
    out: Path,
) -> None:
    """Race to the optimum of ℓ1 logistic regression.

    The first table counts the optimisers' work to close all but 1e-4 of the gap. The
    second times `minimize` at its defaults, and its peers to 1e-8.

    It runs in float64 on all rows, standardised, with no intercept. Times leave out
    compilation. A dash is a goal not reached, or a count that a peer does not give.

    A sparse file stays sparse, so its columns are scaled and not centred. With --raw,
    so does any table that is 95% zeros.
    """
    name, features, labels = _load(data, column)
    with jax.enable_x64(True):
        features = features if raw else standardise(features, features)
        if raw and (features != 0).sum() < SPARSE_SHARE * np.prod(features.shape):
            features = scipy.sparse.csr_array(features)
        problem = logistic.Problem.at_fraction(features, labels, l1_fraction)
        call, start = race.default_call(), time.perf_counter()
        default = jax.device_get(call(problem))
        first_call = time.perf_counter() - start
        solvers = {} if fits_only else _solvers(problem, steps)
        traces = {
            label: jax.device_get(logistic.trace(solver, problem, steps))
            for label, solver in solvers.items()
        }
        optimum, _ = peers.scikit_learn(problem, "liblinear", 1e-8, 1000)
        reached_by = [t["objective"].min() for t in traces.values()]
        optimum = min(optimum, float(default.value), *reached_by)

        def gap(objective: Any) -> Any:
            return (objective - optimum) / (np.log(2) - optimum)

        fits = _fits(
            call, problem, lambda w: float(gap(problem.objective(w))), fits_only
        )
        stem = out / f"compare-{Path(name).stem.replace(' ', '-').replace('.', '-')}"
        settings = {
            "data": name,
            "l1_fraction": l1_fraction,
            "steps": steps,
            "raw": raw,
        }
        report = {"optimum": optimum, "fits": fits, "first_call": first_call}
        report |= {
            "steps": int(default.steps),
            "nonzeros": int(np.count_nonzero(default.params)),
        }
        click.echo(
            f"{name}: {len(labels)} x {features.shape[1]}, optimum {optimum:.7f}"
        )
        if fits_only:
            save_report(path := Path(f"{stem}-fits.json"), settings, report)
            _print_fits(report)
            click.echo(f"Wrote {path}.")
            return
        figure, (by_gradients, by_seconds) = plots.panels(2)
        results: dict[str, dict[str, Any]] = {}
        for label, trace in traces.items():
            gaps = np.minimum.accumulate(gap(trace["objective"]))
            needed = _first_below(gaps, GOAL)
            _, seconds = logistic.timed_solve(solvers[label], problem, needed or steps)
            values = float(trace["evaluations"][(needed or steps) - 1])
            results[label] = {
                "gradients": needed,
                "values": int(values) if needed and np.isfinite(values) else None,
                "seconds": needed and seconds,
                "fine_gradients": _first_below(gaps, FINE_GOAL),
                "final_gap": float(gaps[-1]),
            }
            counts = np.arange(1, steps + 1)
            by_gradients.loglog(counts, gaps, **plots.style(label))
            pace = seconds / (needed or steps)
            by_seconds.loglog(counts * pace, gaps, **plots.style(label))

        for peer, marker in (("liblinear", "k^"), ("saga", "ks")):
            runs = []
            for effort in range(1, 8):  # Their own tolerances do not measure the gap.
                limits = (
                    (10.0**-effort, 1000) if peer == "liblinear" else (0, 3**effort)
                )
                objective, seconds = peers.scikit_learn(problem, peer, *limits)
                runs.append((seconds, gap(objective)))
                if runs[-1][1] <= GOAL or seconds > 10:
                    break
            reached = runs[-1][1] <= GOAL
            results[peer] = {
                "seconds": seconds if reached else None,
                "final_gap": runs[-1][1],
            }
            by_seconds.loglog(
                *zip(*runs, strict=True), marker, label=peer, fillstyle="none"
            )

    by_gradients.set(xlabel="gradients", ylabel="share of the initial gap", title=name)
    by_seconds.set(xlabel="seconds, at each method's mean pace")
    for axis in (by_gradients, by_seconds):
        axis.set_ylim(FINE_GOAL / 10, 2)
    plots.legend_below(figure)
    plots.save_figure(figure, stem.with_suffix(".png"))
    save_report(stem.with_suffix(".json"), settings, report | {"methods": results})
    print_table(
        ["method", *COLUMNS.values()],
        ([label, *(_cell(r.get(c)) for c in COLUMNS)] for label, r in results.items()),
    )
    click.echo()
    _print_fits(report)
    click.echo(f"Wrote {stem}.json and {stem}.png.")


def _print_fits(report: dict[str, Any]) -> None:
    print_table(
        ["whole fit", "seconds to 1e-8", "final gap"],
        ([label, *map(_cell, fit.values())] for label, fit in report["fits"].items()),
    )
    click.echo(
        f"`minimize` took {report['steps']} steps to {report['nonzeros']} non-zeros. "
        f"Its first call, which compiles, took {report['first_call']:.1f} s."
    )


def _load(data: Path | None, column: str | None) -> Table:
    if column is None:
        return load_table(data, keep_sparse=True)
    if data is None:
        raise InputError("--label needs a CSV table in --data.")
    design = encode(*read_frame(data, column)[:2])
    if not design.classes:
        raise InputError(f"The label {column!r} needs two classes; try `sparse`.")
    return Table(data.name, design.features, 2 * design.targets - 1)


def _fits(
    call: Any, problem: logistic.Problem, gap: race.Gap, few: bool
) -> dict[str, Any]:
    laps = {"minimize": race.lap(lambda: call(problem).params, gap)}
    names = ["skglm", "liblinear"] if few else list(race.PEERS)
    for peer, lap in race.peer_laps(problem, gap, FINE_GOAL, names):
        if isinstance(lap, Exception):
            click.echo(f'Leaving out {peer} ({lap}). The "peers" extra installs it.')
        else:
            laps[peer] = lap
    return {
        label: {"seconds": seconds if left <= FINE_GOAL else None, "final_gap": left}
        for label, (seconds, left) in laps.items()
    }


def _solvers(problem: logistic.Problem, steps: int) -> dict[str, logistic.Solver]:
    rate = logistic.best_adam_rate(problem, steps)
    solvers = {
        "exp_fista": logistic.ours("exp_fista"),
        "fista": logistic.ours("fista"),
        "exp_md": logistic.ours("exp_md"),
        "exp_md, average": logistic.ours("exp_md", average=True),
        f"adam, rate {rate:g}": logistic.adam(rate),
    }
    try:
        jaxopt = peers.jaxopt_solver()
        jax.eval_shape(lambda p: logistic.trace(jaxopt, p, 1), problem)
        solvers["jaxopt"] = jaxopt
    except (ImportError, AttributeError, TypeError) as error:
        click.echo(f'Leaving out JAXopt ({error}). The "peers" extra installs it.')
    return solvers


def _first_below(gaps: np.ndarray, goal: float) -> int | None:
    return int(np.argmax(gaps <= goal)) + 1 if gaps[-1] <= goal else None


def _cell(value: float | None) -> str:
    if value is None:
        return "-"
    return str(value) if isinstance(value, int) else f"{value:.2g}"
