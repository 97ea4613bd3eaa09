"""Does each mode get its share of the default draws?

The cases are mixtures, and hierarchies and series with a second basin. Each is sampled from random
starts in ±2. A row has the rounds, and for each seed the largest error of a share, in Monte Carlo
errors. The exit status is 1 if a run is four errors off, or warns.
"""

import argparse

import jax
import numpy as np

from benchmarks import quiet
from benchmarks.exactness import MOST_ERRORS, spread
from benchmarks.race import machine, tables
from benchmarks.targets import basins, multimodal

CASES = multimodal.CASES | basins.CASES


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.modes", description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--max-rounds", type=int, default=5000)
    parser.add_argument("--ess", type=float, default=1000)
    options = parser.parse_args(arguments)
    jax.config.update("jax_enable_x64", True)
    print(tables.table(["case", "rounds", "errors", "warned"], []))
    limits, wrong = {"target_ess": options.ess, "max_rounds": options.max_rounds}, 0
    for name in options.cases:
        case, rounds, errors, warned = CASES[name](), [], [], 0
        for seed in range(options.seeds):
            key, start = jax.random.key(seed), np.random.default_rng(seed).uniform(-2, 2, case.size)
            result = quiet.sample(key, case.logdensity, start, args=case.args, **limits)
            rounds.append(result.rounds)
            errors.append(abs(case.z_score(result.draws)) if result.draws.size else np.nan)
            warned += bool(result.warnings())
        listed = ", ".join(f"{error:.1f}" for error in errors)
        print(tables.line([name, spread(rounds), listed, str(warned)]), flush=True)
        wrong += warned + sum(not error < MOST_ERRORS for error in errors)
    print(f"\n{machine.in_words(machine.describe())}")
    if wrong:
        raise SystemExit(f"{wrong} runs were wrong, or warned.")


if __name__ == "__main__":
    main()
