"""One run of either sampler on one posterior."""

import time
from typing import Any

import jax
import numpy as np
import stanli

from benchmarks import quiet
from benchmarks.corpus import posteriors
from prlmc_jax.results import convergence

ESS = 1000
_STAN_WARMUP, _STAN_DRAWS = 1000, 2500  # Its default warm-up, and enough draws for a reference.


def ours(posterior: str, seed: int, max_rounds: int, max_seconds: float) -> dict[str, Any]:
    """A run to an ESS of 1,000 from a random start in ±2, as Stan's is."""
    jax.config.update("jax_enable_x64", True)
    code, data = posteriors.program(posterior), posteriors.data(posterior)
    began, in_gradient = time.perf_counter(), [0.0]
    model = stanli.bridgestan_model(stan_code=code, data=data)

    def on_host(points: Any) -> tuple[np.ndarray, np.ndarray]:
        rows, entered = np.array(points, ndmin=2), time.perf_counter()
        values, gradients = np.full(len(rows), -np.inf), np.zeros_like(rows)
        for index, row in enumerate(rows):
            try:
                values[index], gradients[index] = model.log_density_gradient(row)
            except RuntimeError:  # Stan rejects the point.
                continue
        in_gradient[0] += time.perf_counter() - entered
        return values.reshape(points.shape[:-1]), gradients.reshape(points.shape)

    def forward(x: jax.Array) -> Any:
        like = jax.ShapeDtypeStruct((), x.dtype), x
        return jax.pure_callback(on_host, like, x, vmap_method="expand_dims")

    logdensity = jax.custom_vjp(lambda x: forward(x)[0])
    logdensity.defvjp(forward, lambda gradient, weight: (weight * gradient,))
    starts = np.random.default_rng(seed).uniform(-2, 2, (100, model.param_unc_num()))
    start = next(row for row in starts if np.isfinite(np.append(*on_host(row))).all())
    limits = {"target_ess": ESS, "max_rounds": max_rounds, "max_seconds": max_seconds}
    result = quiet.sample(jax.random.key(seed), logdensity, start, **limits)
    seconds, draws = time.perf_counter() - began, np.asarray(result.draws)
    found = {
        "parameters": len(start),
        "rounds": result.rounds,
        "gradients": result.gradients,
        "seconds": seconds,
        "gradient_seconds": in_gradient[0],
        "warnings": result.warnings(),
        "draws": draws.shape[0] * draws.shape[1],
    }
    if draws.size:
        constrained = np.apply_along_axis(model.param_constrain, 2, draws.copy())
        found["moments"] = posteriors.moments(_bracketed(model.param_names()), constrained)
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
