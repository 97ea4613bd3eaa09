"""Settings for a sampler, with their cost, their bound and the means to run them."""

import dataclasses
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from prlmc_jax import kernels
from prlmc_jax.model.layout import Layout, PyTree, as_position
from prlmc_jax.model.potential import LogDensity, flat_potential
from prlmc_jax.runtime import checks, memory
from prlmc_jax.runtime.checks import SamplingWarning
from prlmc_jax.theory import bounds, theorems

# Chains run in batches with at most this many midpoint coordinates, which bounds the memory.
_BATCH_COORDINATES = 2**20
# How far a start may lie beyond `initial_distance`, in units of √(p/m). A computed mode is inexact.
_START_TOLERANCE = 0.01


def gradients_per_step(num_midpoints: int, num_rounds: int) -> int:
    """In the first round every midpoint sits at the start, so one gradient serves them all."""
    return 1 + (num_rounds - 1) * num_midpoints


@dataclasses.dataclass(frozen=True)
class Plan:
    """Settings for "prlmc" or "prklmc", made by `plan` or `corollary`. Costs are for one sample.

    Example:
        >>> import jax, jax.numpy as jnp
        >>> from prlmc_jax import theory
        >>> plan = theory.plan(
        ...     "prlmc", strong_convexity=1, smoothness=1, dim=2, epsilon=0.5, max_midpoints=2
        ... )
        >>> logdensity_fn = lambda x: -jnp.sum(x**2) / 2
        >>> plan.sample(jax.random.key(0), logdensity_fn, jnp.zeros(2), num_samples=10).shape
        (10, 2)
    """

    method: str
    epsilon: float
    step_size: float
    num_midpoints: int
    num_rounds: int
    num_steps: int
    _theorem: theorems.Theorem = dataclasses.field(repr=False)

    @property
    def friction(self) -> float | None:
        """γ for "prklmc", and None for "prlmc"."""
        return self._theorem.friction

    @property
    def rounds(self) -> int:
        """n·Q, the batched gradient calls that must follow one another."""
        return self.num_steps * self.num_rounds

    @property
    def gradients(self) -> int:
        """The gradients in all rounds together."""
        return self.num_steps * gradients_per_step(self.num_midpoints, self.num_rounds)

    @property
    def memory(self) -> int:
        """The bytes to allow for one chain in float64, besides what the gradient itself needs."""
        position = jax.ShapeDtypeStruct((self._theorem.problem.dim,), np.float64)
        return memory.of_slots(self.num_midpoints, Layout.of(position))

    @property
    def tolerance(self) -> float:
        """epsilon·√(p/m), the W2 distance that was asked for."""
        return self.epsilon * self._theorem.problem.radius

    @property
    def bound(self) -> bounds.Bound:
        """The theorem at these settings."""
        return bounds.evaluate(
            self._theorem, self.step_size, self.num_midpoints, self.num_rounds, self.num_steps
        )

    @property
    def guaranteed(self) -> bool:
        """Whether the theorem gives W2 ≤ `tolerance`, provided that m and M are right."""
        return self.bound.total <= self.tolerance

    def sampler(self, logdensity_fn: LogDensity, **options: Any) -> kernels.SamplingAlgorithm:
        """Build the sampler with these settings, to be run for `num_steps` steps.

        `options`, such as `devices`, go to `prlmc_jax.prlmc` or `prlmc_jax.prklmc`.
        """
        shape = self.num_midpoints, self.num_rounds
        if self.friction is None:
            return kernels.prlmc(logdensity_fn, self.step_size, *shape, **options)
        return kernels.prklmc(logdensity_fn, self.step_size, self.friction, *shape, **options)

    def sample(
        self,
        rng_key: jax.Array,
        logdensity_fn: LogDensity,
        initial_position: PyTree,
        num_samples: int,
    ) -> PyTree:
        """Draw independent samples, each the end of its own chain, whose law obeys `bound`.

        Args:
            rng_key: The source of randomness.
            logdensity_fn: The log density that the plan was made for.
            initial_position: The start that the plan was made for: by default, the mode.
            num_samples: The number of samples.

        Returns:
            A pytree like the position, with a leading axis of length `num_samples`.
        """
        keys = jax.random.split(checks.key(rng_key), checks.count("num_samples", num_samples))
        self._check_start(logdensity_fn, initial_position)
        algorithm = self.sampler(logdensity_fn)

        def chain(key: jax.Array) -> PyTree:
            steps = self.num_steps
            return kernels.run(key, algorithm, initial_position, steps, thinning=steps)[0].position

        batch_size = max(1, _BATCH_COORDINATES // (self.num_midpoints * self._theorem.problem.dim))
        samples = jax.lax.map(chain, keys, batch_size=min(batch_size, len(keys)))
        leaves = jax.tree.leaves(samples)
        if not checks.is_traced(leaves) and not all(jnp.isfinite(leaf).all() for leaf in leaves):
            warnings.warn(
                "Some samples are not finite, so logdensity_fn does not have the plan's smoothness "
                "everywhere. Make a plan with a larger one.",
                SamplingWarning,
                stacklevel=2,
            )
        return samples

    def _check_start(self, logdensity_fn: LogDensity, position: PyTree) -> None:
        """Refuse a start that is provably not the planned one: ‖θ − θ*‖ ≥ ‖∇f(θ)‖/M."""
        problem = self._theorem.problem
        position = as_position(position)
        layout = Layout.of(position)
        if layout.size != problem.dim:
            raise ValueError(
                f"initial_position has {layout.size} coordinates, but the plan is for "
                f"dim={problem.dim}. Make a plan with dim={layout.size}."
            )
        _, gradient = flat_potential(logdensity_fn, layout)(layout.flatten(position))
        distance = jnp.linalg.norm(gradient) / problem.smoothness
        allowed = problem.initial_distance + _START_TOLERANCE * problem.radius
        if not checks.is_traced(distance) and not distance <= allowed:
            raise ValueError(
                f"initial_position is at least {distance:.3g} from the mode, to judge by its "
                f"gradient, but the plan allows {problem.initial_distance:.3g}. Start at the mode, "
                "or make a plan with initial_distance = |gradient| / strong_convexity."
            )

    def __str__(self) -> str:
        verdict = "guaranteed" if self.guaranteed else "NOT guaranteed"
        rows = {
            "step_size": f"{self.step_size:.4g}",
            "friction": self.friction and f"{self.friction:.4g}",
            "num_midpoints": f"{self.num_midpoints:,}",
            "num_rounds": f"{self.num_rounds:,}",
            "num_steps": f"{self.num_steps:,}",
            "rounds": f"{self.rounds:,}",
            "gradients": f"{self.gradients:,}",
            "memory": f"{self.memory:,} bytes",
        }
        lines = [f"{self.method} plan: W2 <= {self.tolerance:.4g} is {verdict}"]
        lines += [f"  {name:<14}{text}" for name, text in rows.items() if text]
        return "\n".join([*lines, str(self.bound)])
