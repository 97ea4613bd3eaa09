"""The race of `prlmc_jax.sample` against other samplers: `python -m benchmarks.race`."""
