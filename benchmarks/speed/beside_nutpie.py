"""`prlmc_jax.pymc.sample` beside nutpie with numba, each in a new process.

Each has fitted the model before, and has whatever it keeps on disk. That first fit also tells
nutpie how many draws reach the ESS. It runs a chain on each core, with its default warm-up.
"""

import math
import time
import warnings
from typing import Any, NamedTuple

import numpy as np

import prlmc_jax
from benchmarks import fresh
from benchmarks.race import machine
from benchmarks.race.measure import ESS
from benchmarks.speed.timing import MAX_SECONDS, Pair, unless_warned
from prlmc_jax.results import convergence

TRIAL_DRAWS = 1000
LARGEST_GAP = 0.3  # sds between two means, each of which errs by 0.03


class Fit(NamedTuple):
    seconds: float
    ess: float
    means: np.ndarray
    sds: np.ndarray


def on_model(name: str) -> Pair:
    trial = fresh.call(_nutpie, name, TRIAL_DRAWS)
    theirs = fresh.call(_nutpie, name, math.ceil(TRIAL_DRAWS * ESS / trial.ess))
    _, ours = (fresh.call(_ours, name) for _ in range(2))
    if not (gap := np.max(abs(ours.means - theirs.means) / theirs.sds)) < LARGEST_GAP:
        return Pair(math.inf, theirs.seconds, f"the means differ by {gap:.2f} sd")
    return Pair(ours.seconds, theirs.seconds, f"ESS {ours.ess:,.0f} and {theirs.ess:,.0f}")


def _ours(name: str) -> Fit:
    import prlmc_jax.pymc as front_end
    from benchmarks import pymc_models

    model, options = pymc_models.build(name), {"target_ess": ESS, "max_seconds": MAX_SECONDS}
    with warnings.catch_warnings(record=True, action="always") as caught:
        began = time.perf_counter()
        data = front_end.sample(model=model, random_seed=0, progressbar=False, **options)
        seconds = time.perf_counter() - began
    faults = [str(x.message) for x in caught if x.category is prlmc_jax.SamplingWarning]
    return _fit(unless_warned(seconds, faults), data, model)


def _nutpie(name: str, draws: int) -> Fit:
    import nutpie

    from benchmarks import pymc_models

    model, cores = pymc_models.build(name), machine.cores()
    began = time.perf_counter()
    compiled = nutpie.compile_pymc_model(model, backend="numba")
    data = nutpie.sample(
        compiled, draws=draws, chains=cores, cores=cores, seed=1, progress_bar=False
    )
    return _fit(time.perf_counter() - began, data, model)


def _fit(seconds: float, data: Any, model: Any) -> Fit:
    leaves = (np.asarray(data["posterior"][variable.name]) for variable in model.free_RVs)
    draws = np.dstack([*map(convergence.columns, leaves)])
    ess = float(convergence.by_columns(convergence.ess_of_moments, draws).min())
    return Fit(seconds, ess, draws.mean(axis=(0, 1)), draws.std(axis=(0, 1)))
