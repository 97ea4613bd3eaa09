"""The results as Markdown: an overview of each group of targets, then every measure."""

import statistics
from collections import Counter
from collections.abc import Iterable

from benchmarks import targets
from benchmarks.race import machine, samplers
from benchmarks.race.measure import FINISHED, MEAN_TOLERANCE, SD_TOLERANCE, Record
from benchmarks.race.results import geometric_mean, spread

Cells = dict[tuple[str, str], Record]
MEASURES = {
    "rounds": "rounds",
    "gradients": "gradients",
    "cold_seconds": "cold s",
    "cold_cpu_seconds": "cold CPU s",
    "warm_seconds": "warm s",
    "warm_cpu_seconds": "warm CPU s",
    "peak_mib": "peak MiB",
}
LEGEND = f"""\
Each figure is the cost of reaching the ESS from a random start in ±2, warm-up included: the median
over seeds, with the range in brackets. A run finishes only if its means are within
{MEAN_TOLERANCE} sd of the reference and its sds within {SD_TOLERANCE:.0%}; any other counts as
endless.

- A round is one batched call of the density, counted from outside. Width is the largest batch.
  nutpie batches nothing: its rounds are the gradients of its busiest chain.
- Warm times leave out tracing and compiling. Cold times add what a fresh process spent on these.
  Unless the race ran with `--fresh`, that part and the memory are measured on one seed.
- Peak memory is the rise in the process's peak, compiler included.
- † marks times taken with the round counter on, which matters only where rounds are short.
- The errors are the largest over quantities and seeds."""


def markdown(cells: Cells) -> str:
    """The whole report."""
    machines = sorted(
        {
            f"- {stage}: {machine.in_words(description)}"
            for cell in cells.values()
            for stage, description in cell["machines"].items()
        }
    )
    parts = ["# The race", LEGEND, "\n".join(machines)]
    for group, members in targets.GROUPS.items():
        if names := present(cells, members):
            for measure in ("rounds", "cold_cpu_seconds", "warm_cpu_seconds"):
                parts += [f"## {group}: {MEASURES[measure]}", overview(cells, names, measure)]
    for name in present(cells):
        parts += [f"## {name}", _details([cells[row, name] for row in rows(cells, [name])])]
    return "\n\n".join(parts) + "\n"


def present(cells: Cells, names: Iterable[str] | None = None) -> list[str]:
    """Those of these targets, or of all, that have a result."""
    names = names or [name for members in targets.GROUPS.values() for name in members]
    return [name for name in names if any(target == name for _, target in cells)]


def rows(cells: Cells, names: list[str]) -> list[str]:
    """The samplers with a result on any of these targets: ours, the peers, then the variants."""
    found = {sampler for sampler, target in cells if target in names}
    order = dict.fromkeys((samplers.OURS, *samplers.PEERS, *samplers.ABLATIONS, *sorted(found)))
    return [sampler for sampler in order if sampler in found]


def overview(cells: Cells, names: list[str], measure: str) -> str:
    """One measure, by sampler and target."""
    lines = []
    for sampler in rows(cells, names):
        row = [cells.get((sampler, name)) for name in names]
        mean = geometric_mean(row, measure)
        entries = [figure(cell, measure) or (outcome(cell) if cell else "not run") for cell in row]
        lines.append([sampler, *entries, number(mean) if mean else ""])
    return table(["sampler", *names, "geometric mean"], lines)


def _details(cells: list[Record]) -> str:
    lines = [
        [
            cell["sampler"],
            outcome(cell),
            number(max(run["width"] for run in cell["runs"])),
            *(figure(cell, measure) for measure in MEASURES),
            *(_worst(cell, error) for error in ("mean_error", "sd_error")),
            str(sum(bool(run.get("warnings")) for run in cell["runs"])),
            f"{cell['max_rounds']:,} rounds, {cell['max_seconds']:g} s",
        ]
        for cell in cells
    ]
    extras = ["mean error", "sd error", "runs that warned", "cap"]
    return table(["sampler", "outcome", "width", *MEASURES.values(), *extras], lines)


def _worst(cell: Record, error: str) -> str:
    errors = [run[error] for run in cell["runs"] if run[error] is not None]
    return number(max(errors)) if errors else ""


def outcome(cell: Record) -> str:
    """How the runs ended and, for those that failed, how far they got."""
    phrases = []
    for status, count in Counter(run["status"] for run in cell["runs"]).most_common():
        phrase = f"{count}/{len(cell['runs'])} {status}"
        if status != FINISHED:
            runs = [run for run in cell["runs"] if run["status"] == status]
            ess, rounds = (statistics.median(run[key] for run in runs) for key in ("ess", "rounds"))
            phrase += f" (ESS {ess:,.0f} after {rounds:,.0f} rounds)"
        phrases.append(phrase)
    return "; ".join(phrases)


def figure(cell: Record | None, measure: str) -> str:
    """The median and range of a measure, or nothing if most runs did not finish."""
    if not (values := spread(cell, measure)):
        return ""
    text = number(values.median)
    if values.low != values.high:
        text += f" ({number(values.low)}–{number(values.high)})"
    counted = any(run["timed_with_counter"] for run in cell["runs"] if run["status"] == FINISHED)
    return text + " †" * (counted and measure.endswith("seconds"))


def number(value: float) -> str:
    """Whole numbers from 100 up, and three significant digits below."""
    return f"{value:,.0f}".replace("inf", "∞") if value >= 100 else f"{value:.3g}"


def table(header: list[str], lines: list[list[str]]) -> str:
    """A Markdown table."""
    return "\n".join(map(line, [header, ["---"] * len(header), *lines]))


def line(entries: list[str]) -> str:
    """One row of a Markdown table."""
    return f"| {' | '.join(entries)} |"
