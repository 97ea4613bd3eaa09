"""Parallel randomized-midpoint Langevin samplers for JAX."""

from prlmc_jax.kernels import klmc, lmc, pklmc, plmc, prklmc, prlmc, rklmc, rlmc, run
from prlmc_jax.trouble import SamplingWarning

__all__ = ["SamplingWarning", "klmc", "lmc", "pklmc", "plmc", "prklmc", "prlmc", "rklmc", "rlmc", "run"]
