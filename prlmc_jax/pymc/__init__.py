"""Sample PyMC and Bambi models: `sample` in place of `pm.sample` or a Bambi model's `fit`.

Importing this module loads PyTensor's JAX backend, which sets `jax_enable_x64` to match
`pytensor.config.floatX`.
"""

from prlmc_jax.runtime.extras import needs

with needs("pymc", "prlmc_jax.pymc"):
    import pymc  # noqa: F401  Before PyTensor, so that an error names the package to install.

    from prlmc_jax.pymc.inference_data import to_inference_data
    from prlmc_jax.pymc.sampling import log_evidence, resume, sample

__all__ = ["log_evidence", "resume", "sample", "to_inference_data"]
