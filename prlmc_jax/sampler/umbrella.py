"""Umbrella sampling of the tails that the map does not know (Torrie and Valleau, 1977).

A rare tail may hold much of a variance. A chain seldom finds it, and then stays for long, so the
variance is too low in most runs and too high in a few. The walkers therefore sample π(x)·w(x),
whose weight w is 1 in the bulk and rises beyond. Their clocks run at a rate of 1/w, so the draws
still follow π. A tail then gets w times the visits, with fewer draws from each.
"""

from typing import NamedTuple

import numpy as np

from prlmc_jax.model.point import Point
from prlmc_jax.runtime.arrays import Array, namespace
from prlmc_jax.runtime.linalg import inner

_HEIGHT = 30.0  # With more, the time would go to tails too rare to hold much of a variance.
_LEVEL = 30.0  # an x by which w has levelled off, and whose powers do not overflow


class Umbrella(NamedTuple):
    """w = 1 + strength · s / (1 + s / HEIGHT), where s = Σ rate · x⁸. Methods act on rows."""

    rates: Array  # (p,)
    strength: Array  # from 0 to 1
    mean: Array  # of w under π

    @classmethod
    def closed(cls, like: Array) -> "Umbrella":
        """One with no effect, for positions like this one."""
        return cls(np.zeros_like(like), np.zeros((), like.dtype), np.ones((), like.dtype))

    def weights(self, x: Array) -> Array:
        return self._weights(self._sums(x)[0])

    def widened(self, seen: Point) -> Point:
        """Points of π, as those of π·w."""
        s, slopes = self._sums(seen.position)
        weights = self._weights(s)
        force = (8 * self.strength / (weights * (1 + s / _HEIGHT) ** 2))[:, None] * slopes
        return Point(seen.position, seen.value - namespace(s).log(weights), seen.gradient - force)

    def _weights(self, s: Array) -> Array:
        return 1 + self.strength * s / (1 + s / _HEIGHT)

    def _sums(self, x: Array) -> tuple[Array, Array]:
        """s, and an eighth of its gradient."""
        x = x.clip(-_LEVEL, _LEVEL)
        cubes = x * x * x
        slopes = cubes * cubes * x * self.rates
        return inner(slopes, x), slopes
