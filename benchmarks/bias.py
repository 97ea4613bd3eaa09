"""Does `sample(exact=False)` keep its promise? True errors of variances beside reported ones.

The promise is that, without a warning, no variance is off by more than twice `target_bias`, beyond
Monte Carlo error. With `--exact` no error at all is allowed beyond that. The exit status is 1 if
any run breaks the promise silently.
"""

import argparse
import json
import time
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from benchmarks import OUTPUT, quiet
from benchmarks.race import machine, tables
from benchmarks.targets import laws

TARGET_BIASES = 0.005, 0.02, 0.06
KEPT, WARNED, BROKEN = "kept the promise", "warned", "broke it silently"
BATCHES = 128
FALSE_ALARM = 5e-4
"""The chance that a run at the very edge of the promise is said to have broken it."""
MOST_ROUNDS_A_DRAW = 8
"""This cap is the study's own, so the warning that a run reached it excuses no error."""


class Errors(NamedTuple):
    """The relative error of each variance and then of their mean, with its standard error."""

    values: np.ndarray
    standard_errors: np.ndarray

    @classmethod
    def of(cls, draws: np.ndarray, variances: np.ndarray) -> "Errors":
        """From draws (chain, draw, quantity), by the means of long batches."""
        flat = draws.reshape(-1, variances.size)
        squares = (flat - flat.mean(axis=0)) ** 2 / variances - 1
        means = np.array([batch.mean(axis=0) for batch in np.array_split(squares, BATCHES)])
        means = np.column_stack([means, means.mean(axis=1)])
        return cls(means.mean(axis=0), stats.sem(means))

    def certain(self) -> np.ndarray:
        """The size that each error has at least, once Monte Carlo error is allowed for."""
        margin = stats.t.isf(FALSE_ALARM / (2 * self.values.size), BATCHES - 1)
        return np.abs(self.values) - margin * self.standard_errors

    def verdict(self, allowed: float, warned: bool) -> str:
        return WARNED if warned else KEPT if self.certain().max() <= allowed else BROKEN


class Run(NamedTuple):
    """`error` is that of the variance, or of the mean of them all, that is most surely off."""

    name: str
    target_bias: float
    rounds: int
    step: float
    reported: float
    error: float
    standard_error: float
    verdict: str
    errors: list[float]
    standard_errors: list[float]
    warnings: list[str]


def measure(name: str, case: laws.Case, target_bias: float, options: argparse.Namespace) -> Run:
    result = quiet.sample(
        jax.random.key(options.seed),
        case.logdensity,
        case.start,
        target_bias=target_bias,
        num_draws=options.draws,
        max_rounds=MOST_ROUNDS_A_DRAW * options.draws + 2000,
        **case.options,
        exact=options.exact,
    )
    draws = np.asarray(result.draws) @ case.directions.T
    warnings = [message for message in result.warnings() if "max_rounds" not in message]
    if draws[..., 0].size >= BATCHES:
        errors = Errors.of(draws, case.variances)
    else:  # The run gave up.
        errors = Errors(*np.full((2, 1), np.nan))
    worst = errors.certain().argmax()
    return Run(
        name,
        target_bias,
        result.rounds,
        float(result.diagnostics.step_size),
        float(np.abs(result.diagnostics.bias).max()),
        *(float(part[worst]) for part in errors),
        errors.verdict(0 if options.exact else 2 * target_bias, bool(warnings)),
        *(part.tolist() for part in errors),
        warnings,
    )


def row(run: Run) -> list[str]:
    error = f"{run.error:+.1%} ± {run.standard_error:.1%}"
    settings = f"{run.target_bias:g}", f"{run.rounds:,}", f"{run.step:.2f}"
    return [run.name, *settings, f"{run.reported:.1%}", error, run.verdict]


def plot(runs: list[Run], exact: bool, path: Path) -> None:
    """A panel for each `target_bias`. The axes are linear up to 1% and logarithmic beyond."""
    biases = sorted({run.target_bias for run in runs})
    figure = Figure(figsize=(max(8, 1 + 3.4 * len(biases)), 4.2), layout="constrained")
    panels = figure.subplots(1, len(biases), sharex=True, sharey=True, squeeze=False)[0]
    styles = {KEPT: ("#0072b2", "o"), WARNED: ("#e69f00", "^"), BROKEN: ("#d55e00", "X")}
    top = 150 * np.nanmax([0.2, *(max(abs(run.error), run.reported) for run in runs)])
    for axes, bias in zip(panels, biases, strict=True):
        axes.plot([0, 1, top], [0, 1, top], color="0.6", linewidth=1, label="true = reported")
        axes.axhline(0 if exact else 200 * bias, color="0.3", linestyle="--", label="the promise")
        for verdict, (colour, marker) in styles.items():
            chosen = [run for run in runs if (run.target_bias, run.verdict) == (bias, verdict)]
            points = [(run.reported, abs(run.error), run.standard_error) for run in chosen]
            x, y, error = 100 * np.reshape(points, (-1, 3)).T
            axes.errorbar(x, y, 2 * error, fmt=marker, color=colour, elinewidth=0.6, label=verdict)
        for scale, axis in ((axes.set_xscale, axes.xaxis), (axes.set_yscale, axes.yaxis)):
            scale("symlog", linthresh=1, linscale=0.5)
            axis.set_major_formatter("{x:g}%")
        axes.set(title=f"target_bias = {bias:g}", xlabel="reported error")
        axes.set(xlim=(-0.1, top), ylim=(-0.1, top))
    panels[0].set_ylabel("true error of the worst variance, ± 2 s.e.")
    legend = panels[0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside lower center", ncols=5, frameon=False)
    figure.savefig(path, dpi=130)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.bias", description=__doc__)
    add = parser.add_argument
    add("words", nargs="*", help="run only the targets whose names hold one of these")
    add("--target-bias", nargs="+", type=float, default=TARGET_BIASES)
    add("--draws", type=int, default=2500, help="for each chain")
    add("--seed", type=int, default=0)
    add("--exact", action="store_true", help="pass exact=True")
    add("--output", type=Path, default=OUTPUT, help="the folder for the plot and the JSON")
    options = parser.parse_args(arguments)
    jax.config.update("jax_enable_x64", True)
    grid, runs, began = laws.grid(), [], time.perf_counter()
    names = [name for name in grid if any(word in name for word in options.words or [""])]
    if not names:
        parser.error(f"No target matches. They are: {'; '.join(grid)}.")

    header = ["target", "`target_bias`", "rounds", "step", "reported", "true error", "verdict"]
    print(tables.table(header, []))
    for name in names:
        for target_bias in options.target_bias:
            runs.append(measure(name, grid[name], target_bias, options))
            print(tables.line(row(runs[-1])), flush=True)
    options.output.mkdir(parents=True, exist_ok=True)
    path = options.output / ("bias-exact.png" if options.exact else "bias.png")
    path.with_suffix(".json").write_text(json.dumps([run._asdict() for run in runs], indent=1))
    plot(runs, options.exact, path)
    verdicts = Counter(run.verdict for run in runs)
    print(", ".join(f"{verdicts[verdict]} {verdict}" for verdict in (KEPT, WARNED, BROKEN)), end="")
    print(f", in {time.perf_counter() - began:.0f} s. The plot is {path}.")
    print(machine.in_words(machine.describe()))
    if verdicts[BROKEN]:
        raise SystemExit(f"{verdicts[BROKEN]} runs broke the promise and did not warn.")


if __name__ == "__main__":
    main()
