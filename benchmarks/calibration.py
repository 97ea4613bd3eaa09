"""Simulation-based calibration of `sample`, with its defaults and with `exact=False`.

Parameters are drawn from the prior and data from them. If the fits are right, the rank of the true
value among the posterior draws is uniform. Fits that warn are counted, and ranked with the rest.
The exit status is 1 if any model's ranks are not uniform.
"""

import argparse
import json
import time
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from benchmarks import OUTPUT, quiet
from benchmarks.race import machine, tables
from benchmarks.targets.generative import MODELS

MODES = {"default": {}, "unadjusted": {"exact": False}}
RANKS, BINS = 100, 10
"""A rank is among `RANKS - 1` draws, spread evenly over a run of several times that ESS."""
ESS = 400
LEVEL = 0.002
"""For each model and mode, so that a right sampler fails the whole study about once in 100."""


class Study(NamedTuple):
    """The fits of one model in one mode."""

    model: str
    mode: str
    ranks: dict[str, list[int]]
    warned: int
    seconds: float

    def p_value(self) -> float:
        """That of the least uniform quantity, with Bonferroni's correction."""
        return min(1.0, len(self.ranks) * min(map(uniformity, self.ranks.values())))


def uniformity(ranks: list[int]) -> float:
    """The p-value of Neyman's smooth test of order two, which looks for a tilt and for a bow.

    Those are what a wrong mean and a wrong variance do to ranks.
    """
    centred = np.arange(RANKS) - (RANKS - 1) / 2
    scores = stats.zscore([centred, centred**2], axis=1)
    return float(stats.chi2.sf((scores[:, ranks].sum(axis=1) ** 2).sum() / len(ranks), 2))


def study(name: str, mode: str, fits: int) -> Study:
    """Both modes fit the same data sets, from random starts in ±2."""
    model = MODELS[name]
    logdensities = jax.jit(lambda xs, args: jax.vmap(lambda x: model.logdensity(x, *args))(xs))
    ranks, warned, began = [], 0, time.perf_counter()
    for seed in range(fits):
        rng, key = np.random.default_rng(seed), jax.random.key(seed)
        truth, args = model.simulate(rng)
        start = rng.uniform(-2, 2, truth.size)
        options = {"args": args, "target_ess": ESS, **MODES[mode]}
        result = quiet.sample(key, model.logdensity, start, **options)
        warned += bool(result.warnings())
        draws = np.asarray(result.draws).reshape(-1, truth.size)
        if not len(draws):
            raise RuntimeError(f"Fit {seed} of {name} has no draws: {result.warnings()}")
        points = np.vstack([truth, draws[np.linspace(0, len(draws) - 1, RANKS - 1).astype(int)]])
        watched = points[:, list(model.watched.values())]
        values = np.column_stack([watched, logdensities(points, args)])
        ranks.append((values[1:] < values[0]).sum(axis=0))
    by_name = dict(zip([*model.watched, "log density"], np.transpose(ranks).tolist(), strict=True))
    return Study(name, mode, by_name, warned, time.perf_counter() - began)


def row(found: Study) -> list[str]:
    each = ", ".join(f"{name} {uniformity(ranks):.2g}" for name, ranks in found.ranks.items())
    verdict = "uniform" if found.p_value() >= LEVEL else "not uniform"
    figures = str(found.warned), f"{found.seconds:.0f}", each, f"{found.p_value():.2g}"
    return [found.model, found.mode, *figures, verdict]


def plot(studies: list[Study], fits: int, path: Path) -> None:
    """A row of histograms for each model, with the modes side by side in each."""
    models = list(dict.fromkeys(found.model for found in studies))
    modes = list(dict.fromkeys(found.mode for found in studies))
    figure = Figure(figsize=(10, 0.8 + 2 * len(models)), layout="constrained")
    shape = len(models), len(studies[0].ranks)
    panels = figure.subplots(*shape, sharex=True, sharey=True, squeeze=False)
    band = stats.binom.interval(0.99, fits, 1 / BINS)
    colours = [("#0072b2", "#e69f00")[list(MODES).index(mode)] for mode in modes]
    for model, line in zip(models, panels, strict=True):
        ranks = [found.ranks for found in studies if found.model == model]
        for quantity, axes in zip(ranks[0], line, strict=True):
            axes.axhspan(*band, color="0.9", label="99% of uniform bins")
            series = [each[quantity] for each in ranks]
            axes.hist(series, BINS, range=(0, RANKS), color=colours, label=modes)
            axes.set_title(quantity, fontsize="medium")
        line[0].set_ylabel(model)
    figure.supxlabel(f"rank of the true value among {RANKS - 1} draws, in {fits} fits")
    legend = panels[0, 0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(path, dpi=130)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.calibration", description=__doc__)
    add = parser.add_argument
    add("--models", nargs="+", choices=MODELS, default=list(MODELS))
    add("--modes", nargs="+", choices=MODES, default=list(MODES))
    add("--fits", type=int, default=200, help="for each model and mode")
    add("--output", type=Path, default=OUTPUT, help="the folder for the plot and the JSON")
    options = parser.parse_args(arguments)
    if options.fits < 1:
        parser.error(f"--fits must be positive, got {options.fits}.")

    jax.config.update("jax_enable_x64", True)
    header = ["model", "mode", "fits that warned", "seconds", "p of each", "p of all", "ranks"]
    print(tables.table(header, []))
    studies = []
    for name in dict.fromkeys(options.models):
        for mode in dict.fromkeys(options.modes):
            studies.append(study(name, mode, options.fits))
            print(tables.line(row(studies[-1])), flush=True)
    options.output.mkdir(parents=True, exist_ok=True)
    path = options.output / "calibration.png"
    path.with_suffix(".json").write_text(json.dumps([found._asdict() for found in studies]))
    plot(studies, options.fits, path)
    print(f"The plot is {path}.", machine.in_words(machine.describe()), sep="\n")
    if failed := [f"{s.model} ({s.mode})" for s in studies if s.p_value() < LEVEL]:
        raise SystemExit(f"The ranks are not uniform for {', '.join(failed)}.")


if __name__ == "__main__":
    main()
