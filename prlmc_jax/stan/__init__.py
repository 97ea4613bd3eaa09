"""Sample Stan programs. They run on the host, in 64 bits, and need no C++ compiler."""

from prlmc_jax.runtime.extras import needs

with needs("bridgestan", "prlmc_jax.stan"):
    from prlmc_jax.stan.inference_data import to_inference_data
    from prlmc_jax.stan.sampling import resume, sample

__all__ = ["resume", "sample", "to_inference_data"]
