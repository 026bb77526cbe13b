"""The ``bench`` subcommand."""

import os
import platform
from collections.abc import Iterator
from pathlib import Path

import click
import jax

from experiments.common import options
from experiments.common.files import save_report
from experiments.common.tables import print_table
from experiments.speed import cases, spectral


@click.command()
@options.quick
@options.out
def bench(quick: bool, out: Path) -> None:
    """Time whole float32 steps, each interleaved with its peer.

    A ratio below 1 means that ours costs less. Run nothing else meanwhile.
    """
    rows = []
    for size, row in _measurements(quick):
        rows.append({"size": size, "ratio": row.ours / row.theirs} | row._asdict())
        click.echo(f"\r{len(rows)} measured", nl=False, err=True)
    click.echo(err=True)
    settings = {
        "quick": quick,
        "jax": jax.__version__,
        "python": platform.python_version(),
        "device": jax.devices()[0].device_kind,
        "cores": os.cpu_count(),
    }
    path = out / ("bench-quick.json" if quick else "bench.json")
    save_report(path, settings, rows)
    print_table(
        ["step", "size", "peer", "ours (s or bytes)", "ratio"],
        (
            [r["case"], r["size"], r["peer"], f"{r['ours']:.3g}", f"{r['ratio']:.3g}"]
            for r in rows
        ),
    )
    click.echo(f"Wrote {path}.")


def _measurements(quick: bool) -> Iterator[tuple[str, cases.Measurement]]:
    for row in cases.beside_adam([(10**4,)], rounds=5 if quick else 30, repeats=100):
        yield "1e4, in scan", row
    if quick:
        yield "1e4", cases.beside_sorting(10**4)
        yield "100 x 10", next(spectral.beside_svd((100, 10), rounds=5))
        return
    for power, rounds in ((6, 300), (7, 40)):
        for row in cases.beside_adam([(10**power,)], rounds):
            yield f"1e{power}", row
        yield f"1e{power}", cases.beside_sorting(10**power)
        for row in cases.sparsify_beside_adam(10**power, max(rounds // 30, 3)):
            yield f"1e{power}", row
    for width in (200, 640):
        for row in cases.units_beside_adam(width, rounds=9):
            yield f"3 layers of {4 * width}", row
    for row in cases.beside_adam([(1000, 1000)], 300, cases=cases.GROUPED):
        yield "1000 x 1000", row
    for name, shapes in ("transformer", cases.TRANSFORMER), ("convnet", cases.CONVNET):
        for row in cases.on_a_model(shapes, rounds=30):
            yield f"{name}, {len(shapes)} leaves", row
    for shape, rounds in ((1000, 100), 100), ((512, 512), 20), ((768, 3072), 7):
        for measure in (spectral.beside_svd, spectral.beside_adam):
            for row in measure(shape, rounds):
                yield "{} x {}".format(*shape), row
    yield "3 layers of MiniLM", spectral.beside_lora(rounds=20)
    yield "8 images", cases.beside_model_gradient(images=8, steps=100, rounds=5)
