"""The affine map θ = center + L x, in which the target is close to N(0, I), and its updates.

It plays the part of a mass matrix.

L = diag(scale) · (I + basis · diag(stretch - 1) · basisᵀ), with orthonormal columns in `basis`.
With p columns this is any dense covariance; with a few it is diagonal plus low rank, and nothing
of size p² exists. The second factor is symmetric, so x[i] stays the coordinate closest to θ[i].
"""

from typing import NamedTuple

import numpy as np

from prlmc_jax.model.layout import epsilon
from prlmc_jax.model.point import Point
from prlmc_jax.runtime import linalg
from prlmc_jax.runtime.arrays import Array, namespace
from prlmc_jax.runtime.linalg import dot

LARGEST_DENSE = 1024
LOW_RANK = 16

# One update widens a direction by at most this factor: little curvature is weak evidence.
MOST_GROWTH = 30.0


class Affine(NamedTuple):
    """A `Transport`. Its other methods act on rows too: arrays of shape (..., p)."""

    center: Array  # (p,)
    scale: Array  # (p,)
    basis: Array  # (p, rank)
    stretch: Array  # (rank,)

    def forward(self, x: Array) -> tuple[Array, Array]:
        return self.position(x), x

    def pull_back(self, points: Point, memo: Array | None = None) -> Point:
        """Where a part of the gradient is not finite, a Gaussian's stands in for it."""
        xp, x = namespace(points.value), self.coordinates(points.position) if memo is None else memo
        gradient, is_finite = points.gradient, xp.isfinite(points.gradient)
        if xp is not np or not is_finite.all():
            gradient = xp.where(is_finite, gradient, x / self.scale)
        return Point(x, points.value, self.gradient(gradient))

    def log_scale(self) -> Array:
        xp = namespace(self.scale)
        return xp.log(self.scale).sum() + xp.log(self.stretch).sum()

    def inner_names(self, names: list[str]) -> list[str]:
        return names

    def describe(self, names: list[str]) -> list[str]:
        return []

    @property
    def is_dense(self) -> bool:
        return len(self.center) == len(self.stretch)

    @property
    def is_flat(self) -> Array:
        """Whether one direction is so much narrower than the rest that rounding swamps it."""
        return self.stretch.min() < epsilon(self.stretch.dtype) ** 0.75

    @property
    def precisions(self) -> Array:
        """Of each coordinate, given the others."""
        return abs(1 + self.basis**2 @ (self.stretch**-2.0 - 1)) / self.scale**2

    def displacement(self, x: Array) -> Array:
        """L x."""
        return self.scale * self._stretched(x, self.stretch)

    def position(self, x: Array) -> Array:
        return self.center + self.displacement(x)

    def coordinates(self, position: Array) -> Array:
        """The inverse of `position`."""
        return self.shrunk(position - self.center)

    def shrunk(self, displacement: Array) -> Array:
        """The inverse of `displacement`."""
        return self._stretched(displacement / self.scale, 1 / self.stretch)

    def gradient(self, gradient: Array) -> Array:
        """Lᵀ ∇f: a gradient by θ as a gradient by x."""
        return self._stretched(self.scale * gradient, self.stretch)

    def metric(self, gradient: Array) -> Array:
        """L Lᵀ ∇f: Newton's step, uphill, if the map is the Hessian's."""
        return self.displacement(self.gradient(gradient))

    def _stretched(self, x: Array, stretch: Array) -> Array:
        return x + dot(dot(x, self.basis) * (stretch - 1), self.basis.T)


def rank(size: int) -> int:
    return size if size <= LARGEST_DENSE else LOW_RANK


def unit(center: Array, noise: Array | None = None, is_dense: bool = True) -> Affine:
    """The map L = I, which has low rank if it is large, or unless it `is_dense`.

    Such a one may take a first basis from the rows of `noise`.
    """
    size, dtype = len(center), center.dtype
    count = rank(size) if is_dense else LOW_RANK
    if noise is None or count == size:
        basis = np.eye(size, count, dtype=dtype)
    else:
        basis = linalg.orthonormal(noise[:LOW_RANK].T)
    return Affine(center, np.ones(size, dtype), basis, np.ones(count, dtype))


def dense_times(affine: Affine, factor: Array) -> Affine:
    """The dense map with the covariance of L · factor."""
    product = affine._stretched(factor.T, affine.stretch).T
    norms = np.linalg.norm(product, axis=1)
    basis, stretch = linalg.left_svd(product / norms[:, None])
    stretch = np.maximum(stretch, epsilon(stretch.dtype))
    return Affine(affine.center, affine.scale * norms, basis, stretch)


def subspace(affine: Affine, candidates: Array) -> Array:
    """Orthonormal columns: the low-rank map's basis, then what the candidate rows add to it."""
    columns = linalg.orthonormal(np.concatenate([affine.basis, candidates.T], axis=1))
    return np.concatenate([affine.basis, columns[:, len(affine.stretch) :]], axis=1)


def low_rank_times(affine: Affine, columns: Array, factor: Array, widest: float) -> Affine:
    """Apply `factor` within a `subspace`, and keep the directions that are stretched most.

    Narrow ones count double, because the narrowest that is left out sets the step.
    """
    count = len(affine.stretch)
    stretch = np.concatenate([affine.stretch, np.ones(len(factor) - count, factor.dtype)])
    axes, stretch = linalg.left_svd(stretch[:, None] * factor)
    stretch = np.clip(stretch, epsilon(stretch.dtype), widest)
    kept = np.argsort(-np.maximum(stretch, stretch**-2), stable=True)[:count]
    return affine._replace(basis=dot(columns, axes[:, kept]), stretch=stretch[kept])


def rescaled(affine: Affine, x: Array, gradients: Array, ridge: Array | float) -> Affine:
    """Fit the diagonal of a low-rank map, by least Fisher divergence in each coordinate."""

    def spread(rows: Array) -> Array:
        off_basis = affine._stretched(rows, np.zeros_like(affine.stretch))
        return linalg.squares(off_basis) + ridge

    change = np.clip((spread(x) / spread(gradients)) ** 0.25, 1e-6, MOST_GROWTH)
    # A narrow direction is a constraint and moves like a gradient; a wide one like a position.
    order = np.argsort(affine.stretch, stable=True)
    stretch = affine.stretch[order]
    carried = affine.basis[:, order] * np.where(stretch < 1, change[:, None], 1 / change[:, None])
    return Affine(affine.center, affine.scale * change, linalg.orthonormal(carried), stretch)
