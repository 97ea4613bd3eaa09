"""How far points and their gradients are from any Gaussian's.

The misfit is the Fisher divergence that is left after the best affine map, as in nutpie's flows.
It is zero for a Gaussian wherever the points lie, so a fit can reach beyond them. Arrays have axes
(coordinate, point), and weights sum to one.
"""

from typing import NamedTuple

import numpy as np

from prlmc_jax.fit import affine
from prlmc_jax.model.layout import epsilon
from prlmc_jax.runtime import linalg
from prlmc_jax.runtime.arrays import Array
from prlmc_jax.runtime.linalg import dot

_LARGEST_DENSE = 128  # Beyond this the Gaussian is diagonal, so that the cost stays linear.
# A point counts by its squared residual up to the first multiple of the usual one, by the residual
# itself up to the second, and no more beyond that.
_UNUSUAL, WILD = 4.0, 100.0

POWER = 2 / 3
"""Of the squared residuals. Their mean then feels a neck's few points, and still the bulk."""


class Residual(NamedTuple):
    """What the best Gaussian leaves of the gradients."""

    squares: Array  # (n,): its squared length in that Gaussian's coordinates
    by_u: Array  # half the derivatives of `squares`, by the points and by their gradients
    by_gradient: Array
    balance: Array  # (p, 1): each coordinate's own scale


def residual(u: Array, gradient: Array, weights: Array) -> Residual:
    """The Gaussian is the best for these points, so the derivatives need not follow it."""
    u, gradient = (part - dot(part, weights)[:, None] for part in (u, gradient))
    balance = ((dot(u * u, weights) / dot(gradient * gradient, weights)) ** 0.25)[:, None]
    u, gradient = u / balance, gradient * balance
    if len(u) > _LARGEST_DENSE:
        left = force = move = gradient - u
    else:
        root, ridge = weights**0.5, epsilon(u.dtype) ** 0.75
        factor = affine.fisher_factor((u * root).T, (gradient * root).T, ridge)
        inverse = linalg.inverse(factor)
        left = dot(factor.T, gradient) - dot(inverse, u)
        force, move = dot(inverse.T, left), dot(factor, left)
    return Residual((left * left).sum(axis=0), -force / balance, move * balance, balance)


def tempered(u: Array, gradient: Array, weights: Array) -> tuple[Array, Residual]:
    """Weights that are lower for the points furthest from Gaussian, and the residual under them."""
    weights = weights / weights.sum()
    usual = _geometric_mean(gradient**2, weights) ** 0.5
    rough = affine.without_outliers(weights, gradient.T / usual)
    ratio = excess(residual(u, gradient, rough).squares, weights)
    lower = weights / ((1 + ratio / _UNUSUAL) * (1 + ratio / WILD)) ** 0.5
    lower /= lower.sum()
    return lower, residual(u, gradient, lower)


def trust(x: Array, gradient: Array, is_strict: bool) -> Array:
    """Weights for rows in a map's own coordinates, which are low where that map is wildly wrong.

    The few chains in a tail that it does not know would otherwise bend it out of the bulk's shape.
    If it `is_strict`, as for a flow, which errs most just beyond its points, less is enough.
    """
    squares = linalg.squares((gradient - x).T)
    ratio = squares / (1 + _UNUSUAL * np.median(squares)) if len(x) else squares
    return 1 / ((1 + ratio / (1 if is_strict else WILD)) * (1 + ratio / WILD))


def excess(squares: Array, weights: Array) -> Array:
    """Each point's square, as a multiple of the usual one. The weights have the same shape."""
    return squares / _geometric_mean(squares.ravel(), weights.ravel())


def _geometric_mean(squares: Array, weights: Array) -> Array:
    return np.exp(dot(np.log(squares + 1e-30), weights) / weights.sum())
