"""The frame θ = center + L x, in which the target is close to N(0, I), and its updates.

L = diag(scale) · (I + basis · diag(stretch - 1) · basisᵀ), with orthonormal columns in `basis`.
With p columns this is any dense covariance; with a few it is diagonal plus low rank, and nothing
of size p² exists. The second factor is symmetric, so x[i] stays the coordinate closest to θ[i].
"""

from typing import NamedTuple

from prlmc_jax.model.layout import epsilon
from prlmc_jax.runtime import linalg
from prlmc_jax.runtime.anywhere import Array, namespace
from prlmc_jax.runtime.batches import if_any
from prlmc_jax.runtime.linalg import dot

LARGEST_DENSE = 1024
LOW_RANK = 16

# One update widens a direction by at most this factor: little curvature is weak evidence.
MOST_GROWTH = 30.0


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

    def coordinates_from(self, other: "Frame", x: Array) -> Array:
        """The coordinates of what is x in another frame, with no rounding to the center's size."""
        return self.shrunk(other.displacement(x) + (other.center - self.center))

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

        return self.gradient(if_any(~is_finite.all(), mended, gradient))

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


def unit(center: Array, noise: Array | None = None, is_dense: bool = True) -> Frame:
    """The frame L = I, which has low rank if it is large, or unless it `is_dense`.

    Such a one may take a first basis from the rows of `noise`.
    """
    xp, size, dtype = namespace(center, noise), len(center), center.dtype
    count = rank(size) if is_dense else LOW_RANK
    if noise is None or count == size:
        basis = xp.eye(size, count, dtype=dtype)
    else:
        basis = linalg.orthonormal(noise[:LOW_RANK].T)
    return Frame(center, xp.ones(size, dtype), basis, xp.ones(count, dtype))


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


def rescaled(frame: Frame, x: Array, gradients: Array, ridge: Array | float) -> Frame:
    """Fit the diagonal of a low-rank frame, by least Fisher divergence in each coordinate."""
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
