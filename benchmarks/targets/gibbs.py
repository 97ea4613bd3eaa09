"""An exact sampler for the horseshoe regression, on which NUTS is too slow to be a reference.

It is the Gibbs sampler of Makalic and Schmidt (2016), which writes each half-Cauchy scale as a
mixture of inverse gammas. The noise has a half-normal prior here, so it takes a Metropolis step.
"""

from typing import Any

import numpy as np

from benchmarks.targets.reference import cached
from benchmarks.targets.target import Moments, Target

CHAINS, BURN_IN, SWEEPS = 100, 500, 3000
NOISE_SCALE = 2.0


def horseshoe_moments(target: Target) -> Moments:
    """Of the position (z, log local scale, log global scale, log sigma)."""
    return cached(target, lambda: _run(target))


def _run(target: Target) -> dict[str, Any]:
    x, y = (np.asarray(array, np.float64) for array in target.args)
    (rows, size), rng = x.shape, np.random.default_rng(0)

    def inverse_gamma(shape: float, scale: np.ndarray) -> np.ndarray:
        return scale / rng.gamma(shape, size=scale.shape)

    def half_cauchy_square(old: np.ndarray, count: int, squares: np.ndarray) -> np.ndarray:
        return inverse_gamma((count + 1) / 2, 1 / inverse_gamma(1, 1 + 1 / old) + squares / 2)

    local, shared, noise = np.ones((CHAINS, size)), np.ones((CHAINS, 1)), np.ones((CHAINS, 1))
    positions = []
    for _ in range(BURN_IN + SWEEPS):
        precision = x.T @ x / noise[..., None] + np.eye(size) / (local * shared)[..., None]
        kick = np.linalg.cholesky(precision) @ rng.normal(size=(CHAINS, size, 1))
        beta = np.linalg.solve(precision, (x.T @ y / noise)[..., None] + kick)[..., 0]
        local = half_cauchy_square(local, 1, beta**2 / shared)
        shared = half_cauchy_square(shared, size, (beta**2 / local).sum(axis=1, keepdims=True))
        misfit = ((y - beta @ x.T) ** 2).sum(axis=1, keepdims=True)
        proposal = inverse_gamma((rows - 1) / 2, misfit / 2)
        accepted = rng.exponential(size=noise.shape) > (proposal - noise) / (2 * NOISE_SCALE**2)
        noise = np.where(accepted, proposal, noise)
        log_scales = np.log(np.hstack([local, shared, noise])) / 2
        positions.append(np.hstack([beta / np.sqrt(local * shared), log_scales]))
    kept = np.concatenate(positions[BURN_IN:])
    return {"draws": len(kept), "mean": kept.mean(axis=0).tolist(), "sd": kept.std(axis=0).tolist()}
