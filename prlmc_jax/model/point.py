"""A position with the potential and its gradient, which is what every layer passes around."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from prlmc_jax.model.layout import epsilon
from prlmc_jax.runtime.arrays import Array, namespace


class Point(NamedTuple):
    """A position, the potential f = -log density there, and its gradient; or rows of them."""

    position: Array
    value: Array
    gradient: Array

    @classmethod
    def unevaluated(cls, positions: Array) -> "Point":
        xp = namespace(positions)
        return cls(positions, xp.full_like(positions[..., 0], np.inf), xp.zeros_like(positions))

    def is_finite(self) -> Array:
        xp = namespace(self.value)
        return xp.isfinite(self.value) & xp.isfinite(self.gradient).all(axis=-1)

    def at(self, index: Any) -> "Point":
        return Point(self.position[index], self.value[index], self.gradient[index])


Evaluate: TypeAlias = Callable[[Array], Point]
"""Evaluates rows of positions."""


def rounding(value: Array) -> Array:
    """How far rounding may have moved a value of the potential."""
    return 8 * abs(value) * epsilon(value.dtype)
