"""The frame θ = center + L x, in which the target is close to N(0, I), and its updates.

L = diag(scale) · (I + basis · diag(stretch - 1) · basisᵀ), with orthonormal columns in `basis`.
With p columns this is any dense covariance; with a few it is diagonal plus low rank, and nothing
of size p² exists. The second factor is symmetric, so x[i] stays the coordinate closest to θ[i].
"""

from typing import NamedTuple

import numpy as np

from prlmc_jax.geometry import linalg
from prlmc_jax.geometry.linalg import dot
from prlmc_jax.model.anywhere import Array, namespace, when
from prlmc_jax.model.layout import epsilon

LARGEST_DENSE = 1024
LOW_RANK = 16

# One update widens a direction by at most this factor: little curvature is weak evidence.
MOST_GROWTH = 30.0
# A frame that is fitted from nothing reaches only this far beyond its points.
_WIDEST_ANEW = 1.5


class Frame(NamedTuple):
    """Methods act on rows: arrays of shape (..., p)."""

    center: Array  # (p,)
    scale: Array  # (p,)
    basis: Array  # (p, rank)
    stretch: Array  # (rank,)

    @property
    def is_dense(self) -> bool:
        return len(self.center) == len(self.stretch)

    @property
    def is_flat(self) -> Array:
        """Whether one direction is so much narrower than the rest that rounding swamps it."""
        return self.stretch.min() < epsilon(self.stretch.dtype) ** 0.75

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

    def outward(self, gradient: Array) -> Array:
        """The inverse of `gradient`."""
        return self._stretched(gradient, 1 / self.stretch) / self.scale

    def finite_gradient(self, x: Array, gradient: Array) -> Array:
        """Like `gradient`, at x. Where a part is not finite, that of N(0, I) stands in for it."""
        xp = namespace(self, x, gradient)
        is_finite = xp.isfinite(gradient)

        def mended(gradient: Array) -> Array:
            return xp.where(is_finite, gradient, self.outward(x))

        return self.gradient(when(~is_finite.all(), mended, gradient))

    def metric(self, gradient: Array) -> Array:
        """L Lᵀ ∇f: Newton's step, uphill, if the frame is the Hessian's."""
        return self.displacement(self.gradient(gradient))

    def log_volume(self) -> Array:
        xp = namespace(self)
        return xp.log(self.scale).sum() + xp.log(self.stretch).sum()

    def _stretched(self, x: Array, stretch: Array) -> Array:
        return x + dot(dot(x, self.basis) * (stretch - 1), self.basis.T)


def rank(size: int) -> int:
    return size if size <= LARGEST_DENSE else LOW_RANK


def unit(center: Array, noise: Array | None = None) -> Frame:
    """The frame L = I. A low-rank one may take a first basis from the rows of `noise`."""
    xp, size, dtype = namespace(center, noise), len(center), center.dtype
    if noise is None or rank(size) == size:
        basis = xp.eye(size, rank(size), dtype=dtype)
    else:
        basis = linalg.orthonormal(noise[:LOW_RANK].T)
    return Frame(center, xp.ones(size, dtype), basis, xp.ones(rank(size), dtype))


def hessian_factor(hessian: Array) -> Array:
    """A matrix F with Fᵀ |H| F = I, for a Hessian that may be singular or indefinite.

    Each row is a difference of gradients. Across a kink they are far from symmetric, and to average
    them with the columns would lend curvature to a direction in which no gradient changes. The
    frame could then never widen there. So |H| is (Hᵀ H)^½, as in `fisher_factor`.
    """
    xp, least = namespace(hessian), MOST_GROWTH**-2
    balance = xp.maximum(xp.abs(xp.diag(hessian)), least) ** -0.5
    axes, curvature = linalg.left_svd(balance[:, None] * hessian.T * balance)
    columns = balance[:, None] * axes
    floor = least * xp.sum(columns**2, axis=0)
    return columns / xp.sqrt(xp.maximum(curvature, floor))


def fisher_factor(x: Array, gradients: Array, ridge: Array, widest: Array = np.inf) -> Array:
    """A matrix F for which S = F Fᵀ solves S C_g S = C_x.

    That S minimises the Fisher divergence to N(0, I), as nutpie's does. It is exact for a
    Gaussian, wherever the samples lie. The rows are centred and weighted, so that xᵀx is C_x.
    No direction becomes more than `widest` times as wide as the samples.
    """
    xp = namespace(x, gradients)
    prior = ridge * xp.eye(x.shape[1], dtype=x.dtype)
    root = linalg.cholesky(dot(x.T, x) + prior)
    spread, axes = linalg.eigh(dot(root.T, dot(dot(gradients.T, gradients) + prior, root)))
    least = xp.maximum(xp.asarray(widest, x.dtype) ** -4, xp.asarray(ridge, x.dtype) ** 2)
    return dot(root, axes) * xp.maximum(spread, least) ** -0.25


def dense_times(frame: Frame, factor: Array) -> Frame:
    """The dense frame with the covariance of L · factor."""
    xp = namespace(frame, factor)
    product = frame._stretched(factor.T, frame.stretch).T
    norms = xp.linalg.norm(product, axis=1)
    basis, stretch = linalg.left_svd(product / norms[:, None])
    stretch = xp.maximum(stretch, epsilon(stretch.dtype))
    return Frame(frame.center, frame.scale * norms, basis, stretch)


