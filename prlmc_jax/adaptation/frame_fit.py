"""Fit the frame, which plays the part of a mass matrix, to points and their gradients."""

from typing import NamedTuple

import numpy as np

from prlmc_jax.runtime import linalg
from prlmc_jax.runtime.anywhere import Array, namespace
from prlmc_jax.runtime.linalg import dot
from prlmc_jax.transport.frame import (
    LOW_RANK,
    Frame,
    dense_times,
    low_rank_times,
    rescaled,
    subspace,
)

# A frame that is fitted from nothing reaches only this far beyond its points.
_WIDEST_ANEW = 1.5


def fisher_factor(
    x: Array, gradients: Array, ridge: Array | float, widest: Array | float = np.inf
) -> Array:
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


class Fit(NamedTuple):
    frame: Frame
    change: Array  # the most that a coordinate's scale or center moved
    widest: Array  # the largest standard deviation in the new frame: 1 for a Gaussian


def refit(
    frame: Frame,
    x: Array,
    gradients: Array,
    weights: Array,
    ridge: Array | float,
    widest: Array | float,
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
