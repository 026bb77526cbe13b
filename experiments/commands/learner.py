"""The ``learner`` subcommand."""

import contextlib
import io
import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import click
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy.stats import gmean

from experiments.common import options
from experiments.common.files import InputError, save_report
from experiments.common.tables import print_table
from experiments.comparison import datasets, peers
from expgrad_jax.learner.command import _main
from expgrad_jax.learner.model import _storage
from expgrad_jax.learner.reader._cells import string_buffers

NUMBERS, CATEGORIES, PIECE = 13, 26, 100_000
EXPGRAD = [sys.executable, "-m", "expgrad_jax"]
VOWPAL_WABBIT = [sys.executable, "-m", "vowpalwabbit"]


@click.command()
@click.option(
    "--data",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="A folder with an index.json that lists files, on which to compare the loss.",
)
@click.option(
    "--rows",
    type=options.POSITIVE,
    multiple=True,
    help="Time both on a made-up click log of this length. May be repeated.",
)
@click.option("--repeats", type=options.POSITIVE, default=3, help="Runs to a timing.")
@options.out
def learner(data: Path | None, rows: tuple[int, ...], repeats: int, out: Path) -> None:
    """Set `expgrad learn` beside Vowpal Wabbit's untuned mode, --coin.

    With no option, it times both on a million rows.
    """
    if not peers.HAS_VOWPAL_WABBIT:
        raise InputError("This needs Vowpal Wabbit: pip install vowpalwabbit.")
    results: dict[str, Any] = {}
    with tempfile.TemporaryDirectory() as folder:
        if data:
            results["loss"] = _losses(data, Path(folder))
        for count in rows or (() if data else (10**6,)):
            results[f"{count} rows"] = _timings(count, repeats, Path(folder))
    save_report(out / "learner.json", {"repeats": repeats}, results)
    click.echo(f"Wrote {out / 'learner.json'}.")


def _losses(data: Path, scratch: Path) -> dict[str, list[float]]:
    """Of its columns, the command is told only the label and the categories."""
    if not (index := min(data.rglob(datasets.INDEX), default=None)):
        raise InputError(f"{data} holds no {datasets.INDEX}.")
    table, entries = {}, json.loads(index.read_text("utf-8"))
    for entry, (name, stream) in zip(entries, datasets.indexed(data), strict=True):
        model, text = scratch / f"{name}.npz", scratch / f"{name}.vw"
        arguments = [str(index.parent / entry["file"]), "--label", entry["label"]]
        arguments += [f"--categories={column}" for column in entry["categories"]]
        arguments += ["--no-shuffle", "--passes=1"]  # As Vowpal Wabbit reads it.
        with contextlib.redirect_stdout(io.StringIO()):
            if _main.run(["learn", *arguments, "--out", str(model), "--no-plot"]):
                raise InputError(f"expgrad could not learn {name}.")
        peers.write_for_vowpal_wabbit(stream, text)
        theirs = peers.vowpal_wabbit(text, stream.classes, 20, "--coin")
        table[name] = [_storage.load(model).scores.curve[-1][1], theirs]
    print_table(
        ["file", "expgrad", "--coin", "ratio"],
        ([n, f"{a:.4g}", f"{b:.4g}", f"{a / b:.2f}"] for n, (a, b) in table.items()),
    )
    click.echo(f"Geometric mean: {gmean([a / b for a, b in table.values()]):.3f}")
    return table


def _timings(count: int, repeats: int, scratch: Path) -> dict[str, list[float]]:
    """Returns the median seconds and the peak megabytes of each whole process."""
    table, text, model = (scratch / f"clicks.{end}" for end in ("csv", "vw", "npz"))
    write_clicks(count, table, text)
    coin = ["--coin", "--loss_function", "logistic", "-b", "20", "-f", f"{text}.model"]
    commands = {
        "Vowpal Wabbit": [*VOWPAL_WABBIT, *coin, "--data", text],
        "expgrad learn": [*EXPGRAD, "learn", table, "--out", model],
        "expgrad predict": [*EXPGRAD, "predict", model, table],
    }
    runs = []
    for _ in range(repeats):
        model.unlink(missing_ok=True)
        runs.append([_measure(command) for command in commands.values()])
    results = dict(zip(commands, np.median(runs, axis=0).tolist(), strict=True))
    print_table(
        [f"{count:,} rows", "seconds", "megabytes"],
        (
            [name, f"{seconds:.1f}", f"{size:,.0f}"]
            for name, (seconds, size) in results.items()
        ),
    )
    return results


def _measure(command: list[Any]) -> tuple[float, float]:
    # A child's peak memory starts at its parent's, so a small process stands between.
    program = (
        "import resource, subprocess, sys, time; start = time.perf_counter(); "
        "subprocess.run(sys.argv[1:], check=True, stdout=-3, stderr=-3); "
        "print(time.perf_counter() - start, resource.getrusage(-1).ru_maxrss / 1024)"
    )
    output = subprocess.check_output([sys.executable, "-c", program, *command])
    seconds, megabytes = map(float, output.split())
    return seconds, megabytes


def write_clicks(count: int, table: Path, text: Path) -> None:
    """Writes one click log as CSV and in Vowpal Wabbit's format.

    The categories have from ten to a million values, with Zipf's law among them.
    """
    rng = np.random.default_rng(0)
    sizes = np.geomspace(10, 10**6, CATEGORIES)
    names = pa.array([f"{k:08x}" for k in rng.integers(2**32, size=10**6)])
    effects, slopes = (
        rng.normal(0, 0.3, 10**6 + CATEGORIES),
        rng.normal(0, 0.01, NUMBERS),
    )
    header = [f"I{k}" for k in range(NUMBERS)] + [f"C{k}" for k in range(CATEGORIES)]
    with table.open("wb") as ours, text.open("wb") as theirs:
        ours.write(f"label,{','.join(header)}\n".encode())
        for first in range(0, count, PIECE):
            length = min(PIECE, count - first)
            numbers = rng.geometric(0.05, (NUMBERS, length))
            codes = (sizes[:, None] ** rng.random((CATEGORIES, length))).astype(int) - 1
            scores = slopes @ (numbers - 20) - 1
            scores += effects[codes + np.arange(CATEGORIES)[:, None]].sum(axis=0)
            clicks = rng.logistic(size=length) < scores
            cells = [pa.array(x).cast(pa.string()) for x in numbers]
            cells += [names.take(column) for column in codes]
            words = [
                pc.binary_join_element_wise(name, column, ":" if "I" in name else "=")
                for name, column in zip(header, cells, strict=True)
            ]
            ours.write(_lines(pc.if_else(clicks, "1", "0"), cells, ","))
            theirs.write(_lines(pc.if_else(clicks, "1 |", "-1 |"), words, " "))


def _lines(labels: pa.Array, cells: list[pa.Array], separator: str) -> bytes:
    rows = pc.binary_join_element_wise(labels, *cells, separator)
    return string_buffers(pc.binary_join_element_wise(rows, "", "\n"))[0].tobytes()
