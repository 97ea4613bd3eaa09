"""The model as the search for a field sees it: in NumPy, in 64 bits, and with a budget."""

from typing import Any

import numpy as np

from prlmc_jax.model.evaluator import Evaluator
from prlmc_jax.model.point import Point

# The rounds of a search at a width of 64 or more. One that needs more has met a law that is far
# from Gaussian, which a field is unlikely to fit.
_BUDGET = 750


class NoField(Exception):
    """The density has no field that is worth a map, or no rounds are left to look for one."""


class Density:
    """Evaluates positions of 64 bits in this type, and gives them back as it has rounded them."""

    def __init__(self, evaluate: Evaluator, dtype: Any) -> None:
        self._evaluate, self.width, self.dtype, self.rounds = evaluate, evaluate.width, dtype, 0
        self.budget: float = _BUDGET
        # Probes need only be in general position. With a fixed seed, a field depends on no key.
        self.rng = np.random.default_rng(0)

    @property
    def epsilon(self) -> float:
        return float(np.finfo(self.dtype).eps)

    def rounds_for(self, count: int) -> int:
        return -(-count // self.width)

    def afford(self, count: int) -> None:
        """Give up unless so many more gradients are within the budget."""
        if self.rounds + self.rounds_for(count) > self.budget * max(64 / self.width, 1):
            raise NoField("there are no rounds left")

    def __call__(self, positions: np.ndarray) -> Point:
        self.afford(len(positions))
        self.rounds += self.rounds_for(len(positions))
        found = self._evaluate(positions.astype(self.dtype, copy=False))
        return Point(*(np.array(part, np.float64) for part in found))

    def rounded(self, positions: np.ndarray) -> np.ndarray:
        return positions.astype(self.dtype).astype(np.float64)

    def rounding(self, values: Any) -> Any:
        """How far rounding may have moved values of the potential, or parts of its gradient."""
        return 8 * self.epsilon * abs(values)
