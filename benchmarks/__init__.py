"""Benchmarks of prlmc_jax. Run them as modules, from the root of the repository."""

from pathlib import Path

OUTPUT = Path(__file__).parent / "output"
"""Where references, results and plots are written. Git ignores it."""
