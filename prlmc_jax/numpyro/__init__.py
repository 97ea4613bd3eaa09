"""Sample NumPyro models: `PRKLMC` in place of `NUTS`, or `sample` for a `Result`."""

from prlmc_jax.model.extras import needs

with needs("numpyro", "prlmc_jax.numpyro"):
    from prlmc_jax.numpyro.kernel import PRKLMC
    from prlmc_jax.numpyro.sampling import resume, sample

__all__ = ["PRKLMC", "resume", "sample"]
