"""Theorems 1 and 2 of Yu and Dalalyan, with the conditions that their proofs add.

Both have the form W2 ≤ a·z + b·z² + floor, with z = exp(−m·n·h/2). The formulas take the scaled
step h̄ (M·h in Theorem 1, γ·h in Theorem 2), R and Q, as numbers or as arrays that broadcast.
"""

import dataclasses
import math
from typing import Any, NamedTuple, Protocol

import numpy as np

from prlmc_jax.theory.problem import Problem

MAX_SCALED_STEP = 0.1


class Condition(NamedTuple):
    """The requirement `low` ≤ `high`."""

    statement: str
    low: Any
    high: Any

    @property
    def holds(self) -> Any:
        # M·(0.1/M) may round to just above 0.1.
        return self.low <= self.high * (1 + 1e-12)


class Theorem(Protocol):
    """One theorem, applied to one problem."""

    @property
    def name(self) -> str: ...

    @property
    def problem(self) -> Problem: ...

    @property
    def friction(self) -> float | None: ...

    @property
    def step_scale(self) -> float:
        """h̄/h."""

    def transient(self) -> dict[str, tuple[float, int]]:
        """The terms that decay with n, each as a coefficient and a power of z."""

    def floor(self, step: Any, midpoints: Any, rounds: Any) -> dict[str, Any]:
        """The terms that remain as n grows, in units of √(p/m)."""

    def conditions(self, step: Any, midpoints: Any, rounds: Any) -> list[Condition]: ...

    def corollary(self, epsilon: float) -> tuple[int, int, int]:
        """R, Q and n as the matching corollary prints them, for a start at the mode."""


@dataclasses.dataclass(frozen=True)
class Overdamped:
    """Theorem 1, on pRLMC."""

    problem: Problem
    name = "Theorem 1"
    friction = None

    @property
    def step_scale(self) -> float:
        return self.problem.smoothness

    def transient(self) -> dict[str, tuple[float, int]]:
        return {"mixing": (1.03 * self.problem.initial_error, 1)}

    def floor(self, step: Any, midpoints: Any, rounds: Any) -> dict[str, Any]:
        growth = np.sqrt(self.problem.condition_number * step)
        return {
            "variance": 2.1 * (step**rounds + step / midpoints**0.5),
            "bias": 2.1 * (step ** (rounds - 1) + step / midpoints) * growth,
        }

    def conditions(self, step: Any, midpoints: Any, rounds: Any) -> list[Condition]:
        growth = np.sqrt(self.problem.condition_number * step)
        size = step**rounds + step / midpoints
        size = size + (step ** (rounds - 1) + step / midpoints**1.5) * growth
        return [
            Condition("(Mh)^Q + Mh/R + ((Mh)^(Q-1) + Mh/R^1.5) sqrt(kappa Mh) <= 0.1", size, 0.1),
            Condition("smoothness * step_size <= 0.1", step, MAX_SCALED_STEP),
            Condition("2 <= num_midpoints", 2, midpoints),
            Condition("2 <= num_rounds", 2, rounds),
        ]

    def corollary(self, epsilon: float) -> tuple[int, int, int]:
        kappa = self.problem.condition_number
        return (
            math.ceil(0.28 * (1 + epsilon * kappa**0.5) / epsilon**2),
            math.ceil(2.2 + 0.7 * math.log(kappa**0.5 / epsilon)),
            math.ceil(10 * kappa * math.log(7 / epsilon)),
        )


@dataclasses.dataclass(frozen=True)
class Kinetic:
    """Theorem 2, on pRKLMC."""

    problem: Problem
    friction: float
    name = "Theorem 2"

    @property
    def step_scale(self) -> float:
        return self.friction

    @property
    def condition_number(self) -> float:
        """The proof assumes κ ≥ 10. Any upper bound on the Hessian is a valid M, so raise M."""
        return max(self.problem.condition_number, 10.0)

    def transient(self) -> dict[str, tuple[float, int]]:
        potential = math.sqrt(self.problem.excess_potential / self.problem.strong_convexity)
        return {"mixing": (3.04 * self.problem.initial_error, 2), "potential": (1.1 * potential, 1)}

    def floor(self, step: Any, midpoints: Any, rounds: Any) -> dict[str, Any]:
        return {
            "variance": 80.11 * np.sqrt(step**3 / midpoints**2 + step ** (2 * rounds - 1)),
            "bias": 4.33 * np.sqrt(self._squared_bias(step, midpoints, rounds)),
        }

    def conditions(self, step: Any, midpoints: Any, rounds: Any) -> list[Condition]:
        size = self._squared_bias(step, midpoints, rounds)
        return [
            Condition("kappa ((gamma h)^6/R^3 + (gamma h)^(4Q-2)) <= 1e-6", size, 1e-6),
            Condition("friction * step_size <= 0.1", step, MAX_SCALED_STEP),
            Condition("2 <= num_rounds", 2, rounds),
            *friction_conditions(self.problem, self.friction),
        ]

    def corollary(self, epsilon: float) -> tuple[int, int, int]:
        kappa = self.problem.condition_number
        return (
            math.ceil(10 / epsilon + kappa ** (1 / 3) / epsilon ** (2 / 3)),
            5 + math.ceil(0.7 * math.log(kappa**0.5 / epsilon)),
            math.ceil(25 * kappa * math.log(22 / epsilon)),
        )

    def _squared_bias(self, step: Any, midpoints: Any, rounds: Any) -> Any:
        return self.condition_number * (step**6 / midpoints**3 + step ** (4 * rounds - 2))


def friction_conditions(problem: Problem, friction: float) -> list[Condition]:
    """γ ≥ 5M, for the given M and for the least M that makes κ ≥ 10."""
    return [
        Condition("5 * smoothness <= friction", 5 * problem.smoothness, friction),
        Condition(
            "50 * strong_convexity <= friction, as the proof takes kappa >= 10",
            50 * problem.strong_convexity,
            friction,
        ),
    ]


def select(method: str, problem: Problem, friction: float | None = None) -> Theorem:
    """The theorem on `method`. The default friction is the least allowed, which mixes fastest."""
    if method == "prlmc":
        return Overdamped(problem)
    if method == "prklmc":
        least = max(condition.low for condition in friction_conditions(problem, math.inf))
        return Kinetic(problem, least if friction is None else friction)
    raise ValueError(
        f"method must be 'prlmc' or 'prklmc', the samplers with a theorem, but got {method!r}."
    )
