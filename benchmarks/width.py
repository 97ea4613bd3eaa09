"""Which kernel warms up in fewer rounds, at each width: the walkers alone, or the Picard window?

A cell has the median rounds to an ESS of 1,000, from random starts in ±2, in 64 bits. A given
`num_midpoints`, R, warms up with the window, and the walkers then draw. A run that warns, or
misses the reference, counts as endless.
"""

import argparse
import math
import statistics

import jax

from benchmarks import accuracy, targets
from benchmarks.race import machine, tables
from benchmarks.race.measure import ESS, MEAN_TOLERANCE, SD_TOLERANCE

TARGETS = "kidscore", "garch", "eight_schools_centered", "radon_intercept"
WIDTHS, MIDPOINTS = (64, 256, 1024, 4096), (4, 16)
MAX_ROUNDS = 3000


def median_rounds(runs: list[accuracy.Run]) -> float:
    return statistics.median(
        math.inf
        if run.warned or run.is_silently_wrong(MEAN_TOLERANCE, SD_TOLERANCE)
        else run.rounds
        for run in runs
    )


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.width", description=__doc__)
    add = parser.add_argument
    add("--targets", nargs="+", default=TARGETS, help="names, or groups")
    add("--widths", nargs="+", type=int, default=WIDTHS)
    add("--midpoints", nargs="+", type=int, default=MIDPOINTS, help="which divide every width")
    add("--seeds", type=int, default=3)
    options = parser.parse_args(arguments)
    if min(options.seeds, *options.widths, *options.midpoints) < 1:
        parser.error("--seeds, --widths and --midpoints must be positive.")
    if any(width % count for width in options.widths for count in options.midpoints):
        parser.error("Each of --midpoints must divide each of --widths.")
    try:
        names = targets.select(options.targets)
    except (ValueError, FileNotFoundError) as error:
        parser.error(str(error))

    jax.config.update("jax_enable_x64", True)
    windows = [f"window, R = {count}" for count in options.midpoints]
    print(tables.table(["target", "width", "walkers", *windows, "best window over walkers"], []))
    for target in map(targets.load, names):
        for width in options.widths:
            shared, found = {"width": width, "target_ess": ESS, "max_rounds": MAX_ROUNDS}, []
            for count in None, *options.midpoints:
                seeds = range(options.seeds)
                runs = [accuracy.run(target, seed, num_midpoints=count, **shared) for seed in seeds]
                found.append(median_rounds(runs))
            cells = *map(tables.number, found), f"{min(found[1:]) / found[0]:.2f}"
            print(tables.line([target.name, f"{width:,}", *cells]), flush=True)
    print(machine.in_words(machine.describe()))


if __name__ == "__main__":
    main()
