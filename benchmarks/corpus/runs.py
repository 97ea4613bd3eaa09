"""One run of either sampler on one posterior."""

import time
import warnings
from typing import Any
from unittest import mock

import numpy as np
import stanli

import prlmc_jax.stan
from benchmarks.corpus import posteriors
from prlmc_jax.model.host import HostModel
from prlmc_jax.model.point import Point
from prlmc_jax.results import convergence
from prlmc_jax.stan.names import places

ESS = 1000
_STAN_WARMUP, _STAN_DRAWS = 1000, 2500  # Its default warm-up, and enough draws for a reference.


def ours(posterior: str, seed: int, max_rounds: int, max_seconds: float) -> dict[str, Any]:
    """A run to an ESS of 1,000 in the parameters, which are all that Stan's ESS counts too."""
    code, data = posteriors.program(posterior), posteriors.data(posterior)
    model = stanli.bridgestan_model(stan_code=code, data=data)
    where, evaluate, in_gradient = places(model.param_names()), HostModel.evaluate, [0.0]

    def timed(target: HostModel, positions: np.ndarray) -> Point:
        entered, points = time.perf_counter(), evaluate(target, positions)
        in_gradient[0] += time.perf_counter() - entered
        return points

    limits = {"target_ess": ESS, "max_rounds": max_rounds, "max_seconds": max_seconds}
    form = {"var_names": list(where), "return_inferencedata": False, "progress": False}
    with (
        mock.patch.object(HostModel, "evaluate", timed),
        warnings.catch_warnings(action="ignore", category=prlmc_jax.SamplingWarning),
    ):
        began = time.perf_counter()
        result = prlmc_jax.stan.sample(code, data, seed=seed, **limits, **form)
        seconds = time.perf_counter() - began
    shape = result.draws[next(iter(where))].shape[:2]
    draws = np.empty((*shape, model.param_num()))
    for name, columns in where.items():
        draws[..., columns] = result.draws[name]
    found = {
        "parameters": model.param_unc_num(),
        "rounds": result.rounds,
        "gradients": result.gradients,
        "seconds": seconds,
        "gradient_seconds": in_gradient[0],
        "warnings": result.warnings(),
        "draws": shape[0] * shape[1],
    }
    if draws.size:
        found["moments"] = posteriors.moments(_bracketed(model.param_names()), draws)
    return found


def stan(posterior: str) -> dict[str, Any]:
    """Four chains. Their cost is warm-up, and the share of the draws that gives an ESS of 1,000."""
    code, data = posteriors.program(posterior), posteriors.data(posterior)
    names = _bracketed(stanli.bridgestan_model(stan_code=code, data=data).param_names())
    began = time.perf_counter()
    fit = stanli.Model(stan_code=code, data=data).sample(
        warmup=_STAN_WARMUP, samples=_STAN_DRAWS, save_warmup=True, refresh=0
    )
    seconds = time.perf_counter() - began
    draws = np.stack([fit.draws(name)[:, _STAN_WARMUP:] for name in names], axis=2)
    free = draws[..., convergence.varies(draws)]
    ess, r_hat = (convergence.by_columns(x, free) for x in (convergence.ess, convergence.r_hat))
    steps = fit.sampler_stats[..., stanli.SAMPLER_COLUMNS.index("n_leapfrog__")]
    needed = steps[:, :_STAN_WARMUP].sum() + steps[:, _STAN_WARMUP:].sum() * ESS / max(ess.min(), 1)
    return {
        "gradients": float(needed),
        "seconds": float(seconds * needed / steps.sum()),
        "ess": float(ess.min()),
        "r_hat": float(r_hat.max()),
        "moments": posteriors.moments(names, draws),
    }


def _bracketed(names: list[str]) -> list[str]:
    """BridgeStan's "b.2.3" as "b[2,3]"."""
    parts = (name.split(".") for name in names)
    return [stem + (f"[{','.join(index)}]" if index else "") for stem, *index in parts]
