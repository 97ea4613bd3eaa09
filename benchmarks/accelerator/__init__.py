"""Measure whatever device JAX finds: `python -m benchmarks.accelerator`."""
