"""One figure for each experiment, drawn from its results alone."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.theory.errors import PAPER_SLOPES, Rows, slope
from benchmarks.theory.schemes import PARALLEL, SEQUENTIAL

COLOURS = {"lmc": "#0072B2", "rlmc": "#D55E00", "klmc": "#009E73", "rklmc": "#8E4FA8"}
SHADES = ("#9ecae1", "#4292c6", "#08306b")


def bounds(rows: Rows) -> Figure:
    figure, panels = _panels("bound / √(p/m)", "coupling distance / √(p/m)")
    for axes, name in zip(panels, ("prlmc", "prklmc"), strict=True):
        for time, colour in zip((100, 5, 1), COLOURS.values(), strict=False):
            points = _columns(rows, "bound", "upper", name=name, time=time)
            axes.loglog(*points, ".", color=colour, alpha=0.6, label=f"m·n·h = {time}")
        limits = axes.get_xlim()
        axes.loglog(limits, limits, "k-", linewidth=1, label="error = bound")
        axes.set_title(_label(name))
        axes.legend(fontsize="small")
    return figure


def midpoints(rows: Rows) -> Figure:
    figure, panels = _panels("midpoints R", "stationary error / √(p/m)")
    titles = {"upper": "Coupling distance (at least W2)", "lower": "Error in sd (at most W2)"}
    for axes, (side, title) in zip(panels, titles.items(), strict=True):
        for name in PARALLEL:
            fitted = slope(rows, name, "num_midpoints", side)
            label = f"{_label(name)}: slope {fitted:.2f} (paper {PAPER_SLOPES[name]:g})"
            axes.loglog(*_columns(rows, "num_midpoints", side, name=name), **_style(name, label))
        axes.set_title(title)
        axes.legend(fontsize="small")
    return figure


def rounds(results: dict[str, Rows]) -> Figure:
    figure, panels = _panels("rounds per step Q", "stationary distance / √(p/m)")
    rows = results["coupling"]
    widths = sorted({row["num_midpoints"] for row in rows})
    for axes, name in zip(panels, ("prlmc", "prklmc"), strict=True):
        for width, shade in zip(widths, SHADES, strict=False):
            points = _columns(rows, "num_rounds", "upper", name=name, num_midpoints=width)
            axes.semilogy(*points, "o-", color=shade, label=f"to the diffusion, R = {width}")
        points = _columns(results["kernels"], "num_rounds", "distance", name=name)
        axes.semilogy(*points, "x--", color=COLOURS["rlmc"], label="library kernel, to Q = 20")
        axes.set_title(_label(name))
        axes.legend(fontsize="small")
    return figure


def headline(results: dict[str, Any]) -> Figure:
    figure, panels = _panels("1/ε", "rounds")
    sets = {"Gaussian": results["gaussian"], "Logistic regression": results["logistic"]["rows"]}
    for axes, (title, rows) in zip(panels, sets.items(), strict=True):
        for name in (*SEQUENTIAL, *PARALLEL):
            epsilon, cost = _columns(rows, "epsilon", "rounds", name=name)
            axes.loglog(1 / epsilon, cost, **_style(name))
        axes.set_title(title)
        axes.legend(ncols=2, fontsize="small")
    return figure


def width(rows: Rows) -> Figure:
    figure, (left, right) = _panels("midpoints R", "rounds")
    for name in PARALLEL:
        left.loglog(*_columns(rows, "num_midpoints", "rounds", name=name), **_style(name))
        right.loglog(*_columns(rows, "gradients", "rounds", name=name), **_style(name))
    left.set_title(f"Fewest rounds to ε = {rows[0]['epsilon']:g}")
    right.set(title="The same runs, by total work", xlabel="gradients")
    left.legend(fontsize="small")
    return figure


def _panels(xlabel: str, ylabel: str) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(10, 4), layout="constrained")
    panels = list(figure.subplots(1, 2, subplot_kw={"xlabel": xlabel, "ylabel": ylabel}))
    for axes in panels:
        axes.grid(alpha=0.25)
    return figure, panels


def _columns(rows: Rows, x: str, y: str, **wanted: Any) -> np.ndarray:
    chosen = [row for row in rows if wanted.items() <= row.items()]
    return np.array([[row[x], row[y]] for row in chosen]).reshape(-1, 2).T


def _label(name: str) -> str:
    return name.upper().replace("P", "p")


def _style(name: str, label: str | None = None) -> dict[str, Any]:
    return {
        "color": COLOURS[name.removeprefix("p")],
        "linestyle": "-" if name in PARALLEL else "--",
        "marker": "s" if "k" in name else "o",
        # Large hollow markers keep the left-end grid visible where the two grids agree.
        "markersize": 4 if "r" in name else 8,
        "fillstyle": "full" if "r" in name else "none",
        "label": label or _label(name),
    }
