"""Parallel randomized-midpoint Langevin samplers for JAX. Start with `sample`."""

from prlmc_jax import theory
from prlmc_jax.evidence import Evidence, log_evidence
from prlmc_jax.kernels import klmc, lmc, pklmc, plmc, prklmc, prlmc, rklmc, rlmc, run
from prlmc_jax.model.host import HostDensity
from prlmc_jax.results.result import Result, load
from prlmc_jax.runtime.checks import SamplingWarning
from prlmc_jax.sampling import resume, sample
from prlmc_jax.tuned import tune, tuned_prklmc

__all__ = [
    "Evidence",
    "HostDensity",
    "Result",
    "SamplingWarning",
    "klmc",
    "lmc",
    "load",
    "log_evidence",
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
