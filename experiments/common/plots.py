"""One look for every figure, and one colour for each method."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from experiments.common.files import replacing

# The palette of Okabe and Ito, which colour-blind readers can tell apart.
COLOURS = {
    "exp_md": "#0072B2",
    "exp_ftrl": "#56B4E9",
    "ada_md": "#D55E00",
    "ada_ftrl": "#E69F00",
    "hu": "#009E73",
    "pnorm": "#CC79A7",
    "eg_pm": "#999933",
    "exp_fista": "#332288",
    "fista": "#000000",
    "jaxopt": "#CC79A7",
    "sparsify": "#0072B2",
    "magnitude": "#D55E00",
    "magnitude by layer": "#009E73",
    "Torch-Pruning": "#D55E00",
    "adam": "#888888",
    "pretrained": "#888888",
    "ada_exp": "#0072B2",
    "best constant": "#888888",
}


def style(label: str) -> dict[str, Any]:
    """Styles a line by the method that starts its label. A variant is dashed."""
    method, _, variant = label.partition(",")
    return {"label": label, "color": COLOURS[method], "ls": "--" if variant else "-"}


def panels(columns: int, rows: int = 1) -> tuple[Figure, Any]:
    """Returns a figure and its axes as a flat array."""
    figure = Figure(figsize=(4 * columns + 0.5, 3.2 * rows + 0.5), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False).ravel()
    for axis in axes:
        axis.grid(alpha=0.25)
        axis.spines[["top", "right"]].set_visible(False)
    return figure, axes


def legend_below(figure: Figure) -> None:
    """Adds one legend, with each label once."""
    handles = {
        label: handle
        for axis in figure.axes
        for handle, label in zip(*axis.get_legend_handles_labels(), strict=True)
    }
    inches = max(1.7, 0.6 + 0.07 * max(map(len, handles), default=0))
    columns = min(len(handles), int(figure.get_figwidth() / inches))
    figure.legend(
        handles.values(), handles, loc="outside lower center", ncols=columns
    ).set_frame_on(False)


def save_figure(figure: Figure, path: Path) -> None:
    """Writes the figure whole or not at all."""
    with replacing(path) as partial:
        figure.savefig(partial, dpi=110)
