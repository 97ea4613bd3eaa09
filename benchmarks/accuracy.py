"""Rounds and errors of `sample`, with its defaults, from zeros, in 64 bits.

The posteriordb targets read the folder named by POSTERIORDB. The exit status is 1 if any run is
wrong and did not warn.
"""

import argparse
import statistics
import warnings
from typing import NamedTuple

import jax

import prlmc_jax
from benchmarks import targets
from benchmarks.race import machine, tables
from benchmarks.race.measure import ESS, MEAN_TOLERANCE, SD_TOLERANCE

PRECISE_ESS, PRECISE_TOLERANCES = 10_000, (0.07, 0.05)


class Run(NamedTuple):
    rounds: int
    mean_error: float
    sd_error: float
    warned: bool

    def is_silently_wrong(self, mean_tolerance: float, sd_tolerance: float) -> bool:
        return not (
            self.warned or (self.mean_error <= mean_tolerance and self.sd_error <= sd_tolerance)
        )


def run(target: targets.Target, seed: int, ess: int) -> Run:
    key, options = jax.random.key(seed), {"args": target.args, "progress": False}
    with warnings.catch_warnings(action="ignore", category=prlmc_jax.SamplingWarning):
        result = prlmc_jax.sample(key, target.logdensity, target.start, target_ess=ess, **options)
    return Run(result.rounds, *target.errors(result.draws), bool(result.warnings()))


def row(name: str, ess: int, runs: list[Run]) -> list[str]:
    rounds, mean_errors, sd_errors, warned = zip(*runs, strict=True)
    spread = f"{statistics.median(rounds):,.0f} ({min(rounds):,}–{max(rounds):,})"
    errors = f"{max(mean_errors):.3f}", f"{max(sd_errors):.1%}"
    return [name, f"{ess:,}", spread, *errors, f"{sum(warned)}/{len(runs)}"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accuracy", description=__doc__)
    parser.add_argument("names", nargs="*", default=targets.POSTERIORDB + targets.HARD)
    parser.add_argument("--seeds", type=int, default=5)
    options = parser.parse_args()
    try:
        for name in options.names:
            targets.check(name)
    except (ValueError, FileNotFoundError) as error:
        parser.error(str(error))

    jax.config.update("jax_enable_x64", True)
    print(tables.table(["target", "ESS", "rounds", "worst mean", "worst sd", "warned"], []))
    medians, wrong = [], 0
    for name in options.names:
        target, goals = targets.load(name), {ESS: (MEAN_TOLERANCE, SD_TOLERANCE)}
        if name in targets.POSTERIORDB:
            goals[PRECISE_ESS] = PRECISE_TOLERANCES
        for ess, tolerances in goals.items():
            runs = [run(target, seed, ess) for seed in range(options.seeds)]
            print(f"| {' | '.join(row(name, ess, runs))} |", flush=True)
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
