"""The numbers, tables and figure of the explanation study."""

from pathlib import Path
from typing import Any

import numpy as np

from experiments.cifar import verdicts
from experiments.cifar.convergence import KAPPA, RECORD_EVERY
from experiments.common import plots
from experiments.common.tables import print_table


def summary(records: np.ndarray) -> dict[str, Any]:
    """Summarises one solver's records, which are by image and by iteration."""
    objective, hinge, *refereed = np.moveaxis(records.astype(float), -1, 0)
    entry = {
        "mean_objective": objective.mean(0).round(3).tolist(),
        "final_objective_by_image": objective[:, -1].round(3).tolist(),
        "valid": int((hinge[:, -1] < 0).sum()),
        "valid_at_start": int((hinge[:, 0] < 0).sum()),
    }
    if refereed:
        entry["valid_in_evaluation_mode"] = int((refereed[0][:, -1] < 0).sum())
    return entry


def print_tables(curves: dict[str, Any], *, relative: bool) -> None:
    """Prints where each method ends, and the paired comparisons."""
    grouped = _by_setting(curves)
    methods = list(dict.fromkeys(name.split("/")[2] for name in curves))
    rows = []
    for (access, task), entries in grouped.items():
        start = next(iter(entries.values()))["mean_objective"][0]
        cells = [_cell(entries[m], relative) if m in entries else "" for m in methods]
        rows.append([f"{task}, {access}", f"{start:.2f}", *cells])
    print_table([f"final {_measure_name(relative)} (valid)", "start", *methods], rows)
    print_table(
        ["difference of final objectives", "mean", "95% interval", "the first ends"],
        [
            [
                name.replace("/", ", "),
                f"{interval.mean:.2f}",
                f"{interval.low:.2f} to {interval.high:.2f}",
                interval.verdict,
            ]
            for name, interval in verdicts.comparisons(curves).items()
        ],
    )


def plot(curves: dict[str, Any], path: Path, *, relative: bool) -> None:
    """Draws a panel for each access and task."""
    grouped = _by_setting(curves)
    accesses = len({access for access, _ in grouped})
    figure, axes = plots.panels(len(grouped) // accesses, accesses)
    for axis, ((access, task), entries) in zip(axes, grouped.items(), strict=True):
        means = np.array([_measure(entry, relative) for entry in entries.values()])
        for method, mean in zip(entries, means, strict=True):
            axis.plot(RECORD_EVERY * np.arange(len(mean)), mean, **plots.style(method))
        # The Euclidean methods start with a leap that would flatten every other curve.
        low, high = means.min(), max(means[0, 0], np.median(means[:, -1]))
        if relative:
            axis.set_yscale("log" if 0 < 5 * low < means.max() else "linear")
        elif means.max() > high + 3 * (high - low + 1):
            axis.set_yscale("symlog", linthresh=max(abs(low), 10))
        axis.set(
            title=f"{task}, {access}",
            xlabel="iteration",
            ylabel=_measure_name(relative),
        )
    plots.legend_below(figure)
    plots.save_figure(figure, path)


def _by_setting(curves: dict[str, Any]) -> dict[tuple[str, str], dict[str, Any]]:
    grouped: dict[tuple[str, str], dict[str, Any]] = {}
    for name, entry in curves.items():
        access, task, method = name.split("/")
        grouped.setdefault((access, task), {})[method] = entry
    return grouped


def _measure(entry: dict[str, Any], relative: bool) -> np.ndarray:
    mean = np.array(entry["mean_objective"])
    return (mean + KAPPA) / (mean[0] + KAPPA) if relative else mean


def _measure_name(relative: bool) -> str:
    return "(objective + κ) / start" if relative else "mean objective"


def _cell(entry: dict[str, Any], relative: bool) -> str:
    counts = [
        entry[key] for key in ("valid", "valid_in_evaluation_mode") if key in entry
    ]
    return f"{_measure(entry, relative)[-1]:.2f} ({', '.join(map(str, counts))})"
