"""The frame θ = center + L x, in which the target is close to N(0, I), and its updates.

L = diag(scale) · (I + basis · diag(stretch - 1) · basisᵀ), with orthonormal columns in `basis`.
With p columns this is any dense covariance; with a few it is diagonal plus low rank, and nothing
of size p² exists. The second factor is symmetric, so x[i] stays the coordinate closest to θ[i].
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from prlmc_jax.model.layout import epsilon

LARGEST_DENSE = 1024
LOW_RANK = 16

# One update widens a direction by at most this factor: little curvature is weak evidence.
MOST_GROWTH = 30.0


class Frame(NamedTuple):
    """Methods act on rows: arrays of shape (..., p)."""

    center: jax.Array  # (p,)
    scale: jax.Array  # (p,)
    basis: jax.Array  # (p, rank)
    stretch: jax.Array  # (rank,)

    @property
    def is_dense(self) -> bool:
        return self.basis.shape[0] == self.basis.shape[1]

    def displacement(self, x: jax.Array) -> jax.Array:
        """L x."""
        return self.scale * self._stretched(x, self.stretch)

    def position(self, x: jax.Array) -> jax.Array:
        return self.center + self.displacement(x)

    def coordinates(self, position: jax.Array) -> jax.Array:
        """The inverse of `position`."""
        return self._stretched((position - self.center) / self.scale, 1 / self.stretch)

    def gradient(self, gradient: jax.Array) -> jax.Array:
        """Lᵀ ∇f: a gradient by θ as a gradient by x."""
        return self._stretched(self.scale * gradient, self.stretch)

    def log_volume(self) -> jax.Array:
        return jnp.log(self.scale).sum() + jnp.log(self.stretch).sum()

    def _stretched(self, x: jax.Array, stretch: jax.Array) -> jax.Array:
        return x + dot(dot(x, self.basis) * (stretch - 1), self.basis.T)


def dot(a: jax.Array, b: jax.Array) -> jax.Array:
    """a @ b at full precision, which accelerators do not give by default."""
    return jnp.matmul(a, b, precision="highest")


def rank(size: int) -> int:
    return size if size <= LARGEST_DENSE else LOW_RANK


def unit(key: jax.Array, center: jax.Array) -> Frame:
    """The frame L = I. A low-rank one holds a random basis, as a start for finding a better."""
    size, dtype = len(center), center.dtype
    if rank(size) == size:
        basis = jnp.eye(size, dtype=dtype)
    else:
        basis, _ = jnp.linalg.qr(jax.random.normal(key, (size, LOW_RANK), dtype))
    return Frame(center, jnp.ones(size, dtype), basis, jnp.ones(rank(size), dtype))


def hessian_factor(hessian: jax.Array) -> jax.Array:
    """A matrix F with Fᵀ |H| F = I, for a Hessian that may be singular or indefinite."""
    least = MOST_GROWTH**-2
    balance = jnp.maximum(jnp.abs(jnp.diag(hessian)), least) ** -0.5
    curvature, axes = jnp.linalg.eigh(balance[:, None] * hessian * balance)
    columns = balance[:, None] * axes
    floor = least * jnp.sum(columns**2, axis=0)
    return jnp.divide(columns, jnp.sqrt(jnp.maximum(jnp.abs(curvature), floor)))


def fisher_factor(
    x: jax.Array, gradients: jax.Array, ridge: jax.Array, is_bounded: jax.Array
) -> jax.Array:
    """A matrix F for which S = F Fᵀ solves S C_g S = C_x.

    That S minimises the Fisher divergence to N(0, I), as nutpie's does. It is exact for a
    Gaussian, wherever the samples lie. The rows are centred and weighted, so that xᵀx is C_x.
    Gradients do not feel a bound, so S is then kept from exceeding C_x.
    """
    prior = ridge * jnp.eye(x.shape[1], dtype=x.dtype)
    root = jnp.linalg.cholesky(dot(x.T, x) + prior)
    spread, axes = jnp.linalg.eigh(dot(root.T, dot(dot(gradients.T, gradients) + prior, root)))
    return dot(root, axes) * jnp.maximum(spread, jnp.where(is_bounded, 1, ridge**2)) ** -0.25


def dense_times(frame: Frame, factor: jax.Array) -> Frame:
    """The dense frame with the covariance of L · factor."""
    product = frame._stretched(factor.T, frame.stretch).T
    norms = jnp.linalg.norm(product, axis=1)
    basis, stretch, _ = jnp.linalg.svd(product / norms[:, None])
    stretch = jnp.maximum(stretch, epsilon(stretch.dtype))
    return Frame(frame.center, frame.scale * norms, basis, stretch)


def subspace(frame: Frame, candidates: jax.Array) -> jax.Array:
    """Orthonormal columns: the low-rank frame's basis, then what the candidate rows add to it."""
    columns, _ = jnp.linalg.qr(jnp.concatenate([frame.basis, candidates.T], axis=1))
    return columns.at[:, : len(frame.stretch)].set(frame.basis)


def low_rank_times(frame: Frame, columns: jax.Array, factor: jax.Array, widest: float) -> Frame:
    """Apply `factor` within a `subspace`, and keep the directions that are stretched most.

    Narrow ones count double, because the narrowest that is left out sets the step.
    """
    stretch = jnp.ones(len(factor), factor.dtype).at[: len(frame.stretch)].set(frame.stretch)
    axes, stretch, _ = jnp.linalg.svd(stretch[:, None] * factor)
    stretch = jnp.clip(stretch, epsilon(stretch.dtype), widest)
    _, kept = jax.lax.top_k(jnp.maximum(stretch, stretch**-2), len(frame.stretch))
    return frame._replace(basis=dot(columns, axes[:, kept]), stretch=stretch[kept])


def rescaled(frame: Frame, x: jax.Array, gradients: jax.Array, ridge: jax.Array | float) -> Frame:
    """Fit the diagonal of a low-rank frame, as `fisher_factor` would one coordinate at a time."""

    def spread(rows: jax.Array) -> jax.Array:
        off_basis = frame._stretched(rows, jnp.zeros_like(frame.stretch))
        return jnp.sum(off_basis**2, axis=0) + ridge

    change = jnp.clip((spread(x) / spread(gradients)) ** 0.25, 1e-6, MOST_GROWTH)
    # A narrow direction is a constraint and moves like a gradient; a wide one like a position.
    order = jnp.argsort(frame.stretch)
    stretch = frame.stretch[order]
    carried = frame.basis[:, order] * jnp.where(stretch < 1, change[:, None], 1 / change[:, None])
    return Frame(frame.center, frame.scale * change, jnp.linalg.qr(carried)[0], stretch)
