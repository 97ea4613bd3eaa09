"""Parallel randomized-midpoint Langevin samplers for JAX. Start with `sample`."""

from prlmc_jax import theory
from prlmc_jax.kernels import klmc, lmc, pklmc, plmc, prklmc, prlmc, rklmc, rlmc, run
from prlmc_jax.model.checks import SamplingWarning
from prlmc_jax.result import Result, load
from prlmc_jax.sampling import resume, sample
from prlmc_jax.tuned import tune, tuned_prklmc

__all__ = [
    "Result",
    "SamplingWarning",
    "klmc",
    "lmc",
    "load",
    "pklmc",
    "plmc",
    "prklmc",
    "prlmc",
    "resume",
    "rklmc",
    "rlmc",
    "run",
    "sample",
    "theory",
    "tune",
    "tuned_prklmc",
]
