"""The error bounds of Yu and Dalalyan (arXiv 2402.14434), and settings that they guarantee.

Everything here assumes m·I ≼ ∇²f ≼ M·I everywhere, where f is minus the log density.
"""

from prlmc_jax.theory.bounds import Bound, bound
from prlmc_jax.theory.constants import (
    Constants,
    estimate_constants,
    gaussian_constants,
    logistic_constants,
    ridge_constants,
)
from prlmc_jax.theory.planner import corollary, plan
from prlmc_jax.theory.plans import Plan

__all__ = [
    "Bound",
    "Constants",
    "Plan",
    "bound",
    "corollary",
    "estimate_constants",
    "gaussian_constants",
    "logistic_constants",
    "plan",
    "ridge_constants",
]