def subspace(frame: Frame, candidates: Array) -> Array:
    """Orthonormal columns: the low-rank frame's basis, then what the candidate rows add to it."""
    xp = namespace(frame, candidates)
    columns = linalg.orthonormal(xp.concatenate([frame.basis, candidates.T], axis=1))
    return xp.concatenate([frame.basis, columns[:, len(frame.stretch) :]], axis=1)


def low_rank_times(frame: Frame, columns: Array, factor: Array, widest: float) -> Frame:
    """Apply `factor` within a `subspace`, and keep the directions that are stretched most.

    Narrow ones count double, because the narrowest that is left out sets the step.
    """
    xp, count = namespace(frame, factor), len(frame.stretch)
    stretch = xp.concatenate([frame.stretch, xp.ones(len(factor) - count, factor.dtype)])
    axes, stretch = linalg.left_svd(stretch[:, None] * factor)
    stretch = xp.clip(stretch, epsilon(stretch.dtype), widest)
    kept = xp.argsort(-xp.maximum(stretch, stretch**-2), stable=True)[:count]
    return frame._replace(basis=dot(columns, axes[:, kept]), stretch=stretch[kept])


def rescaled(frame: Frame, x: Array, gradients: Array, ridge: Array) -> Frame:
    """Fit the diagonal of a low-rank frame, as `fisher_factor` would one coordinate at a time."""
    xp = namespace(frame, x, gradients)

    def spread(rows: Array) -> Array:
        off_basis = frame._stretched(rows, xp.zeros_like(frame.stretch))
        return linalg.squares(off_basis) + ridge

    change = xp.clip((spread(x) / spread(gradients)) ** 0.25, 1e-6, MOST_GROWTH)
    # A narrow direction is a constraint and moves like a gradient; a wide one like a position.
    order = xp.argsort(frame.stretch, stable=True)
    stretch = frame.stretch[order]
    carried = frame.basis[:, order] * xp.where(stretch < 1, change[:, None], 1 / change[:, None])
    return Frame(frame.center, frame.scale * change, linalg.orthonormal(carried), stretch)


class Fit(NamedTuple):
    frame: Frame
    change: Array  # the most that a coordinate's scale or center moved
    widest: Array  # the largest standard deviation in the new frame: 1 for a Gaussian


def refit(
    frame: Frame, x: Array, gradients: Array, weights: Array, ridge: Array, widest: Array
) -> Fit:
    """The frame that fits weighted points and gradients, which are given in `frame`.

    `ridge` is the weight of that frame, against 1 for the points.
    """
    xp = namespace(frame, x)
    weights = without_outliers(weights, gradients)
    (x, x_mean), (gradients, gradient_mean) = centred(x, weights), centred(gradients, weights)
    if frame.is_dense:
        factor = fisher_factor(x, gradients, ridge, widest)
        fitted = dense_times(frame, factor)
        growth = xp.linalg.norm(factor, axis=1)
    else:
        # Half of the samples propose directions and the other half judge them, or noise would win.
        proposed = xp.concatenate([_main_axes(x[::2]), _main_axes(gradients[::2])])
        columns = subspace(frame, proposed)
        judges = dot(x[1::2], columns), dot(gradients[1::2], columns)
        factor = fisher_factor(*judges, ridge, widest)
        fitted = rescaled(low_rank_times(frame, columns, factor, np.inf), x, gradients, ridge)
        growth = fitted.scale / frame.scale
    # The gradient's mean is zero at equilibrium, so it is a control variate for the position's.
    shift = x_mean - gradient_mean / xp.maximum(1, linalg.squares(gradients))
    change = xp.maximum(xp.abs(xp.log(growth)), xp.abs(shift) / growth / 2)
    spread = xp.sqrt(linalg.squares(x)) / growth
    return Fit(fitted._replace(center=frame.position(shift)), change.max(), spread.max())


def fitted(like: Frame, positions: Array, gradients: Array, weights: Array) -> Frame:
    """A frame for weighted points in new coordinates. Only a basis is taken from `like`."""
    xp, weights = namespace(positions, weights), weights / weights.sum()
    rows, center = centred(positions, weights)
    spreads = (xp.linalg.norm(part, axis=0) for part in (rows, centred(gradients, weights)[0]))
    frame = Frame(
        center, xp.sqrt(next(spreads) / next(spreads)), like.basis, xp.ones_like(like.stretch)
    )
    x, gradients = frame.coordinates(positions), frame.gradient(gradients)
    return refit(frame, x, gradients, weights, 1e-3, _WIDEST_ANEW).frame


def centred(rows: Array, weights: Array) -> tuple[Array, Array]:
    """The rows less their mean, scaled to have the covariance as Gram matrix; and that mean."""
    mean = dot(weights, rows)
    return (rows - mean) * weights[:, None] ** 0.5, mean


def without_outliers(weights: Array, gradients: Array) -> Array:
    """Weights that sum to one, lowered so that no huge gradient can set the frame alone."""
    xp = namespace(weights, gradients)
    squares = linalg.squares(gradients.T)
    typical = xp.exp(dot(weights, xp.log(squares + 1)) / xp.maximum(weights.sum(), 1e-30))
    weights = weights * xp.minimum(1, 10 * typical / (squares + 1))
    return weights / xp.maximum(weights.sum(), 1e-30)


def _main_axes(rows: Array) -> Array:
    _, mixtures = linalg.eigh(dot(rows, rows.T))
    return dot(mixtures[:, -(LOW_RANK // 2) :].T, rows)
