"""Are the default draws right where the gradient alone misleads, and is their ESS honest?

`cases` samples each awkward density to an ESS of 10,000, and gives the error of a known mean in
Monte Carlo errors. `tails` counts rounds to one ESS with and without the accept step. `repeats`
sets the spread of many short runs beside the error that their ESS predicts. The exit status is 1
if a run of `cases` is four errors off, or warns.
"""

import argparse
import statistics
import warnings
from typing import Any

import arviz
import jax
import numpy as np

import prlmc_jax
from benchmarks import quiet
from benchmarks.race import machine, tables
from benchmarks.targets.awkward import CASES, Case
from prlmc_jax.results.convergence import ess_of_mean

ESS, MOST_ERRORS = 10_000, 4
TAILS = {"t3": 6000, "log-gamma": 50_000}
REPEATED = "log-gamma", "rare jump", "wall"
SHAPES = {
    "default": {},
    "num_draws=100": {"num_draws": 100},
    "num_chains=4": {"num_chains": 4},
    "width=1024": {"width": 1024},
}


def run(case: Case, seed: int, **options: Any) -> prlmc_jax.Result:
    start = case.start(np.random.default_rng(seed))
    return quiet.sample(jax.random.key(seed), case.logdensity, start, args=case.args, **options)


def spread(rounds: list[int]) -> str:
    return f"{statistics.median(rounds):,.0f} ({min(rounds):,}–{max(rounds):,})"


def cases(options: argparse.Namespace) -> int:
    print(tables.table(["case", "rounds", "errors", "warned"], []))
    wrong = 0
    for name in options.cases:
        case = CASES[name]()
        results = (run(case, seed, target_ess=ESS) for seed in range(options.seeds))
        found = [(r.rounds, case.z_score(r.draws), bool(r.warnings())) for r in results]
        rounds, errors, warned = map(list, zip(*found, strict=True))
        listed = ", ".join(f"{error:+.1f}" for error in errors)
        print(tables.line([name, spread(rounds), listed, str(sum(warned))]), flush=True)
        wrong += sum(warned) + sum(not abs(error) < MOST_ERRORS for error in errors)
    return wrong


def tails(options: argparse.Namespace) -> int:
    print(tables.table(["case", "ESS", "the default", "`exact=False`", "ratio"], []))
    for name, ess in TAILS.items():
        case, seeds = CASES[name](), range(options.seeds)
        ours, window = (
            [run(case, seed, target_ess=ess, exact=exact).rounds for seed in seeds]
            for exact in (None, False)
        )
        ratio = f"{statistics.median(ours) / statistics.median(window):.2f}"
        print(tables.line([name, f"{ess:,}", spread(ours), spread(window), ratio]), flush=True)
    return 0


def repeats(options: argparse.Namespace) -> int:
    """A cell has the true error over the predicted one, by our ESS and then by ArviZ's."""
    print(tables.table(["case", *SHAPES], []))
    for name in REPEATED:
        case, cells = CASES[name](), []
        for shape in SHAPES.values():
            runs = (run(case, seed, **shape).draws for seed in range(options.repeats))
            true, *predicted = np.mean([_squared_errors(case.errors(x)) for x in runs], axis=0)
            cells.append(", ".join(f"{np.sqrt(true / each):.2f}" for each in predicted))
        print(tables.line([name, *cells]), flush=True)
    print(f"By chance, a ratio errs by {(2 * options.repeats) ** -0.5:.2f}.")
    return 0


def _squared_errors(errors: np.ndarray) -> list[float]:
    """That of the mean, and what our ESS and ArviZ's predict for it."""
    sizes = ess_of_mean(errors[..., None])[0], arviz.ess(errors, method="mean")
    return [errors.mean() ** 2, *(errors.var() / size for size in sizes)]


def main() -> None:
    studies = {study.__name__: study for study in (cases, tails, repeats)}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.exactness", description=__doc__)
    parser.add_argument("--studies", nargs="+", choices=studies, default=list(studies))
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--repeats", type=int, default=50)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", "The gradient by")  # The gap's notice is expected.
    wrong = sum(studies[name](options) for name in options.studies)
    print(machine.in_words(machine.describe()))
    if wrong:
        raise SystemExit(f"{wrong} runs were wrong, or warned.")


if __name__ == "__main__":
    main()
