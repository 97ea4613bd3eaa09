"""The search's view of the model."""

import dataclasses

import numpy as np

from prlmc_jax.model.point import Evaluate, Point
from prlmc_jax.runtime.arrays import Array
from prlmc_jax.transport.base import Composed


@dataclasses.dataclass
class Probe:
    """Evaluates the density that a `transport` pulls back, and counts the rounds."""

    evaluate: Evaluate
    width: int
    rng: np.random.Generator
    transport: Composed = dataclasses.field(default_factory=Composed)
    rounds: int = 0

    def __call__(self, rows: Array) -> Point:
        self.rounds += self.rounds_for(len(rows))
        positions, memo = self.transport.forward(rows)
        return self.transport.pull_back(self.evaluate(positions), memo)._replace(position=rows)

    def rounds_for(self, count: int) -> int:
        return -(-count // self.width)

    def uniform(self, count: int, like: Array) -> Array:
        """So many rows of numbers in ±1."""
        return self.rng.uniform(-1, 1, (count, len(like))).astype(like.dtype)
