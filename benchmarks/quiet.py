"""`sample` for studies that make many runs and read each one's `warnings()` themselves."""

import warnings
from typing import Any

import prlmc_jax


def sample(*arguments: Any, **options: Any) -> prlmc_jax.Result:
    """`prlmc_jax.sample`, with no progress bar and no printed warning."""
    with warnings.catch_warnings(action="ignore", category=prlmc_jax.SamplingWarning):
        return prlmc_jax.sample(*arguments, progress=False, **options)
