"""A nonlinear change of variables between the user's parameters θ and the frame's u.

It is a `warp` from u to y, a `lineage` from y to t, and θ = center + scale · t. Each is explicit
both ways. Derivatives are written out, so that a fit on the host needs no compiling.
"""

from typing import NamedTuple

import numpy as np

from prlmc_jax.geometry import warp
from prlmc_jax.geometry.lineage import Lineage, Pullback, unrelated
from prlmc_jax.model.anywhere import Array, namespace, when
from prlmc_jax.model.batching import Point


class Bend(NamedTuple):
    center: Array  # (p,)
    scale: Array  # (p,)
    lineage: Lineage
    warps: Array  # (p, warp.NUM_WEIGHTS)
    is_used: Array  # If not, u is θ.

    def position(self, u: Array) -> Array:
        """θ, for rows of u."""
        return when(self.is_used, self._position, u)

    def pulled_back(self, points: Point) -> Point:
        """Rows of θ with the potential and its gradient, as u with those of its own law."""
        return when(self.is_used, self._pulled_back, points)

    def coordinates(self, positions: Array) -> Array:
        """u, for rows of θ."""
        return self.pulled_back(Point(positions, positions[:, 0], positions)).position

    def widths(self, center: Array, scale: Array) -> Array:
        """How far each θ moves for a move of `scale` in its u, with its parents at their center."""
        xp = namespace(self, center)

        def bent(scale: Array) -> Array:
            low, high = warp.position(self.warps, xp.stack([center - scale, center + scale], 1)).T
            spread = self.lineage.given(xp.zeros((2 * len(center), 1), center.dtype)).spread[:, 0]
            return self.scale * spread * (high - low) / 2

        return when(self.is_used, bent, scale)

    def standardised(self, points: Point) -> tuple[Array, Array]:
        """t and the gradient by it, with axes (coordinate, point), from rows of θ."""
        parts = (points.position - self.center) / self.scale, points.gradient * self.scale
        return tuple(part.T.copy() for part in parts)

    def _position(self, u: Array) -> Array:
        return self.center + self.scale * self.lineage.position(warp.position(self.warps, u.T)).T

    def _pulled_back(self, points: Point) -> Point:
        inner = Pullback(self.lineage, *self.standardised(points))
        pull = warp.Pullback(self.warps, inner.y, inner.gradient)
        log_volume = namespace(pull.u).log(inner.given.spread * pull.slope).sum(axis=0)
        return Point(pull.u.T, points.value - log_volume, pull.gradient.T)


def straight(like: Array) -> Bend:
    xp = namespace(like)
    warps = xp.zeros((len(like), warp.NUM_WEIGHTS), like.dtype)
    return Bend(xp.zeros_like(like), xp.ones_like(like), unrelated(like), warps, np.False_)
