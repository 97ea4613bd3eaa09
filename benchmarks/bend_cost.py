"""The time and memory of one fit of a bend, to points from the mouth of a funnel."""

import argparse
import time
import tracemalloc

import numpy as np

from benchmarks.race import machine, tables
from prlmc_jax.geometry import bend, bending
from prlmc_jax.model.batching import Point


def measure(size: int) -> list[str]:
    rng, count = np.random.default_rng(0), bending.num_points(size)
    v, z = rng.uniform(-1, 1, (count, 1)), rng.normal(size=(count, size - 1))
    sd, by_v = np.exp(v / 2), v / 9 + (1 - z**2).sum(axis=1, keepdims=True) / 2
    points = Point(np.hstack([v, sd * z]), np.zeros(count), np.hstack([by_v, z / sd]))
    tracemalloc.start()
    began = time.perf_counter()
    with np.errstate(all="ignore"):
        fitted = bending.fit(points, bend.straight(np.zeros(size)))
    seconds, (_, peak) = time.perf_counter() - began, tracemalloc.get_traced_memory()
    tracemalloc.stop()
    found = (fitted.parents[1:] == 0).any(axis=1).mean()
    return [f"{size:,}", str(count), f"{seconds:.2f}", f"{peak / 2**20:.0f}", f"{found:.0%}"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.bend_cost", description=__doc__)
    parser.add_argument("sizes", nargs="*", type=int, default=[10, 100, 1000, 10_000])
    lines = list(map(measure, parser.parse_args().sizes))
    print(tables.table(["p", "points", "seconds", "MiB", "children found"], lines))
    print(machine.in_words(machine.describe()))


if __name__ == "__main__":
    main()
