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

    def holding(self, is_held: Array, center: Array, sds: Array) -> "Probe":
        """The model with some coordinates fixed at the `center`. A Gaussian takes their place."""

        def evaluate(rows: Array) -> Point:
            _, values, gradients = self.evaluate(np.where(is_held, center, rows))
            z = (rows - center) / sds * is_held
            return Point(rows, values + np.vecdot(z, z) / 2, np.where(is_held, z / sds, gradients))

        return Probe(evaluate, self.width, self.rng)
