"""Rounds, seconds and errors of `sample`, with its defaults, from random starts in ±2, in 64 bits.

The first call on a target compiles. "later s" is the median of the other seeds' calls.
The posteriordb targets read the folder named by POSTERIORDB. The exit status is 1 if any run is
wrong and did not warn.
"""

import argparse
import statistics
import time
from typing import Any, NamedTuple

import jax

from benchmarks import quiet, targets
from benchmarks.race import machine, tables
from benchmarks.race.measure import ESS, MEAN_TOLERANCE, SD_TOLERANCE

PRECISE_ESS, PRECISE_TOLERANCES = 10_000, (0.07, 0.05)


class Run(NamedTuple):
    rounds: int
    mean_error: float
    sd_error: float
    warned: bool
    seconds: float

    def is_silently_wrong(self, mean_tolerance: float, sd_tolerance: float) -> bool:
        return not (
            self.warned or (self.mean_error <= mean_tolerance and self.sd_error <= sd_tolerance)
        )


def run(target: targets.Target, seed: int, **options: Any) -> Run:
    key, start = jax.random.key(seed), target.random_start(seed)
    began = time.perf_counter()
    result = quiet.sample(key, target.logdensity, start, args=target.args, **options)
    jax.block_until_ready(result)
    seconds = time.perf_counter() - began
    return Run(result.rounds, *target.errors(result.draws), bool(result.warnings()), seconds)


def row(name: str, ess: int, runs: list[Run]) -> list[str]:
    rounds, mean_errors, sd_errors, warned, (first, *later) = zip(*runs, strict=True)
    spread = f"{statistics.median(rounds):,.0f} ({min(rounds):,}–{max(rounds):,})"
    errors = f"{max(mean_errors):.3f}", f"{max(sd_errors):.1%}"
    seconds = tables.number(first), tables.number(statistics.median(later)) if later else ""
    return [name, f"{ess:,}", spread, *errors, f"{sum(warned)}/{len(runs)}", *seconds]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accuracy", description=__doc__)
    groups = "posteriordb", "posteriordb_hard", "ordinary", "hard"
    parser.add_argument("names", nargs="*", default=groups, help="of targets or of groups")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--unadjusted", action="store_true", help="pass exact=False")
    parser.add_argument("--max-rounds", type=int, default=100_000)
    parser.add_argument("--width", type=int)
    options = parser.parse_args()
    mode = {"exact": False if options.unadjusted else None, "max_rounds": options.max_rounds}
    mode["width"] = options.width
    try:
        names = targets.select(options.names)
    except (ValueError, FileNotFoundError) as error:
        parser.error(str(error))

    jax.config.update("jax_enable_x64", True)
    header = ["target", "ESS", "rounds", "worst mean", "worst sd", "warned", "first s", "later s"]
    print(tables.table(header, []))
    medians, wrong = [], 0
    for name in names:
        target, goals = targets.load(name), {ESS: (MEAN_TOLERANCE, SD_TOLERANCE)}
        if name in targets.POSTERIORDB:
            goals[PRECISE_ESS] = PRECISE_TOLERANCES
        for ess, tolerances in goals.items():
            runs = [run(target, seed, target_ess=ess, **mode) for seed in range(options.seeds)]
            print(tables.line(row(name, ess, runs)), flush=True)
            wrong += sum(run.is_silently_wrong(*tolerances) for run in runs)
            if name in targets.POSTERIORDB and ess == ESS:
                medians.append(statistics.median(run.rounds for run in runs))
    if medians:
        print(f"Geometric mean on posteriordb: {statistics.geometric_mean(medians):.0f} rounds.")
    print(machine.in_words(machine.describe()))
    if wrong:
        raise SystemExit(f"{wrong} runs missed the reference and did not warn.")


if __name__ == "__main__":
    main()
