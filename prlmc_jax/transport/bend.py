"""A nonlinear change of variables between the user's parameters θ and the frame's u.

It is a `warp` from u to y, a `triangular` map from y to t, and θ = center + scale · t. Each is
explicit both ways. Derivatives are written out, so that a fit on the host needs no compiling.
"""

from typing import NamedTuple

from prlmc_jax.model.batching import Point
from prlmc_jax.runtime.anywhere import FALSE, Array, branch, namespace
from prlmc_jax.transport import warp
from prlmc_jax.transport.triangular import Pullback, Triangular, unrelated


class Bend(NamedTuple):
    center: Array  # (p,)
    scale: Array  # (p,)
    triangular: Triangular
    warps: Array  # (p, warp.NUM_WEIGHTS)
    is_used: Array  # If not, u is θ.

    def position(self, u: Array) -> Array:
        """θ, for rows of u."""
        return branch(self.is_used, self._position, u)

    def pulled_back(self, points: Point) -> Point:
        """Rows of θ with the potential and its gradient, as u with those of its own law."""
        return branch(self.is_used, self._pulled_back, points)

    def coordinates(self, positions: Array) -> Array:
        """u, for rows of θ."""
        return self.pulled_back(Point(positions, positions[:, 0], positions)).position

    def widths(self, center: Array, scale: Array) -> Array:
        """How far each θ moves for a move of `scale` in its u, with its parents at their center."""
        xp = namespace(self, center)

        def bent(scale: Array) -> Array:
            low, high = warp.position(self.warps, xp.stack([center - scale, center + scale], 1)).T
            spread = self.triangular.given(xp.zeros((2 * len(center), 1), center.dtype)).spread[
                :, 0
            ]
            return self.scale * spread * (high - low) / 2

        return branch(self.is_used, bent, scale)

    def log_scale(self) -> Array:
        """The constant that `pulled_back` leaves out of the log of the map's volume."""
        return namespace(self).log(self.scale).sum()

    def standardised(self, points: Point) -> tuple[Array, Array]:
        """t and the gradient by it, with axes (coordinate, point), from rows of θ."""
        t, gradient = (points.position - self.center) / self.scale, points.gradient * self.scale
        return t.T.copy(), gradient.T.copy()

    def _position(self, u: Array) -> Array:
        return self.center + self.scale * self.triangular.position(warp.position(self.warps, u.T)).T

    def _pulled_back(self, points: Point) -> Point:
        inner = Pullback(self.triangular, *self.standardised(points))
        pull = warp.Pullback(self.warps, inner.y, inner.gradient)
        log_volume = namespace(pull.u).log(inner.given.spread * pull.slope).sum(axis=0)
        return Point(pull.u.T, points.value - log_volume, pull.gradient.T)


def straight(like: Array) -> Bend:
    xp = namespace(like)
    warps = xp.zeros((len(like), warp.NUM_WEIGHTS), like.dtype)
    return Bend(xp.zeros_like(like), xp.ones_like(like), unrelated(like), warps, FALSE)
