"""What the theorems need to know about a target and a starting point."""

import dataclasses
import math
from typing import Any

import numpy as np

from prlmc_jax.runtime import checks


@dataclasses.dataclass(frozen=True)
class Problem:
    """The constants m, M and p, and upper bounds on ‖θ₀ − θ*‖ and f(θ₀) − f(θ*)."""

    strong_convexity: float
    smoothness: float
    dim: int
    initial_distance: float
    excess_potential: float

    @property
    def condition_number(self) -> float:
        return self.smoothness / self.strong_convexity

    @property
    def radius(self) -> float:
        """√(p/m), which bounds the W2 distance from the mode to the target."""
        return math.sqrt(self.dim / self.strong_convexity)

    @property
    def initial_error(self) -> float:
        """An upper bound on W2(ν₀, π), by the triangle inequality through the mode."""
        return self.initial_distance + self.radius


def describe(
    strong_convexity: float,
    smoothness: float,
    dim: int,
    initial_distance: float | None = None,
    excess_potential: float | None = None,
) -> Problem:
    """Check the arguments, and bound whichever of the last two is missing by the other."""
    strong_convexity = checks.positive("strong_convexity", strong_convexity)
    smoothness = checks.positive("smoothness", smoothness)
    if strong_convexity > smoothness:
        raise ValueError(
            f"strong_convexity ({strong_convexity}) exceeds smoothness ({smoothness}). They bound "
            "the Hessian's eigenvalues from below and above: check that they are not swapped."
        )
    # At a distance d from the mode, m·d²/2 ≤ excess potential ≤ M·d²/2.
    distance = _non_negative("initial_distance", initial_distance)
    excess = _non_negative("excess_potential", excess_potential)
    if initial_distance is None:
        distance = math.sqrt(2 * excess / strong_convexity)
    if excess_potential is None:
        excess = smoothness * distance * distance / 2
    return Problem(strong_convexity, smoothness, checks.count("dim", dim), distance, excess)


def _non_negative(name: str, value: Any) -> float:
    is_zero = not checks.is_traced(value) and np.array_equal(value, 0)
    return 0.0 if value is None or is_zero else checks.positive(name, value)
