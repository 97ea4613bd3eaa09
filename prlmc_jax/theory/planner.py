"""Choose settings: by searching the theorems' bounds, or as the corollaries print them."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from prlmc_jax.runtime import checks
from prlmc_jax.theory import theorems
from prlmc_jax.theory.plans import Plan, gradients_per_step
from prlmc_jax.theory.problem import describe

# The share of extra rounds that a plan accepts in return for fewer midpoints.
_SLACK = 0.05
# The step that the bounds allow grows no faster than about R^(2/3), and a step's cost grows like R.
# So the fewest gradients lie at a small R.
_MIDPOINTS_FOR_FEWEST_GRADIENTS = 16
# Keeps a plan strictly inside the theorem, however its bound is rounded.
_MARGIN = 1e-10


class _Candidate(NamedTuple):
    scaled_step: float
    num_midpoints: float  # Infinite in the limit of unlimited processors.
    num_rounds: int
    num_steps: int

    def rounds(self) -> int:
        return self.num_steps * self.num_rounds

    def gradients(self) -> int:
        return self.num_steps * gradients_per_step(int(self.num_midpoints), self.num_rounds)


def plan(
    method: str,
    *,
    strong_convexity: float,
    smoothness: float,
    dim: int,
    epsilon: float,
    max_midpoints: int | None = None,
    objective: str = "rounds",
    initial_distance: float | None = None,
    excess_potential: float | None = None,
) -> Plan:
    """Find the cheapest settings for which a theorem gives W2 ≤ epsilon·√(dim/strong_convexity).

    Args:
        method: "prlmc" (Theorem 1) or "prklmc" (Theorem 2).
        strong_convexity: m, a lower bound on the eigenvalues of the Hessian of f = −log density.
        smoothness: M, an upper bound on them. Both must hold everywhere.
        dim: p, the number of coordinates.
        epsilon: The relative accuracy, between 0 and 1.
        max_midpoints: The most gradients that can be evaluated at once. The default is no limit.
        objective: "rounds" finds the fewest rounds n·Q, then the smallest R that comes within 5%
            of them. "gradients" finds the fewest gradients in all.
        initial_distance: An upper bound on the distance from the start to the mode.
        excess_potential: An upper bound on f(start) − f(mode). Given one of these two, the other
            is bounded from it. Given neither, the start is the mode.

    Example:
        >>> from prlmc_jax import theory
        >>> plan = theory.plan(
        ...     "prlmc", strong_convexity=1, smoothness=10, dim=4, epsilon=0.1, max_midpoints=64
        ... )
        >>> plan.num_midpoints, plan.rounds
        (45, 1938)
        >>> plan.bound.total <= plan.tolerance
        True
    """
    problem = describe(strong_convexity, smoothness, dim, initial_distance, excess_potential)
    theorem = theorems.select(method, problem)
    epsilon = _check_epsilon(epsilon)
    if objective not in ("rounds", "gradients"):
        raise ValueError(f"objective must be 'rounds' or 'gradients', but got {objective!r}.")
    cap = math.inf if max_midpoints is None else checks.count("max_midpoints", max_midpoints)
    if method == "prlmc" and cap < 2:
        raise ValueError(
            "max_midpoints is 1, but the proof of Theorem 1 needs at least 2 midpoints. "
            "Raise it, or use 'prklmc'."
        )
    search = _fewest_rounds if objective == "rounds" else _fewest_gradients
    step, midpoints, rounds, steps = search(theorem, epsilon, cap)
    step_size = step * (1 - _MARGIN) / theorem.step_scale
    return Plan(method, epsilon, step_size, int(midpoints), rounds, steps, theorem)


def corollary(
    method: str, *, strong_convexity: float, smoothness: float, dim: int, epsilon: float
) -> Plan:
    """Return the settings of Corollary 1 ("prlmc") or 2 ("prklmc") as printed, from the mode.

    For small epsilon, their step counts are too small for the theorems to give the accuracy that
    they claim. The result's `bound` is what the theorem does give. The arguments are as in `plan`.

    Example:
        >>> from prlmc_jax import theory
        >>> printed = theory.corollary(
        ...     "prlmc", strong_convexity=1, smoothness=100, dim=4, epsilon=0.01
        ... )
        >>> printed.guaranteed, round(printed.bound.total / printed.tolerance, 1)
        (False, 4.3)
    """
    problem = describe(strong_convexity, smoothness, dim)
    theorem = theorems.select(method, problem, friction=5 * problem.smoothness)
    epsilon = _check_epsilon(epsilon)
    step_size = theorems.MAX_SCALED_STEP / theorem.step_scale
    return Plan(method, epsilon, step_size, *theorem.corollary(epsilon), theorem)


def _check_epsilon(epsilon: float) -> float:
    epsilon = checks.positive("epsilon", epsilon)
    if epsilon >= 1:
        raise ValueError(
            f"epsilon must be below 1, but got {epsilon}. It is relative: for W2 <= t, "
            "pass t / sqrt(dim / strong_convexity)."
        )
    if epsilon < 1e-16:
        raise ValueError(f"epsilon is {epsilon}, finer than float64 resolves. Pass 1e-16 or more.")
    return epsilon


def _fewest_rounds(theorem: theorems.Theorem, epsilon: float, cap: float) -> _Candidate:
    """More midpoints never cost rounds, so double R until it is enough, then bisect."""
    allowed = (1 + _SLACK) * min(map(_Candidate.rounds, _candidates(theorem, epsilon, cap)))

    def within_slack(midpoints: float) -> list[_Candidate]:
        found = _candidates(theorem, epsilon, midpoints)
        return [candidate for candidate in found if candidate.rounds() <= allowed]

    too_few, enough = 0, 1
    while not within_slack(enough):
        too_few, enough = enough, int(min(2 * enough, cap))
    while enough - too_few > 1:
        middle = (too_few + enough) // 2
        too_few, enough = (too_few, middle) if within_slack(middle) else (middle, enough)
    return min(within_slack(enough), key=_Candidate.rounds)


def _fewest_gradients(theorem: theorems.Theorem, epsilon: float, cap: float) -> _Candidate:
    widths = range(1, int(min(cap, _MIDPOINTS_FOR_FEWEST_GRADIENTS)) + 1)
    found = [candidate for width in widths for candidate in _candidates(theorem, epsilon, width)]
    return min(found, key=_Candidate.gradients)


def _candidates(theorem: theorems.Theorem, epsilon: float, midpoints: float) -> list[_Candidate]:
    """For each useful Q, the step size that needs the fewest steps."""
    kappa = theorem.problem.condition_number
    # Each round gains a digit, so the last Q here has made its terms negligible.
    rounds = np.arange(2, 8 + math.ceil(math.log10(kappa**0.5 / epsilon)))
    low = np.full(rounds.shape, 1e-4 * epsilon / kappa ** (1 / 3))
    high = np.full(rounds.shape, theorems.MAX_SCALED_STEP)
    column = np.arange(rounds.size)
    # The number of steps is unimodal in the step size, so each pass zooms in on the best point.
    for _ in range(6):
        grid = np.geomspace(low, high, 33)
        steps = _steps_needed(theorem, epsilon, grid, float(midpoints), rounds)
        best = steps.argmin(axis=0)
        low, high = grid[np.maximum(best - 1, 0), column], grid[np.minimum(best + 1, 32), column]
    return [
        _Candidate(float(step), midpoints, int(depth), math.ceil(count))
        for step, depth, count in zip(grid[best, column], rounds, steps[best, column], strict=True)
        if np.isfinite(count)
    ]


def _steps_needed(
    theorem: theorems.Theorem,
    epsilon: float,
    step: NDArray[np.float64],
    midpoints: float,
    rounds: NDArray[np.int_],
) -> NDArray[np.float64]:
    """The real n at which the bound falls to the tolerance; infinite where it never does."""
    problem = theorem.problem
    floor = np.sum(list(theorem.floor(step, midpoints, rounds).values()), axis=0)
    room = (epsilon - floor) * problem.radius
    feasible = room > 0
    for condition in theorem.conditions(step, midpoints, rounds):
        feasible &= condition.holds
    room = np.where(feasible, room, 1.0)
    linear, square = (
        sum(size for size, power in theorem.transient().values() if power == degree)
        for degree in (1, 2)
    )
    # The positive root of linear·z + square·z² = room, where z = exp(−m·n·h/2).
    decay = 2 * room / (linear + np.sqrt(linear**2 + 4 * square * room))
    time = -2 * np.log(decay) / problem.strong_convexity
    return np.where(feasible, time * theorem.step_scale / step * (1 + 2 * _MARGIN), np.inf)
