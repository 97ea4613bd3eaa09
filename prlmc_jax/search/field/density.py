"""The model as the search for a field sees it: in NumPy, in 64 bits, and with a budget."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class NoField(Exception):
    """The density has no field that is worth a map, or no rounds are left to look for one."""


class Values(NamedTuple):
    """Rows of positions, as rounded to the model's type, with the potential and its gradient."""

    position: np.ndarray
    value: np.ndarray
    gradient: np.ndarray


@dataclasses.dataclass
class Density:
    """Evaluates any number of positions, and counts their rounds."""

    evaluate: Callable[[Any], Any]
    width: int
    dtype: Any
    affords: Callable[[int], bool]  # whether so many rounds in all may be taken
    rounds: int = 0
    # Probes need only be in general position. With a fixed seed, a field depends on no key.
    rng: np.random.Generator = dataclasses.field(default_factory=lambda: np.random.default_rng(0))

    @property
    def epsilon(self) -> float:
        return float(np.finfo(self.dtype).eps)

    def rounds_for(self, count: int) -> int:
        return -(-count // self.width)

    def __call__(self, positions: np.ndarray) -> Values:
        rounds = self.rounds + self.rounds_for(len(positions))
        if not self.affords(rounds):
            raise NoField("there are no rounds left")
        self.rounds = rounds
        found = self.evaluate(positions.astype(self.dtype, copy=False))
        return Values(*(np.asarray(part, np.float64) for part in found))

    def rounded(self, positions: np.ndarray) -> np.ndarray:
        return positions.astype(self.dtype).astype(np.float64)

    def rounding(self, values: Any) -> Any:
        """How far rounding may have moved values of the potential, or parts of its gradient."""
        return 8 * self.epsilon * abs(values)
