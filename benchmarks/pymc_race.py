"""Time `pm.sample`, nutpie and `prlmc_jax.pymc.sample` on the same models, and compare their draws.

    python -m benchmarks.pymc_race [MODEL ...] [--samplers prlmc nutpie] [--once]

Each pair of model and sampler has a process of its own. Its first fit compiles, with whatever
PyTensor has cached on disk, and its second shows what a later call costs: nutpie keeps its compiled
model for that. NUTS runs 4 chains of 1,000 draws after its default warm-up, and prlmc_jax runs to
an ESS of 2,000.
"""

import argparse
import functools
import multiprocessing
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from importlib import metadata
from typing import Any, NamedTuple

import arviz
import numpy as np
import pymc as pm
import xarray

from benchmarks import pymc_models
from benchmarks.race import machine
from benchmarks.race.tables import line, table

SAMPLERS = "pymc", "nutpie", "prlmc"
HEADER = ["model", "sampler", "first fit, s", "second fit, s", "smallest ESS", "divergences"]
HEADER += ["worst mean, in sd", "worst sd", "worst error, in MCSE", "warnings"]


class Fit(NamedTuple):
    seconds: list[float]
    moments: dict[str, np.ndarray]
    divergences: int
    warnings: int


def fitter(sampler: str, model: pm.Model) -> Callable[[int], Any]:
    """A function from a seed to a fit. Imports come before it, and compiling inside it."""
    if sampler == "prlmc":
        import prlmc_jax.pymc

        return lambda seed: prlmc_jax.pymc.sample(
            random_seed=seed, target_ess=2000, progressbar=False
        )
    options = {"chains": 4, "cores": machine.cores()}
    if sampler == "nutpie":
        import nutpie

        compiled = functools.cache(lambda: nutpie.compile_pymc_model(model))
        return lambda seed: nutpie.sample(compiled(), seed=seed + 1, progress_bar=False, **options)
    # This process was spawned. Its chains would be too, and each would import PyMC again.
    options |= {"mp_ctx": "fork" if sys.platform == "linux" else None, "progressbar": False}
    return lambda seed: pm.sample(random_seed=seed, compute_convergence_checks=False, **options)


def fit(name: str, sampler: str, repeats: int) -> Fit:
    seconds = []
    with warnings.catch_warnings(record=True) as caught, pymc_models.build(name) as model:
        run = fitter(sampler, model)
        for seed in range(repeats):
            began = time.perf_counter()
            data = run(seed)
            seconds.append(time.perf_counter() - began)
    return Fit(
        seconds,
        moments(data, [variable.name for variable in model.free_RVs]),
        int(data["sample_stats"]["diverging"].sum()),
        sum(warning.category.__name__ == "SamplingWarning" for warning in caught),
    )


def moments(data: Any, names: list[str]) -> dict[str, np.ndarray]:
    """Each coordinate's mean and sd, with ArviZ's errors for them and its bulk ESS."""
    draws = xarray.Dataset({name: data["posterior"][name] for name in names})
    mean, sd = draws.mean(("chain", "draw")), draws.std(("chain", "draw"))
    found = {
        "mean": mean,
        "sd": sd,
        "mean error": arviz.mcse(draws, method="mean"),
        "sd error": arviz.mcse((draws - mean) ** 2, method="mean") / (2 * sd),
        "ess": arviz.ess(draws),
    }
    return {key: np.concatenate([np.ravel(v[name]) for name in names]) for key, v in found.items()}


def gaps(ours: dict[str, np.ndarray], theirs: dict[str, np.ndarray]) -> list[str]:
    mean, sd = (np.abs(ours[key] - theirs[key]) for key in ("mean", "sd"))
    errors = [np.hypot(ours[key], theirs[key]) for key in ("mean error", "sd error")]
    return [
        f"{np.max(mean / theirs['sd']):.3f}",
        f"{np.max(sd / theirs['sd']):.1%}",
        f"{np.max(np.divide([mean, sd], errors)):.1f}",
    ]


def row(found: Fit, reference: Fit | None) -> list[str]:
    seconds = [f"{each:.1f}" for each in found.seconds] + [""]
    compared = gaps(found.moments, reference.moments) if reference else [""] * 3
    ess = f"{found.moments['ess'].min():,.0f}"
    return [*seconds[:2], ess, str(found.divergences), *compared, str(found.warnings or "")]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", help=f"any of {', '.join(pymc_models.MODELS)}")
    parser.add_argument("--samplers", nargs="+", choices=SAMPLERS, default=SAMPLERS)
    parser.add_argument("--once", action="store_true", help="leave out the second fit")
    options = parser.parse_args()
    if unknown := set(options.models) - set(pymc_models.MODELS):
        parser.error(f"{sorted(unknown)} are not among {list(pymc_models.MODELS)}")
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in ("pymc", "pytensor"))
    print(f"{machine.in_words(machine.describe())}, {versions}")
    print("Errors are against pm.sample, over the free variables.\n", table(HEADER, []), sep="\n")
    for name in options.models or pymc_models.MODELS:
        reference = None
        for sampler in sorted(options.samplers, key=SAMPLERS.index):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                found = pool.submit(fit, name, sampler, 2 - options.once).result()
            print(line([name, sampler, *row(found, reference)]), flush=True)
            reference = found if sampler == "pymc" else reference


if __name__ == "__main__":
    main()
