"""The search's view of the model."""

import dataclasses

import numpy as np

from prlmc_jax.model.point import Evaluate, Point
from prlmc_jax.runtime.arrays import Array


@dataclasses.dataclass(frozen=True)
class Probe:
    """Evaluates any number of rows."""

    evaluate: Evaluate
    width: int
    rng: np.random.Generator

    def __call__(self, rows: Array) -> Point:
        return self.evaluate(rows)

    def rounds_for(self, count: int) -> int:
        return -(-count // self.width)

    def uniform(self, count: int, like: Array) -> Array:
        """So many rows of numbers in ±1."""
        return self.rng.uniform(-1, 1, (count, len(like))).astype(like.dtype)

    def holding(self, is_held: Array, center: Array) -> "Probe":
        """The model with some coordinates put back to the `center`, wherever they are tried."""

        def evaluate(rows: Array) -> Point:
            found = self.evaluate(np.where(is_held, center, rows))
            return found._replace(gradient=np.where(is_held, 0, found.gradient))

        return Probe(evaluate, self.width, self.rng)
