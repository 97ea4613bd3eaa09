"""The linear part of a learnt map, which spares a search the Hessians that it would measure."""

from typing import NamedTuple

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

    @classmethod
    def of(cls, transport: Composed, typical: Point) -> "Tangent":
        precisions = np.median(typical.gradient**2, axis=0)
        wide = typed(transport, np.float64)
        return cls(base.center(transport), base.widths(transport), precisions, wide)

    def displacement(self, x: Array) -> Array:
        rows = np.atleast_2d(x).astype(float)
        factors = _SHORT / abs(rows).max(axis=1, keepdims=True, initial=1e-100)
        ends = self.transport.forward(np.pad(factors * rows, [(1, 0), (0, 0)]))[0]
        return ((ends[1:] - ends[0]) / factors).reshape(x.shape).astype(x.dtype)

    def shrunk(self, displacement: Array) -> Array:
        rows, origin = np.atleast_2d(displacement).astype(float), base.center(self.transport)
        factors = _SHORT / abs(rows / self.scale).max(axis=1, keepdims=True, initial=1e-100)
        ends = base.inverse(self.transport, np.vstack([origin, origin + factors * rows]))[0]
        return (
            ((ends[1:] - ends[0]) / factors).reshape(displacement.shape).astype(displacement.dtype)
        )

    def gradient(self, gradient: Array) -> Array:
        rows = np.vstack([np.zeros(len(self.center)), gradient])
        positions, memo = self.transport.forward(np.zeros_like(rows))
        seen = self.transport.pull_back(Point(positions, positions[:, 0], rows), memo).gradient
        return (seen[1:] - seen[0]).reshape(gradient.shape).astype(gradient.dtype)

    def position(self, x: Array) -> Array:
        return self.center + self.displacement(x)

    def coordinates(self, position: Array) -> Array:
        return self.shrunk(position - self.center)

    def metric(self, gradient: Array) -> Array:
        return self.displacement(self.gradient(gradient))
