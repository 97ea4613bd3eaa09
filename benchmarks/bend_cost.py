"""What a bend costs: one fit to points from the mouth of a funnel, and all the fits of a run."""

import argparse
import statistics
import time
import tracemalloc
from typing import Any
from unittest import mock

import jax
import numpy as np

from benchmarks import accuracy, targets
from benchmarks.race import machine, tables
from benchmarks.race.measure import ESS
from prlmc_jax.fit.bend import fitting, validation
from prlmc_jax.model.batching import Point
from prlmc_jax.transport import bend

SEEDS = 5


def measure(size: int) -> list[str]:
    rng, count = np.random.default_rng(0), fitting.num_points(size)
    v, z = rng.uniform(-1, 1, (count, 1)), rng.normal(size=(count, size - 1))
    sd, by_v = np.exp(v / 2), v / 9 + (1 - z**2).sum(axis=1, keepdims=True) / 2
    points = Point(np.hstack([v, sd * z]), np.zeros(count), np.hstack([by_v, z / sd]))
    tracemalloc.start()
    began = time.perf_counter()
    with np.errstate(all="ignore"):
        fitted = fitting.fit(points, bend.straight(np.zeros(size)))
    seconds, (_, peak) = time.perf_counter() - began, tracemalloc.get_traced_memory()
    tracemalloc.stop()
    found = (fitted.triangular.parents[1:] == 0).any(axis=1).mean()
    return [f"{size:,}", str(count), f"{seconds:.2f}", f"{peak / 2**20:.0f}", f"{found:.0%}"]


def in_runs(name: str) -> list[str]:
    """The seconds that runs with the defaults spend on fitting bends and judging them."""
    target, attempted, spent = targets.load(name), validation.attempted, []

    def timed(*arguments: Any) -> Any:
        began = time.perf_counter()
        found = attempted(*arguments)
        spent[-1] += time.perf_counter() - began
        return found

    with mock.patch.object(validation, "attempted", timed):
        for seed in range(SEEDS):
            spent.append(0.0)
            accuracy.run(target, seed, target_ess=ESS)
    return [name, str(target.start.size), f"{statistics.median(spent):.2f}", f"{max(spent):.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.bend_cost", description=__doc__)
    parser.add_argument("sizes", nargs="*", type=int, default=[10, 100, 1000, 10_000])
    parser.add_argument("--targets", nargs="+", default=[], help="names or groups, for whole runs")
    options = parser.parse_args()
    try:
        names = targets.select(options.targets)
    except (ValueError, FileNotFoundError) as error:
        parser.error(str(error))
    jax.config.update("jax_enable_x64", True)
    lines = list(map(measure, options.sizes))
    print(tables.table(["p", "points", "seconds", "MiB", "children found"], lines), end="\n\n")
    if names:
        print(tables.table(["target", "p", "median s", "most s"], list(map(in_runs, names))))
    print(machine.in_words(machine.describe()))


if __name__ == "__main__":
    main()
