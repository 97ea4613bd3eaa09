"""One figure of a run: its warm-up, then a trace and a marginal for the slowest quantities."""

import textwrap
from typing import Any

import jax
import numpy as np

from prlmc_jax.results.diagnostics import Diagnostics
from prlmc_jax.results.record import Record
from prlmc_jax.runtime.extras import needs

with needs("matplotlib", "Result.plot"):
    from matplotlib import pyplot as plt
    from matplotlib import ticker
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLOURED_CHAINS = 4
_LONGEST_TRACE = 1000
_TROUBLE = "#d62728"
_COLOURS = "#0072b2", "#e69f00", "#009e73", "#cc79a7"
_LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}


def overview(record: Record, diagnostics: Diagnostics, max_rows: int) -> Figure:
    """The figure belongs to pyplot, so `plt.show()` and notebooks display it."""
    layout, diagnostics = record.stored, jax.device_get(diagnostics)
    values, names = layout.flatten(record.draws.position), record.form.stored_names(layout)
    ess, r_hat = layout.flatten(diagnostics.ess), layout.flatten(diagnostics.r_hat)
    shown = np.sort(np.argsort(ess, kind="stable")[:max_rows]) if values.size else np.arange(0)

    figure = plt.figure(figsize=(10, 2.5 + 1.5 * len(shown)), layout="constrained")
    figure.suptitle(_title(record, diagnostics, len(shown), layout.size), fontsize="medium")
    grid = figure.add_gridspec(1 + len(shown), 3, width_ratios=[5, 3, 2])
    _warm_up(figure.add_subplot(grid[0, 0]), figure.add_subplot(grid[0, 1:]), record, diagnostics)
    for row, index in enumerate(shown, start=1):
        trace = figure.add_subplot(grid[row, :2])
        marginal = figure.add_subplot(grid[row, 2], sharey=trace)
        column = values[..., index].astype(np.float64)
        _trace(trace, column, np.asarray(record.draws.diverging))
        _marginal(marginal, column)
        name = textwrap.fill(names[index], 80, max_lines=2, placeholder="...")
        trace.set_title(name, loc="left", fontsize="medium", **_LITERAL)
        marginal.set_title(f"ESS {ess[index]:.0f}, R-hat {r_hat[index]:.2f}", fontsize="small")
        trace.set_xlabel("draw" if row == len(shown) else "")
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def _title(record: Record, diagnostics: Diagnostics, shown: int, size: int) -> str:
    num_chains, num_draws = record.draws.logdensity.shape
    title = f"{num_chains} chains of {num_draws} draws in {record.state.rounds} rounds, "
    title += f"{diagnostics.divergences} divergences"
    title += " (red marks)" if record.draws.diverging.any() else ""
    return title + (f". The {shown} of {size} quantities with the lowest ESS" * (0 < shown < size))


def _warm_up(step: Axes, heat: Axes, record: Record, diagnostics: Diagnostics) -> None:
    ends, step_sizes, heats = record.state.windows.T
    step.plot(ends, step_sizes, "o-", color=_COLOURS[0], markersize=4)
    heat.plot(ends, 100 * heats, "o-", color=_COLOURS[0], markersize=4)
    target = 100 * float(record.state.tuning.target_bias)
    heat.axhline(target, color="0.3", linestyle="--", linewidth=1, label="target")
    titles = "Step size in each window", "Estimated bias in variance in each window (%)"
    for axes, title in zip((step, heat), titles, strict=True):
        axes.axvspan(1, max(1, int(diagnostics.warmup_rounds)), color="0.9", label="warm-up")
        axes.set(xscale="log", xlabel="round", xlim=(1, 1.2 * max(2, int(record.state.rounds))))
        axes.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
        axes.xaxis.set_minor_formatter(ticker.NullFormatter())
        axes.set_title(title, loc="left", fontsize="medium")
    heat.set_yscale("symlog", linthresh=target)  # A Gaussian's is zero, and a funnel's is huge.
    heat.set_ylim(0, 2 * max([target, *100 * heats[np.isfinite(heats)]]))
    heat.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    heat.legend(loc="upper left", fontsize="small", framealpha=1)
    step.set_ylim(0, 1.1 * max([1, *step_sizes[np.isfinite(step_sizes)]]))


def _trace(axes: Axes, values: np.ndarray, diverging: np.ndarray) -> None:
    """A few chains in colour, over the others in grey."""
    draws = np.arange(0, values.shape[1], -(-values.shape[1] // _LONGEST_TRACE))
    for chain, row in enumerate(values):
        is_coloured = chain < _COLOURED_CHAINS
        colour, layer = (_COLOURS[chain], 2) if is_coloured else ("0.8", 1)
        axes.plot(draws, row[draws], color=colour, linewidth=0.5, alpha=0.8, zorder=layer)
    if diverging.any():
        axes.plot(diverging.nonzero()[1], values[diverging], "x", color=_TROUBLE, markersize=4)
    axes.margins(x=0)


def _marginal(axes: Axes, values: np.ndarray) -> None:
    """All chains together, and the outline of each coloured chain."""
    axes.tick_params(labelleft=False, bottom=False, labelbottom=False)
    finite = values[np.isfinite(values)]
    if finite.size == 0:
        return
    low, high = finite.min(), finite.max()
    pad = max(1e-12 * abs(low), 0.5 * (low == high))
    edges = np.linspace(low - pad, high + pad, 31)
    pooled = np.histogram(finite, edges)[0] / len(values)
    axes.stairs(pooled, edges, orientation="horizontal", fill=True, color="0.8")
    for row, colour in zip(values, _COLOURS, strict=False):
        counts = np.histogram(row[np.isfinite(row)], edges)[0]
        axes.stairs(counts, edges, orientation="horizontal", color=colour, linewidth=0.7)
