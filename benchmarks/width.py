"""Rounds to an ESS of 1,000 against the width, which is the number of gradients in a round.

The series are `sample(width=w)`, which splits the width itself; every fixed split with no more
midpoints than chains, of which one midpoint is "chains alone"; and framed ChEES with w chains, at
the better of the race's warm-up and half of it. Runs are counted and judged as in the race, and
merged with those saved, so any series can be run again alone. Ours draw with the window, so that
the split holds throughout.
"""

import argparse
import math
from pathlib import Path

import jax
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from benchmarks import OUTPUT, targets
from benchmarks.race import machine, tables
from benchmarks.race.measure import ESS, Job, configure, count
from benchmarks.race.results import Results, spread
from benchmarks.race.samplers import OURS, recipe
from benchmarks.race.tables import Cells

WIDTHS = 16, 64, 256, 1024, 4096
MAX_ROUNDS, MAX_SECONDS = 50_000, 120.0
SERIES = {
    "chosen": ("sample(width=w)", {"color": "black", "marker": "*", "markersize": 10}),
    "splits": ("the best fixed split", {"color": "#0072b2", "marker": "s", "linestyle": ":"}),
    "chains": ("chains alone", {"color": "#009e73", "marker": "o"}),
    "chees": ("framed ChEES", {"color": "#d55e00", "marker": "D"}),
}


def samplers(series: str, target: str, width: int) -> list[str]:
    """The race's names for the runs of which a series shows the best."""
    if series == "chees":
        warmup = recipe("chees_expert", target).settings["warmup"]
        return [f"chees_expert+chains={width}+warmup={steps}" for steps in (warmup, warmup // 2)]
    if series == "chosen":
        return [f"{OURS}+width={width}+exact=false"]
    most = math.isqrt(width) if series == "splits" else 1
    midpoints = [2**power for power in range(most.bit_length()) if width % 2**power == 0]
    return [f"{OURS}_{width // each}x{each}+exact=false" for each in midpoints]


def best(cells: Cells, series: str, target: str, width: int) -> tuple[float, str]:
    """The fewest median rounds of a series and whose they are, or NaN if none finished."""
    found = {
        name: spread(cells.get((name, target)), "rounds")
        for name in samplers(series, target, width)
    }
    finished = [(rounds.median, name) for name, rounds in found.items() if rounds]
    return min(finished, default=(math.nan, ""))


def table(cells: Cells, names: list[str], widths: list[int]) -> str:
    """A dash stands for a series that was not run, or most of whose seeds did not finish."""
    lines = []
    for name in names:
        for width in widths:
            found = {series: best(cells, series, name, width) for series in SERIES}
            figures = [rounds for rounds, _ in found.values()]
            figures.append(found["chosen"][0] / found["splits"][0])
            entries = ["–" if math.isnan(value) else tables.number(value) for value in figures]
            split = found["splits"][1].partition("_")[2].partition("+")[0]
            lines.append([name, f"{width:,}", *entries, split])
    labels = [label for label, _ in SERIES.values()]
    return tables.table(["target", "width", *labels, "× the best split", "which is"], lines)


def plot(cells: Cells, names: list[str], widths: list[int], path: Path) -> None:
    columns = min(len(names), 3)
    rows = math.ceil(len(names) / columns)
    figure = Figure(figsize=(max(8, 4 * columns), 0.5 + 3.2 * rows), layout="constrained")
    for place, name in enumerate(names):
        axes = figure.add_subplot(rows, columns, place + 1, xscale="log", yscale="log", title=name)
        for series, (label, style) in SERIES.items():
            rounds = [best(cells, series, name, width)[0] for width in widths]
            axes.plot(widths, rounds, label=label, **style)
        axes.set_xticks(widths, [f"{width:,}" for width in widths])
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_major_formatter("{x:,.0f}")
        axes.minorticks_off()
        axes.set(xlabel="gradients in a round", ylabel=f"rounds to ESS {ESS:,}")
    legend = axes.get_legend_handles_labels()
    figure.legend(*legend, loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(path, dpi=130)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.width", description=__doc__)
    add = parser.add_argument
    add("--targets", nargs="+", default=["kidscore", "garch"], help="names, or groups")
    add("--widths", nargs="+", type=int, default=WIDTHS)
    add("--series", nargs="*", choices=SERIES, default=list(SERIES), help="none only reports")
    add("--seeds", type=int, default=5)
    add("--output", type=Path, default=OUTPUT / "width", help="the folder for results")
    options = parser.parse_args(arguments)
    if min(options.seeds, *options.widths) < 1:
        parser.error("--seeds and --widths must be positive.")
    try:
        names, widths = targets.select(options.targets), sorted(set(options.widths))
    except (ValueError, FileNotFoundError) as error:
        parser.error(str(error))

    results, seeds = Results(options.output), tuple(range(options.seeds))
    for name in names:
        rows = (row for s in options.series for w in widths for row in samplers(s, name, w))
        for sampler in dict.fromkeys(rows):
            job = Job(sampler, name, seeds, ESS, MAX_ROUNDS, MAX_SECONDS)
            configure(job)
            results.save(cell := count(job, in_this_process=True))
            jax.clear_caches()
            rounds = tables.figure(cell, "rounds") or "-"
            print(f"{name}, {sampler}: {tables.outcome(cell)}; rounds {rounds}", flush=True)
    if not (cells := results.load()):
        raise SystemExit(f"There are no results in {results.folder} to report.")
    plot(cells, names, widths, path := results.folder / "width.png")
    print(table(cells, names, widths), f"The plot is {path}.", sep="\n")
    print(machine.in_words(machine.describe()))


if __name__ == "__main__":
    main()
