"""Sample NumPyro models: `PRKLMC` in place of `NUTS`, or `sample` for a `Result`."""

from prlmc_jax.runtime.extras import needs

with needs("numpyro", "prlmc_jax.numpyro"):
    from prlmc_jax.numpyro.kernel import PRKLMC
    from prlmc_jax.numpyro.sampling import log_evidence, resume, sample

__all__ = ["PRKLMC", "log_evidence", "resume", "sample"]
