"""Fit the affine map, which plays the part of a mass matrix, to points and their gradients."""

from typing import NamedTuple

import numpy as np

from prlmc_jax.runtime import linalg
from prlmc_jax.runtime.arrays import Array
from prlmc_jax.runtime.linalg import dot
from prlmc_jax.transport.affine import (
    LOW_RANK,
    Affine,
    dense_times,
    low_rank_times,
    rescaled,
    subspace,
)

# A map that is fitted from nothing reaches only this far beyond its points.
_WIDEST_ANEW = 1.5
_FEW = 32  # coordinates, whose whole covariance the shortest window shows well


def fisher_factor(
    x: Array, gradients: Array, ridge: Array | float, widest: Array | float = np.inf
) -> Array:
    """A matrix F for which S = F Fᵀ solves S C_g S = C_x.

    That S minimises the Fisher divergence to N(0, I), as nutpie's does. It is exact for a
    Gaussian, wherever the samples lie. The rows are centred and weighted, so that xᵀx is C_x.
    No direction becomes more than `widest` times as wide as the samples.
    """
    prior = ridge * np.eye(x.shape[1], dtype=x.dtype)
    root = linalg.cholesky(dot(x.T, x) + prior)
    spread, axes = linalg.eigh(dot(root.T, dot(dot(gradients.T, gradients) + prior, root)))
    least = np.maximum(np.asarray(widest, x.dtype) ** -4, np.asarray(ridge, x.dtype) ** 2)
    return dot(root, axes) * np.maximum(spread, least) ** -0.25


class Fit(NamedTuple):
    affine: Affine
    change: Array  # the most that a coordinate's scale or center moved
    widest: Array  # the largest standard deviation in the new map: 1 for a Gaussian


def refit(
    affine: Affine,
    x: Array,
    gradients: Array,
    weights: Array,
    ridge: Array | float,
    widest: Array | float,
) -> Fit:
    """The map that fits weighted points and gradients, which are given in `affine`.

    They come chain by chain. `ridge` is the weight of that map, against 1 for the points.
    """
    weights = without_outliers(weights, gradients)
    (x, x_mean), (gradients, gradient_mean) = centred(x, weights), centred(gradients, weights)
    if affine.is_dense:
        factor = _dense_factor(x, gradients, ridge, widest)
        fitted = dense_times(affine, factor)
        growth = np.linalg.norm(factor, axis=1)
    else:
        half = len(x) // 2  # as in `_dense_factor`
        proposed = np.concatenate([_main_axes(x[:half]), _main_axes(gradients[:half])])
        columns = subspace(affine, proposed)
        judges = dot(x[half:], columns), dot(gradients[half:], columns)
        factor = fisher_factor(*judges, ridge, widest)
        fitted = rescaled(low_rank_times(affine, columns, factor, np.inf), x, gradients, ridge)
        growth = fitted.scale / affine.scale
    # The gradient's mean is zero at equilibrium, so it is a control variate for the position's.
    shift = x_mean - gradient_mean / np.maximum(1, linalg.squares(gradients))
    change = np.maximum(np.abs(np.log(growth)), np.abs(shift) / growth / 2)
    spread = np.sqrt(linalg.squares(x)) / growth
    return Fit(fitted._replace(center=affine.position(shift)), change.max(), spread.max())


def fitted(like: Affine, positions: Array, gradients: Array, weights: Array) -> Affine:
    """A map for weighted points in new coordinates. Only a basis is taken from `like`."""
    weights = weights / weights.sum()
    rows, center = centred(positions, weights)
    spread, steepness = (np.linalg.norm(x, axis=0) for x in (rows, centred(gradients, weights)[0]))
    affine = Affine(center, np.sqrt(spread / steepness), like.basis, np.ones_like(like.stretch))
    x, gradients = affine.coordinates(positions), affine.gradient(gradients)
    affine = refit(affine, x, gradients, weights, 1e-3, np.inf).affine
    return affine._replace(scale=np.minimum(affine.scale, _WIDEST_ANEW * spread))


def centred(rows: Array, weights: Array) -> tuple[Array, Array]:
    """The rows less their mean, scaled to have the covariance as Gram matrix; and that mean."""
    mean = dot(weights, rows)
    return (rows - mean) * weights[:, None] ** 0.5, mean


def without_outliers(weights: Array, gradients: Array) -> Array:
    """Weights that sum to one, lowered so that no huge gradient can set the map alone."""
    squares = linalg.squares(gradients.T)
    typical = np.exp(dot(weights, np.log(squares + 1)) / np.maximum(weights.sum(), 1e-30))
    weights = weights * np.minimum(1, 10 * typical / (squares + 1))
    return weights / np.maximum(weights.sum(), 1e-30)


def _dense_factor(x: Array, gradients: Array, ridge: Array | float, widest: Array | float) -> Array:
    """Half of the samples propose the axes and the other half measure them, or noise would win."""
    if x.shape[1] <= _FEW:
        return fisher_factor(x, gradients, ridge, widest)

    def widths(x: Array, gradients: Array) -> Array:
        spread, steepness = (linalg.squares(part) + ridge for part in (x, gradients))
        return np.minimum((spread / steepness) ** 0.25, widest * spread**0.5).astype(x.dtype)

    own, half = widths(x, gradients), len(x) // 2
    x, gradients = x * (2**0.5 / own), gradients * (2**0.5 * own)
    factor = fisher_factor(x[:half], gradients[:half], ridge)
    axes = linalg.eigh(dot(factor, factor.T))[1]
    return own[:, None] * axes * widths(dot(x[half:], axes), dot(gradients[half:], axes))


def _main_axes(rows: Array) -> Array:
    _, mixtures = linalg.eigh(dot(rows, rows.T))
    return dot(mixtures[:, -(LOW_RANK // 2) :].T, rows)
