"""Run the experiments: python -m benchmarks.theory [--quick] [experiment ...]."""

import argparse
import json
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax

from benchmarks import OUTPUT
from benchmarks.theory import costs, errors, figures, tables
from benchmarks.theory.schemes import PARALLEL

RANDOMIZED = ("prlmc", "prklmc")


def bounds(quick: bool) -> Any:
    if quick:
        return errors.against_bounds([10], [0.1], [4, 16], [4])
    return errors.against_bounds(
        [1, 10, 100, 1000], [0.1, 0.03, 0.01], [1, 2, 8, 32, 128], [2, 3, 4, 6]
    )


def midpoints(quick: bool) -> Any:
    if quick:
        return errors.against_midpoints([2, 8], budget=256)
    return errors.against_midpoints([2**k for k in range(1, 9)], budget=2**16)


def rounds(quick: bool) -> Any:
    widths, depths = ([4], [2]) if quick else ([4, 64, 1024], range(1, 9))
    return {
        "coupling": errors.against_rounds(RANDOMIZED, widths, depths),
        "kernels": errors.kernels_against_rounds(
            RANDOMIZED[: 2 - quick], min(widths[-1], 64), depths
        ),
    }


def headline(quick: bool) -> Any:
    if quick:
        gaussian, logistic = ([0.3, 0.2], 8), ([0.3, 0.2], 2**10, 2)
    else:
        gaussian = [1e-1, 3e-2, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4], 4096
        logistic = [1e-1, 5e-2, 2e-2, 1e-2, 5e-3, 3e-3], 2**16, 8
    return {"gaussian": costs.on_gaussian(*gaussian), "logistic": costs.on_logistic(*logistic)}


def width(quick: bool) -> Any:
    if quick:
        return costs.against_width(RANDOMIZED, [1, 2], 0.2)
    return costs.against_width(PARALLEL, [4**k for k in range(6)], 1e-3)


# Each has a function of the same name in `figures` and in `tables`.
EXPERIMENTS = {run.__name__: run for run in (bounds, midpoints, rounds, headline, width)}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.theory", description=__doc__)
    names = ["planner", *EXPERIMENTS]
    parser.add_argument("experiments", nargs="*", help=f"any of {', '.join(names)}; default all")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that it runs")
    parser.add_argument("--output", type=Path, default=OUTPUT / "theory", help="for raw results")
    parser.add_argument("--figures", type=Path, help="for figures; default beside the results")
    options = parser.parse_args(arguments)
    if unknown := set(options.experiments) - set(names):
        parser.error(f"unknown experiments {sorted(unknown)}: choose from {names}")
    figure_folder = options.figures or options.output
    for folder in (options.output, figure_folder):
        folder.mkdir(parents=True, exist_ok=True)

    for name in options.experiments or names:
        started = time.perf_counter()
        if name == "planner":
            grid = ([100], [0.1]) if options.quick else ([10, 100, 1e4], [0.5, 0.1, 0.01, 0.001])
            lines = tables.planner(*grid)
        else:
            results = EXPERIMENTS[name](options.quick)
            (options.output / f"{name}.json").write_text(json.dumps(results, indent=1))
            getattr(figures, name)(results).savefig(figure_folder / f"theory-{name}.png", dpi=100)
            lines = getattr(tables, name)(results)
        print(f"# {name}", *lines, sep="\n")
        print(f"({time.perf_counter() - started:.0f} s)\n", flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
