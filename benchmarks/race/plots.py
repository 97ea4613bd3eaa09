"""The results as figures."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.race import samplers, tables
from benchmarks.race.measure import FINISHED
from benchmarks.race.results import spread
from benchmarks.race.tables import Cells

LABELS = {
    samplers.OURS: "prlmc_jax",
    "nuts_dense": "BlackJAX NUTS, dense",
    "nuts_low_rank": "BlackJAX NUTS, low rank",
    "nuts_numpyro": "NumPyro NUTS",
    "nutpie": "nutpie",
    "nutpie_low_rank": "nutpie, low rank",
    "chees": "ChEES",
    "chees_expert": "ChEES in the Hessian's frame",
    "mclmc": "MCLMC",
    "laps": "LAPS",
}
COLOURS = (
    "black",
    "#0072b2",
    "#56b4e9",
    "#7f7f7f",
    "#332288",
    "#882255",
    "#e69f00",
    "#d55e00",
    "#009e73",
    "#cc79a7",
)
MARKERS = "*s^v<>DoPX"
AXIS_LABELS = {
    "rounds": "sequential gradient rounds",
    "gradients": "gradients",
    "cold_cpu_seconds": "CPU seconds with compilation",
    "warm_cpu_seconds": "CPU seconds without compilation",
}


def draw(cells: Cells, folder: Path) -> None:
    """Write a figure for each measure, and one for the ablations if any were run."""
    names = tables.present(cells)
    goals = " or ".join(sorted({f"{cell['ess']:,.0f}" for cell in cells.values()}))
    for measure, label in AXIS_LABELS.items():
        figure = Figure(figsize=(max(8, 0.75 * len(names) + 3), 4.5), layout="constrained")
        axes = figure.subplots()
        _compare(axes, cells, names, measure)
        axes.set(ylabel=label, title=f"Cost of ESS {goals}, warm-up included (lower is better)")
        if axes.get_legend_handles_labels()[0]:
            figure.legend(loc="outside right center", frameon=False)
        figure.savefig(folder / f"{measure}.png", dpi=130)
    if any(sampler in samplers.SPLITS + samplers.WIDTHS for sampler, _ in cells):
        figure = Figure(figsize=(10, 4), layout="constrained")
        left, right = figure.subplots(1, 2, sharey=True)
        _sweep(left, cells, names, samplers.SPLITS, "A width of 64")
        _sweep(right, cells, names, samplers.WIDTHS, "Widths from 1 to 1,024")
        left.set_ylabel(f"rounds to ESS {goals}")
        figure.legend(*left.get_legend_handles_labels(), loc="outside right center", frameon=False)
        figure.savefig(folder / "ablations.png", dpi=130)


def _compare(axes: Axes, cells: Cells, names: list[str], measure: str) -> None:
    """Medians and ranges. A sampler whose runs mostly failed is hollow, at the top."""
    for index, (sampler, label) in enumerate(LABELS.items()):
        style = {"color": COLOURS[index], "marker": MARKERS[index], "linestyle": "none"}
        style["markersize"] = 11 if sampler == samplers.OURS else 5.5
        for place, name in enumerate(names):
            if not (cell := cells.get((sampler, name))):
                continue
            x = place + 0.8 * ((index + 0.5) / len(LABELS) - 0.5)
            if values := spread(cell, measure):
                high = max(run[measure] for run in cell["runs"] if run["status"] == FINISHED)
                axes.plot([x, x], [values.low, high], color=style["color"], linewidth=1)
                axes.plot(x, values.median, label=label, **style)
                label = None
            else:
                axes.plot(x, 0.97, transform=axes.get_xaxis_transform(), fillstyle="none", **style)
    for place in range(1, len(names), 2):
        axes.axvspan(place - 0.5, place + 0.5, color="0.95", zorder=0)
    axes.set_xticks(range(len(names)), names, rotation=30, ha="right")
    axes.set(yscale="log", xlim=(-0.5, len(names) - 0.5), ymargin=0.12)
    axes.set_xlabel("Median and range over seeds. Hollow, at the top: capped or wrong.")


def _sweep(axes: Axes, cells: Cells, names: list[str], rows: tuple[str, ...], title: str) -> None:
    for name in names:
        if any((row, name) in cells for row in samplers.SPLITS + samplers.WIDTHS):
            spreads = [spread(cells.get((row, name)), "rounds") for row in rows]
            axes.plot([s.median if s else np.nan for s in spreads], marker="o", label=name)
    axes.set_xticks(range(len(rows)), [row.split("_")[1].replace("x", " × ") for row in rows])
    axes.set(yscale="log", title=title, xlabel="chains × midpoints")
