"""Evaluate a theorem at given settings."""

import dataclasses
import math

import numpy as np

from prlmc_jax.runtime import checks
from prlmc_jax.theory import theorems
from prlmc_jax.theory.problem import describe


@dataclasses.dataclass(frozen=True)
class Bound:
    """An upper bound on the W2 distance between a sampler's law and the target.

    Attributes:
        theorem: "Theorem 1" or "Theorem 2".
        terms: The right-hand side, term by term, in the units of the position. "mixing" (and
            "potential", in Theorem 2) decay with the number of steps. "variance" and "bias" are
            the discretisation error, without and with the factor √κ.
        violations: One line for each condition that fails. Empty where the theorem applies.
    """

    theorem: str
    terms: dict[str, float]
    violations: tuple[str, ...]

    @property
    def total(self) -> float:
        """The sum of the terms, or infinity where the theorem does not apply."""
        return math.inf if self.violations else sum(self.terms.values())

    def __str__(self) -> str:
        verdict = "does not apply" if self.violations else f"gives W2 <= {self.total:.4g}"
        lines = [f"{self.theorem} {verdict}"]
        lines += [f"  {name:<14}{value:.4g}" for name, value in self.terms.items()]
        lines += [f"  {violation}" for violation in self.violations]
        return "\n".join(lines)


def bound(
    method: str,
    *,
    strong_convexity: float,
    smoothness: float,
    dim: int,
    step_size: float,
    num_midpoints: int,
    num_rounds: int,
    num_steps: int,
    friction: float | None = None,
    initial_distance: float | None = None,
    excess_potential: float | None = None,
) -> Bound:
    """Evaluate Theorem 1 ("prlmc") or Theorem 2 ("prklmc") term by term.

    Args:
        method: "prlmc" or "prklmc".
        strong_convexity, smoothness, dim: m, M and p, as in `plan`.
        step_size, num_midpoints, num_rounds, num_steps: h, R, Q and n.
        friction: γ, for "prklmc" only.
        initial_distance, excess_potential: The start, as in `plan`. The default is the mode.

    Returns:
        The terms, their total, and the conditions that fail, those of the proofs included.

    Example:
        >>> from prlmc_jax import theory
        >>> target = dict(strong_convexity=1, smoothness=10, dim=4)
        >>> settings = dict(step_size=0.01, num_rounds=4, num_steps=1000)
        >>> print(theory.bound("prlmc", **target, **settings, num_midpoints=100))
        Theorem 1 gives W2 <= 0.0647
          mixing        0.01388
          variance      0.04242
          bias          0.0084
        >>> theory.bound("prlmc", **target, **settings, num_midpoints=1).violations[-1]
        'needs 2 <= num_midpoints, but 2 > 1'
    """
    problem = describe(strong_convexity, smoothness, dim, initial_distance, excess_potential)
    if method == "prlmc" and friction is not None:
        raise ValueError("friction has no meaning for 'prlmc'. Leave it out, or use 'prklmc'.")
    if method == "prklmc":
        if friction is None:
            raise ValueError("friction is needed for 'prklmc'. Pass the one that the sampler uses.")
        friction = checks.positive("friction", friction)
    return evaluate(
        theorems.select(method, problem, friction),
        checks.positive("step_size", step_size),
        checks.count("num_midpoints", num_midpoints),
        checks.count("num_rounds", num_rounds),
        checks.count("num_steps", num_steps),
    )


def evaluate(
    theorem: theorems.Theorem, step_size: float, num_midpoints: int, num_rounds: int, num_steps: int
) -> Bound:
    """`bound`, for arguments that are already checked."""
    problem = theorem.problem
    decay = math.exp(-problem.strong_convexity * num_steps * step_size / 2)
    terms = {name: size * decay**power for name, (size, power) in theorem.transient().items()}
    settings = np.array([theorem.step_scale * step_size, num_midpoints, num_rounds], dtype=float)
    with np.errstate(over="ignore"):
        floor = theorem.floor(*settings)
        conditions = theorem.conditions(*settings)
    terms |= {name: float(value) * problem.radius for name, value in floor.items()}
    violations = tuple(
        f"needs {condition.statement}, but {condition.low:.6g} > {condition.high:.6g}"
        for condition in conditions
        if not condition.holds
    )
    return Bound(theorem.name, terms, violations)
