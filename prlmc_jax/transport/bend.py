"""A nonlinear change of variables between the user's parameters θ and the frame's u.

It is a `warp` from u to y, a `triangular` map from y to t, and θ = center + scale · t. Each is
explicit both ways. Derivatives are written out, so that a fit on the host needs no compiling.

A bend may cover only the first coordinates, and then leaves the others as they are.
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

    @property
    def size(self) -> int:
        return self.center.shape[-1]

    def covered(self, points: Point) -> Point:
        """The points with only the coordinates that the bend covers."""
        return Point(points.position[:, : self.size], points.value, points.gradient[:, : self.size])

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
        xp, center = namespace(self, center), center[: self.size]

        def bent(scales: Array) -> Array:
            scale = scales[: self.size]
            low, high = warp.position(self.warps, xp.stack([center - scale, center + scale], 1)).T
            spread = self.triangular.given(xp.zeros((2 * self.size, 1), center.dtype)).spread
            return _completed(self.scale * spread[:, 0] * (high - low) / 2, scales)

        return branch(self.is_used, bent, scale)

    def log_scale(self) -> Array:
        """The constant that `pulled_back` leaves out of the log of the map's volume."""
        return namespace(self).log(self.scale).sum()

    def standardised(self, points: Point) -> tuple[Array, Array]:
        """t and the gradient by it, with axes (coordinate, point), from rows of θ."""
        t, gradient = (points.position - self.center) / self.scale, points.gradient * self.scale
        return t.T.copy(), gradient.T.copy()

    def _position(self, u: Array) -> Array:
        t = self.triangular.position(warp.position(self.warps, u[:, : self.size].T))
        return _completed(self.center + self.scale * t.T, u)

    def _pulled_back(self, points: Point) -> Point:
        inner = Pullback(self.triangular, *self.standardised(self.covered(points)))
        pull = warp.Pullback(self.warps, inner.y, inner.gradient)
        log_volume = namespace(pull.u).log(inner.given.spread * pull.slope).sum(axis=0)
        u, gradient = (
            _completed(pull.u.T, points.position),
            _completed(pull.gradient.T, points.gradient),
        )
        return Point(u, points.value - log_volume, gradient)


def _completed(first: Array, whole: Array) -> Array:
    """`whole` with its first coordinates replaced."""
    if first.shape == whole.shape:
        return first
    return namespace(first, whole).concatenate([first, whole[..., first.shape[-1] :]], axis=-1)


def straight(like: Array) -> Bend:
    xp = namespace(like)
    warps = xp.zeros((len(like), warp.NUM_WEIGHTS), like.dtype)
    return Bend(xp.zeros_like(like), xp.ones_like(like), unrelated(like), warps, FALSE)
