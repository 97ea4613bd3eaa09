"""The linear part of a learnt map, which spares a search the Hessians that it would measure."""

from typing import Any, NamedTuple

import numpy as np

from prlmc_jax.model.point import Point
from prlmc_jax.runtime.arrays import Array, typed
from prlmc_jax.transport import base
from prlmc_jax.transport.base import Composed

_SHORT = 1e-4  # the step of a difference, in standard deviations


class Tangent(NamedTuple):
    """It has the methods of an `Affine` whose matrix is the map's Jacobian at the origin."""

    center: Array
    scale: Array
    precisions: Array  # of each coordinate, given the others
    transport: Composed  # in 64 bits
    origin: Array  # its image, as a row
    memo: Any  # for a pullback there

    @classmethod
    def of(cls, transport: Composed, typical: Point) -> "Tangent":
        center, precisions = base.center(transport), np.median(typical.gradient**2, axis=0)
        wide = typed(transport, np.float64)
        at_origin = wide.forward(np.zeros((1, len(center))))
        return cls(center, base.widths(transport), precisions, wide, *at_origin)

    def displacement(self, x: Array) -> Array:
        rows = np.atleast_2d(x).astype(float)
        factors = _SHORT / abs(rows).max(axis=1, keepdims=True, initial=1e-100)
        ends = self.transport.forward(np.vstack([0 * self.origin, factors * rows]))[0]
        return ((ends[1:] - ends[0]) / factors).reshape(x.shape).astype(x.dtype)

    def shrunk(self, move: Array) -> Array:
        rows = np.atleast_2d(move).astype(float)
        factors = _SHORT / abs(rows / self.scale).max(axis=1, keepdims=True, initial=1e-100)
        ends = self.transport.coordinates(np.vstack([self.origin, self.origin + factors * rows]))
        return ((ends[1:] - ends[0]) / factors).reshape(move.shape).astype(move.dtype)

    def gradient(self, gradient: Array) -> Array:
        rows = np.vstack([0 * self.origin, gradient])
        seen = self.transport.pull_back(Point(self.origin, np.zeros(1), rows), self.memo).gradient
        return (seen[1:] - seen[0]).reshape(gradient.shape).astype(gradient.dtype)

    def position(self, x: Array) -> Array:
        return self.center + self.displacement(x)

    def coordinates(self, position: Array) -> Array:
        return self.shrunk(position - self.center)

    def metric(self, gradient: Array) -> Array:
        return self.displacement(self.gradient(gradient))
