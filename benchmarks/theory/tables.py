"""The numbers that the docs quote for each experiment, as lines of text."""

import dataclasses
import itertools
import time
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from benchmarks.theory.errors import PAPER_SLOPES, Rows, slope
from benchmarks.theory.gaussian import Coupling, spectrum
from benchmarks.theory.schemes import PARALLEL, SEQUENTIAL, Scheme
from prlmc_jax import theory


def bounds(rows: Rows) -> Iterator[str]:
    for name, span in itertools.product(("prlmc", "prklmc"), (1, 5, 100)):
        chosen = [row for row in rows if (row["name"], row["time"]) == (name, span)]
        low, middle, high = np.quantile([r["bound"] / r["upper"] for r in chosen], [0, 0.5, 1])
        yield (
            f"{name}, m·n·h = {span}: {len(chosen)} settings, "
            f"bound/error from {low:.1f} to {high:.1f}, median {middle:.1f}"
        )


def midpoints(rows: Rows) -> Iterator[str]:
    for name in PARALLEL:
        upper, lower = (slope(rows, name, "num_midpoints", side) for side in ("upper", "lower"))
        last = [row for row in rows if row["name"] == name][-1]
        yield (
            f"{name}: slope {upper:.2f} (coupling), {lower:.2f} (sd), {PAPER_SLOPES[name]} (paper);"
            f" at R = {last['num_midpoints']}, W2 in [{last['lower']:.1e}, {last['upper']:.1e}]"
        )


def rounds(results: dict[str, Rows]) -> Iterator[str]:
    for (name, width), group in itertools.groupby(
        results["coupling"], lambda row: (row["name"], row["num_midpoints"])
    ):
        yield f"{name}, R = {width}: " + " ".join(f"{row['upper']:.1e}" for row in group)
    for name, group in itertools.groupby(results["kernels"], lambda row: row["name"]):
        yield f"{name}, kernel: " + " ".join(f"{row['distance']:.1e}" for row in group)


def headline(results: dict[str, Any]) -> Iterator[str]:
    logistic = results["logistic"]
    yield f"logistic: {logistic['constants']}, reference errors {logistic['reference_errors']}"
    for title, rows in (("gaussian", results["gaussian"]), ("logistic", logistic["rows"])):
        rows = [row | {"log": -np.log(row["epsilon"])} for row in rows]
        for name in (*SEQUENTIAL, *PARALLEL):
            chosen = [row for row in rows if row["name"] == name]
            line = f"{title} {name}: " + ", ".join(_cost(row, "epsilon") for row in chosen)
            if len(chosen) > 1:
                line += f"; power of 1/ε {-slope(rows, name, 'epsilon', 'rounds'):.2f}"
                line += f", of log(1/ε) {slope(rows, name, 'log', 'rounds'):.2f}"
            yield line


def width(rows: Rows) -> Iterator[str]:
    for name, group in itertools.groupby(rows, lambda row: row["name"]):
        costs = (f"{_cost(row, 'num_midpoints')} {row['gradients']} gradients" for row in group)
        yield f"{name}: " + ", ".join(costs)


def planner(kappas: Sequence[float], epsilons: Sequence[float]) -> Iterator[str]:
    """Plans beside the corollaries, as printed and with n solved from the theorem."""
    for name, kappa, epsilon in itertools.product(("prlmc", "prklmc"), kappas, epsilons):
        problem = {"strong_convexity": 1, "smoothness": kappa, "dim": 1, "epsilon": epsilon}
        started = time.perf_counter()
        plan = theory.plan(name, **problem)
        seconds = time.perf_counter() - started
        printed = theory.corollary(name, **problem)
        enough = _corrected(printed)
        yield (
            f"{name}, κ = {kappa:g}, ε = {epsilon:g}: printed n {printed.num_steps} gives mixing "
            f"{printed.bound.terms['mixing'] / epsilon:.2f}ε, total "
            f"{printed.bound.total / epsilon:.2f}ε; corrected n {enough.num_steps}, R "
            f"{enough.num_midpoints}, {enough.rounds} rounds; plan R {plan.num_midpoints}, "
            f"{plan.rounds} rounds ({plan.rounds / enough.rounds:.2f}) in {seconds:.2f} s"
        )
        if printed.num_midpoints <= 4096:
            shape = printed.num_midpoints, printed.num_rounds
            scheme = Scheme(name, printed.step_size, *shape, 5 * kappa)
            lower, upper = Coupling(scheme, spectrum(kappa)).error(printed.num_steps)
            yield f"  as printed, Gaussian W2 in [{lower / epsilon:.2g}, {upper / epsilon:.2g}]ε"


def _corrected(printed: theory.Plan) -> theory.Plan:
    too_few, enough = 0, 4 * printed.num_steps
    while enough - too_few > 1:
        middle = dataclasses.replace(printed, num_steps=(too_few + enough) // 2)
        too_few, enough = (
            (too_few, middle.num_steps) if middle.guaranteed else (middle.num_steps, enough)
        )
    return dataclasses.replace(printed, num_steps=enough)


def _cost(row: dict[str, Any], key: str) -> str:
    return f"{row[key]:.3g}: {row['rounds']} (h {row['step_size']:.2g}, Q {row['num_rounds']})"
