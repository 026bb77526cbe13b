"""The ``recipes`` subcommand."""

from pathlib import Path
from typing import Any

import click
import jax
import numpy as np
import optax

from experiments.common import options
from experiments.common.files import save_report
from experiments.common.tables import print_table
from experiments.recipes import methods
from experiments.recipes.tasks import TASKS, Task
from expgrad_jax.regularisers._options import Options

RATES = (3e-4, 1e-3, 3e-3, 1e-2, 3e-2, 0.1, 0.3, 1.0, 3.0, 10.0)
SEEDS = 3


@click.command()
@click.option(
    "--task",
    "names",
    type=click.Choice(list(TASKS)),
    multiple=True,
    help="A task to run. May be repeated. By default all run.",
)
@options.quick
@options.out
def recipes(names: tuple[str, ...], quick: bool, out: Path) -> None:
    """Compare `proximal` around Adam with the other ways to apply a penalty.

    Each method takes the rate of one grid that gives the lowest objective on seed 0.
    The figures are means over three other seeds.
    """
    rows: list[dict[str, Any]] = []
    for name in names or TASKS:
        draw, steps, counted = TASKS[name]
        tasks = [draw(jax.random.key(seed)) for seed in range(1 + SEEDS)]
        for method in methods.METHODS[:4] if quick else methods.METHODS:
            if methods.applies(method, tasks[0].options):
                click.echo(f"{name}: {method}", err=True)
                scores = _tuned(tasks, method, steps // 10 if quick else steps)
                rows.append(
                    {"task": name, "method": method, "counted": counted} | scores
                )
    path = out / ("recipes-quick.json" if quick else "recipes.json")
    save_report(path, {"rates": RATES, "seeds": SEEDS, "quick": quick}, rows)
    print_table(
        ["task", "method", "rate", "objective", "count"],
        (
            [
                *(row["task"], row["method"], f"{row['rate']:g}"),
                f"{np.mean(row['objectives']):.4f}",
                f"{np.mean(row['counts']):.1f} {row['counted']}",
            ]
            for row in rows
        ),
    )
    click.echo(f"Wrote {path}.")


def _tuned(tasks: list[Task], method: str, steps: int) -> dict[str, Any]:
    """Chooses the rate on the first task, and scores it on the others."""

    @jax.jit
    def run(rate: float, seed: int, start: Any, data: Any) -> Any:
        task = tasks[0]._replace(start=start, data=data)
        return train_on(task, method, rate, steps, jax.random.key(1000 + seed))

    def score(rate: float, seed: int) -> tuple[float, float]:
        objective, leaves = run(rate, seed, tasks[seed].start, tasks[seed].data)
        if not np.isfinite(objective):
            return np.inf, np.nan
        return float(objective), float(tasks[seed].figure(leaves))

    rate = min(RATES, key=lambda rate: score(rate, 0)[0])
    objectives, counts = zip(*(score(rate, 1 + k) for k in range(SEEDS)), strict=True)
    return {"rate": rate, "objectives": objectives, "counts": counts}


def train_on(
    task: Task, method: str, rate: Any, steps: int, key: jax.Array
) -> tuple[jax.Array, list[jax.Array]]:
    """Returns the objective on all the data, and the leaves that the penalty sees."""
    center = optax.tree.scale(float(task.is_centred), task.start)
    # Only `proximal` takes a centre. The other methods train the change from it.
    if method == "proximal":
        origin, given = optax.tree.zeros_like(center), task.options | {"center": center}
    else:
        origin, given = center, task.options

    def loss(change: Any, *batch: jax.Array) -> jax.Array:
        return task.loss(optax.tree.add(origin, change), *batch)

    optimizer = methods.build(method, rate, steps, task.mask, given)
    start = optax.tree.sub(task.start, origin)
    end = methods.train(optimizer, start, loss, task.data, steps, key)
    change = jax.tree.leaves(
        jax.tree.map(lambda x, o, c: x - (c - o), end, origin, center)
    )
    chosen = [
        x for x, flag in zip(change, jax.tree.leaves(task.mask), strict=True) if flag
    ]
    penalty = Options(**task.options).bind(chosen).value(chosen)
    return loss(end, *task.data) + penalty, chosen
